"""Approximate filters for large states, which move an equally weighted ensemble towards each row's readings."""
