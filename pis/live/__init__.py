"""`pis.Filter`: a filter that is given its rows one at a time."""
