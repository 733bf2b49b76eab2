"""Runs a module's kernels as plain Python, so that a test may give them any small input and compile nothing."""

import numpy as np
from scipy import special

from pis.machine.jit import interpreted

_LIBRARY_FORMS = {
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "half_mass": lambda z: special.ndtr(z) - 0.5,
    "cos_sin": lambda turns: (np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)),
    "scratch": np.empty,
}


def run_in_python(monkeypatch, *modules):
    for module in modules:
        for name, member in list(vars(module).items()):
            plain = _LIBRARY_FORMS.get(name, interpreted(member))
            if plain is not member:
                monkeypatch.setattr(module, name, plain)
