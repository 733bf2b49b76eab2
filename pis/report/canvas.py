"""Figures in one style, drawn without pyplot or a screen."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from threading import RLock
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from matplotlib.transforms import Bbox

from pis.core.types import Array
from pis.runner.atomic import atomic
from pis.runner.process_state import warning_filters_kept
from pis.runner.store import Results

ESTIMATE, EXACT, TRUTH, MUTED = "#0072B2", "#D55E00", "#222222", "#999999"
GOLD = "#FFB000"  # shows when drawn over the estimate
PALETTE = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F3C8D", "#666666"]
MOST_POINTS = 2000  # a longer series is drawn in blocks
_BLOCKS = 500  # about two pixels each
_MOST_GAPS = 5  # between ticks up a panel; ticks take most of a plot's time
_GAPS_AN_INCH = 3  # at most, so that a low panel's labels stay apart
_MOST_LINES = 3  # of a name beside a panel
_LETTERS_ACROSS = 140  # of a figure
_LETTERS_IN_A_KEY = 9  # the room that a legend's line or marker takes
_MOST_LEGEND_COLUMNS = 4
_PNG = {"compress_level": 3}  # a twentieth larger than by default, in under two thirds of the time
_STYLE: Any = {
    "text.parse_math": False,  # users' text stays text
    "text.hinting": "no_hinting",  # which is quicker
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": f"cycler(color={PALETTE})",
    "axes.formatter.useoffset": False,
    "figure.autolayout": False,
    "figure.dpi": 100,  # at which it is laid out
    "font.size": 9,
    "legend.frameon": False,
}
_DRAWING = RLock()  # Matplotlib has one set of settings and fonts for all threads


@contextmanager
def style() -> Iterator[None]:
    with _DRAWING, warning_filters_kept(), matplotlib.rc_context(_STYLE):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        warnings.filterwarnings("ignore", "Attempting to set identical|Data has no positive")
        yield


class _Shown(Figure):
    """A notebook shows a plain Figure only once pyplot is loaded."""

    def _repr_png_(self) -> bytes:
        with style():
            self.savefig(image := io.BytesIO(), format="png", dpi=100)
        return image.getvalue()


class _Panel(Axes):
    """The layout makes two passes. While `save` runs it, the labels around a panel are measured for the first alone."""

    is_measured_once = False
    _overhang: Array | None = None

    def get_tightbbox(self, *arguments: Any, **options: Any) -> Bbox | None:
        if not self.is_measured_once:
            return super().get_tightbbox(*arguments, **options)
        if self._overhang is None:
            measured: Any = super().get_tightbbox(*arguments, **options)
            self._overhang = measured.extents - self.bbox.extents
        return Bbox.from_extents(*(self.bbox.extents + self._overhang))


def panels(
    count: int, title: str, columns: int = 1, height: float = 2.4, **shared: Any
) -> tuple[Figure, list[Any]]:
    rows = math.ceil(count / columns)
    figure = _Shown(figsize=(9, 1.1 + height * rows), layout="constrained")
    FigureCanvasAgg(figure)  # one renderer for layout and drawing, which share its measures of text
    figure.suptitle(title)
    grid = figure.subplots(rows, columns, squeeze=False, subplot_kw={"axes_class": _Panel}, **shared)
    axes = list(grid.ravel())
    for unused in axes[count:]:
        unused.remove()
    for axis in axes[:count]:
        axis.locator_params("y", nbins=min(round(_GAPS_AN_INCH * height), _MOST_GAPS))
    return figure, axes[:count]


def shortened(name: object, most: int) -> str:
    """The middle goes, since long names often differ only at one end."""
    text = str(name)
    if len(text) <= most:
        return text
    ending = (most - 1) // 2
    return f"{text[: most - 1 - ending]}…{text[-ending:]}"


def folded(name: object, width: int = 20) -> str:
    """A name in a few short lines, to fit beside a panel."""
    most = _MOST_LINES * width
    while len(lines := textwrap.wrap(shortened(name, most), width)) > _MOST_LINES:
        most -= 1
    return "\n".join(lines)


def with_count(title: str, shown: int, total: int, noun: str) -> str:
    """A title that says so if some are left out."""
    return title if shown >= total else f"{title}: {shown} of {total} {noun}"


def legend_below(figure: Figure) -> None:
    entries = {
        label: handle
        for axis in figure.axes
        for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    if entries:
        fitting = max(_LETTERS_ACROSS // (max(map(len, entries)) + _LETTERS_IN_A_KEY), 1)
        columns = min(len(entries), fitting, _MOST_LEGEND_COLUMNS)
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns)


def log_scale(axis: Any, which: str = "y") -> None:
    getattr(axis, f"set_{which}scale")("log")
    ticks = getattr(axis, f"{which}axis")
    low, high = getattr(axis, f"get_{which}lim")()
    if high < 100 * low:
        ticks.set_major_locator(
            LogLocator(subs=(1, 2, 5)) if high > 5 * low else matplotlib.ticker.MaxNLocator(5)
        )
    ticks.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ticks.set_minor_formatter(NullFormatter())


def block_size(count: int) -> int:
    return 1 if count <= MOST_POINTS else math.ceil(count / _BLOCKS)


def in_blocks(values: Any, reduce: Any = np.add) -> Array:
    """Long series are drawn as the mean (or least, or greatest) of blocks of steps."""
    values = np.asarray(values, dtype=float)
    starts = np.arange(0, len(values), block_size(len(values)))
    reduced = reduce.reduceat(values, starts)
    return reduced / np.diff([*starts, len(values)]) if reduce is np.add else reduced


def _lay_out(figure: Figure) -> None:
    """For good, or savefig would go through a whole drawing to do it."""
    layout = figure.get_layout_engine()
    if layout is None:
        return
    for axis in figure.axes:
        if isinstance(axis, _Panel):
            axis.is_measured_once = axis.get_aspect() == "auto"  # a map's box changes with the room it gets
    layout.execute(figure)
    figure.set_layout_engine(None)


def save(figure: Figure, path: Path) -> None:
    _lay_out(figure)
    options: dict[str, Any] = {"pil_kwargs": dict(_PNG)} if path.suffix == ".png" else {}
    with atomic(path) as partial:
        figure.savefig(partial, format=path.suffix[1:], dpi=100, **options)


def rehearse() -> None:
    """Load the fonts and all else that Matplotlib leaves until its first plot."""
    with style():
        figure, (axis,) = panels(1, "Title")
        axis.plot([0, 1], label="line")
        legend_below(figure)
        _lay_out(figure)
        figure.savefig(io.BytesIO(), format="png", dpi=100)


def of_table(name: str) -> Callable[[Callable[..., Figure | None]], Callable[[Results], Figure | None]]:
    """A plot that is drawn only if the run has this table, and is handed it."""
    return lambda plot: wraps(plot)(lambda run: plot(run, run.table(name)) if run.has(name) else None)


def by_step(axis: Any, table: Any, column: str, colour: str, label: str, *form: Any, **style: Any) -> None:
    values = in_blocks(table[column], style.pop("reduce", np.add))
    axis.plot(in_blocks(table["step"]), values, *form, color=colour, label=label, **{"lw": 0.9} | style)


def colour_of(k: int) -> str:
    return PALETTE[k % len(PALETTE)]
