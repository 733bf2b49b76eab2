"""Weights, resampling, random streams and small linear algebra."""
