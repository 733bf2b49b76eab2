"""Tracking an object through video frames by its colours."""
