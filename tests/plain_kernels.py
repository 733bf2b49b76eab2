"""Kernels in their Python form, which needs no compiling, and refuses an index that is out of bounds."""

import numpy as np
from scipy import special

from pis.machine import packs
from pis.machine.jit import interpreted, is_kernel

_PLAIN = {
    "exp": np.exp,
    "log": np.log,
    "any_log": np.log,
    "log1p": np.log1p,
    "half_mass": lambda z: special.ndtr(z) - 0.5,
    "cos_sin": lambda turns: (np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)),
    "load": packs._plain_load,
    "store": packs._plain_store,
    "spread": lambda value: np.full(packs.WIDTH, value),
    "least_of": np.min,
    "scratch": lambda shape: np.full(shape, np.nan),
}


def uncompile(monkeypatch, *modules):
    for module in modules:
        for name, member in list(vars(module).items()):
            if name in _PLAIN:
                monkeypatch.setattr(module, name, _PLAIN[name])
            elif is_kernel(member):
                monkeypatch.setattr(module, name, interpreted(member))
