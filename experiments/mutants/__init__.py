"""Planted statistical faults, to see whether the tests notice them."""
