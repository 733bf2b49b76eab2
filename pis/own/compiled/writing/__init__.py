"""From a program for one particle to a kernel for many.

`jumps.py` leaves only plain branches and loops. `owners.py` finds which variables differ between particles.
`segments.py` gathers the statements on those into loops over a block of particles, and `text.py` writes the source.
"""
