"""Samplers for state-space models."""
