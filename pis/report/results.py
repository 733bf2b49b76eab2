"""Results as Python and notebooks see them."""

import json
from typing import TYPE_CHECKING

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array
from pis.report.page import Page
from pis.report.run_page import heading, plots_for, run_tables, terminal_summary
from pis.report.tables import title
from pis.runner import store

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results(store.Results):
    """A finished run."""

    def plots(self) -> dict[str, "Figure"]:
        """The report's plots as Matplotlib figures, by name."""
        from pis.report.canvas import style

        with style():
            drawn = {plot.__name__: plot(self) for plot in plots_for(self)}
        return {name: figure for name, figure in drawn.items() if figure}

    def draws(self) -> dict[str, dict[str, Array]]:
        """Equally weighted draws (chain, draw) of the parameters, as `arviz.from_dict` takes them."""
        try:
            content = json.loads((self.folder / "draws.json").read_text(encoding="utf-8"))
        except (OSError, ValueError):
            raise PisError(
                f"{self.folder} has no readable draws.json; sampler=learn and sampler=pmmh write it."
            ) from None
        return {"posterior": {name: np.array(values) for name, values in content["posterior"].items()}}

    def __repr__(self) -> str:
        return "\n".join([terminal_summary(self), *(f"Warning: {line}" for line in self.warnings)])

    def _repr_html_(self) -> str:
        page = Page(title(self))
        for line in self.info.get("verdict", []):
            page.verdict(line)
        for line in self.info.get("notes", []):
            page.text(line)
        for line in self.warnings:
            page.warning(line)
        for name, rows in run_tables(self).items():
            page.table(heading(name), rows)
        return page.fragment()
