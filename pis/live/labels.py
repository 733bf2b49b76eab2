"""Putting a row's cells in the model's order by their names, as a table's columns are."""

from collections.abc import Mapping, Sequence
from typing import Any

from pis.core.errors import PisError


def by_name(cells: Any, names: Sequence[str] | None, what: str) -> Any:
    """A mapping or a pandas Series, in the order of these names if it has any of them. Anything else as it is."""
    if not hasattr(cells, "keys"):
        return cells
    labels = list(cells.keys())
    wanted = list(names or ())
    if not set(wanted) & set(labels):
        if isinstance(cells, Mapping):
            raise PisError(
                f"{what} has the keys {labels}, and the model's are {wanted}. Pass a list instead."
            )
        return cells
    if lacking := [name for name in wanted if name not in labels]:
        raise PisError(f"{what} names {labels}, but not {lacking}. Use NaN for a missing observation.")
    return [cells[name] for name in wanted] if isinstance(cells, Mapping) else cells[wanted]
