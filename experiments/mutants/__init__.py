"""Faults that are drawn at random from the source, to see whether the tests notice them."""
