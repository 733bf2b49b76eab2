"""A chaotic ring of many variables."""
