"""Exact answers and bounds."""
