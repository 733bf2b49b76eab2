"""Efficient importance sampling with mode tracking (Das and Vaswani 2009)."""
