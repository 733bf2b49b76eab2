"""Tables, plots and the page, made from stored results alone."""
