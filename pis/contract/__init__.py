"""All that a model may offer, or is told."""
