"""Samplers that learn a model's parameters."""
