"""Replications, metrics, workers and the results folder."""
