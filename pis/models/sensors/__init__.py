"""Sensors that may fail, one for each variable, for the models that are read by them."""

SUSPECT_ABOVE = 0.5  # a reading is flagged if its sensor more likely failed than not
