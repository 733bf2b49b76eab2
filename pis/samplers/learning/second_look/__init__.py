"""A search for posterior mass that the draws have missed. `search.py` has the loop."""
