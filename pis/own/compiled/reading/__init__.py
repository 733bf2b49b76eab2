"""From a user's Python to a program over single floats.

Reading follows the source as Python would run it, but on stand-ins (`values.py`) for the numbers that are known only
at run time. Arithmetic on those is recorded. All else happens now and leaves no trace: calls are followed into the
function called, and tuples, lists and arrays are taken apart into their items.
"""
