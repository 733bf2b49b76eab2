"""The algorithms. They know protocols, never a particular model."""
