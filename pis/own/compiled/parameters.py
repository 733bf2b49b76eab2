"""Filling the one array of floats that a kernel is given. `header.py` names its places."""

from typing import Any

import numpy as np

from pis.contract.steps import Steps, skipped_rows
from pis.core.random import seed_lanes
from pis.core.types import Array, Rng
from pis.own.compiled import header
from pis.own.compiled.reading.outside import NumberForm, TableForm
from pis.own.compiled.support import address_of_draw
from pis.own.compiled.translation import Translation


def packed(translation: Translation, things: list[Any], steps: Steps) -> Array:
    """`things` are what the translation's reads find in the model."""
    layout = translation.layout
    head = np.zeros(header.SLOTS + len(things))
    head[header.SKIPPED] = skipped_rows(steps)
    for primitive in translation.primitives:
        head[header.ADDRESSES + header.PRIMITIVES.index(primitive)] = address_of_draw(primitive)
    tables = {header.SCHEDULE + Steps._fields.index(name): getattr(steps, name) for name in layout.told()}
    for slot, (read, thing) in enumerate(zip(translation.reads, things, strict=True), header.SLOTS):
        if read.is_varied or isinstance(read.form, TableForm):
            tables[slot] = np.asarray(thing, float)
        elif isinstance(read.form, NumberForm):
            head[slot] = thing
    tables[header.WITNESS] = np.zeros(len(layout.variables) + translation.noise_size + len(layout.columns))
    start = head.size
    for slot, table in tables.items():
        head[slot] = start
        start += table.size
    return np.concatenate([head, *(table.ravel() for table in tables.values())])


def seeded(parameters: Array, rng: Rng | None) -> Array:
    """A copy, since a kernel writes its generators' state and its faults there."""
    copy = parameters.copy()
    if rng is not None:
        copy[: header.RANDOM_WORDS].view(np.uint64)[:] = seed_lanes(rng)
    return copy


def with_tape(parameters: Array, draws: int, stride: int) -> Array:
    """With room to record so many draws, of one particle in `stride`."""
    longer = np.concatenate([parameters, np.zeros(draws * header.RECORD)])
    longer[header.TAPE_END] = parameters.size
    longer[header.TAPE_STRIDE] = stride
    return longer
