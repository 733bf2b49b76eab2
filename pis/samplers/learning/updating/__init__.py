"""Bringing a stored posterior up to date with rows that have arrived since."""
