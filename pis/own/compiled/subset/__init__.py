"""Functions and draws that are written in the subset of Python that compiles.

The translator reads them as it reads a user's code. They also run as ordinary Python, which is how they are tested.
Conditions are joined by `&` and `|`, and choices are conditional expressions, because branches do not vectorise.
"""
