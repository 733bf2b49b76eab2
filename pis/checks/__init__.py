"""Whether an answer can be trusted: predictions, the model's fit, and agreement between answers. None of it is timed."""
