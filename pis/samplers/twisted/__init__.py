"""The twisted particle filter, which steers the model's noise towards all the data."""
