"""Predicting each of a series' last rows from the rows before it alone. `sequence.py` has the method."""
