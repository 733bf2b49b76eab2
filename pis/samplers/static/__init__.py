"""Samplers for static models."""
