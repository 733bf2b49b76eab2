"""Own models that are written for one particle, and compiled for many.

The user's Python never reaches Numba. It passes through three stages:

1. `reading/` follows a method as Python would run it, and records the arithmetic as a program over single floats
   (`program.py`). It knows a closed list of constructs and functions, and refuses anything else by its line.
2. `writing/` finds which of that program's variables differ between particles, and writes it as loops over a block.
3. `check.py` runs the result beside the user's own Python, on the same random numbers.

`translation.py` runs the first two, and keeps the result. `engines.py` runs a method on all particles, compiled or
plain, and `model.py` gives it the methods that samplers call. `subset/` holds the draws and library functions, written
in the Python that compiles.
"""
