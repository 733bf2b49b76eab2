"""The protocols, then one file a model."""
