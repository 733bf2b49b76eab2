"""Measures the warnings of `learn` and `mle` against exact answers. docs/checks.md gives the method."""
