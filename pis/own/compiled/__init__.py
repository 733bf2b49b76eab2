"""Own models that are written for one particle, and compiled for many."""
