"""Taking out of the results the steps that `data/absences.py` put in, so that `step` counts the file's rows."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pis.core.errors import PisError
from pis.core.findings import Finding, Findings
from pis.core.types import Array, Dataset, Table

_NAMED_STEP = re.compile(r"\b([Ss]tep) (\d+)\b")
_NOT_BY_ROW = ("searches",)  # tables whose `step` is a search's


class FileRows:
    def __init__(self, data: Dataset | None) -> None:
        self.inserted = np.empty(0, bool) if data is None or data.inserted is None else data.inserted

    def _locate(self, steps: Array) -> tuple[Array, Array]:
        """Whether each step was inserted, and the file's rows up to it. Steps may run on into a forecast."""
        inserted_steps = np.flatnonzero(self.inserted) + 1
        return np.isin(steps, inserted_steps), steps - np.searchsorted(inserted_steps, steps, side="right")

    def _table(self, table: Table) -> Table:
        is_inserted, rows = self._locate(np.asarray(table["step"]))
        kept = np.flatnonzero(~is_inserted)
        return {
            name: column[kept] if isinstance(column, np.ndarray) else [column[k] for k in kept]
            for name, column in (table | {"step": rows}).items()
        }

    def tables(self, tables: dict[str, Table]) -> dict[str, Table]:
        if not self.inserted.any():
            return tables
        by_row = [name for name in tables if "step" in tables[name] and name not in _NOT_BY_ROW]
        return tables | {name: self._table(tables[name]) for name in by_row}

    def curves(self, curves: dict[str, Array]) -> dict[str, Array]:
        return curves | {
            name: values[~self.inserted]
            for name, values in curves.items()
            if name.endswith("_by_step") and len(values) == len(self.inserted)
        }

    def _renamed(self, named: re.Match[str]) -> str:
        word, step = named.groups()
        is_inserted, row = self._locate(np.array(int(step)))
        return f"{word} {row} (in the gap after it)" if is_inserted else f"{word} {row}"

    def text(self, message: str) -> str:
        """Samplers and models name steps as they count them, and know nothing of the file."""
        return _NAMED_STEP.sub(self._renamed, message) if self.inserted.any() else message

    def findings(self, findings: Iterable[Finding]) -> Findings:
        return Findings(replace(finding, message=self.text(finding.message)) for finding in findings)

    @contextmanager
    def in_errors(self) -> Iterator[None]:
        try:
            yield
        except PisError as error:
            if self.inserted.any():
                error.args = (self.text(str(error)), *error.args[1:])
            raise
