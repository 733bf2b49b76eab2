"""A normal sample with missing cells."""
