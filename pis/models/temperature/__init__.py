"""A field read by sensors that may fail."""
