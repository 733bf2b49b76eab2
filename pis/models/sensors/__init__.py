"""Sensors that may fail, one for each variable, for the models that are read by them."""
