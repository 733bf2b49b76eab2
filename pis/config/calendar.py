"""Whether a model's steps are a file's rows or its calendar's, and a warning where they can be neither."""

import numpy as np

from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import StateSpace
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Dataset
from pis.data.absences import (
    OffTheGrid,
    absent_rows,
    notes_on_grid,
    suit_grid,
    trading_season_warning,
    with_empty_rows,
)
from pis.data.settings import DataSettings
from pis.data.spacing import by_usual_gap
from pis.data.units import UNITS_KEY, units_of

_FOLLOW_TIME = (
    "Use a model that follows time, such as linear_gaussian with model.drift, or put the rows on a regular grid. "
    "If they are meant as equal steps, set data.index=[]."
)


def _uneven(data: Dataset, name: str, way_out: str, reason: str = "") -> Finding:
    gaps = f"The gaps between rows run {data.uneven}" if data.uneven else "Some rows are absent"
    message = f"{gaps}, but model={name} counts every row as one equal step. {reason}"
    return Finding("uneven", About.FILE, Gravity.CAUTION, message.strip(), way_out)


def _skips_absent_rows(model: Model, settings: DataSettings) -> bool:
    """A return runs from the quote before it, so no return is missing when a market is shut."""
    if settings.absent:
        return settings.absent == "skip"
    return model.observes_returns or "log_returns_percent" in settings.transform


def _on_its_grid(model: Model, name: str, data: Dataset, settings: DataSettings) -> Dataset:
    suit_grid(data, model.season_lengths)
    if data.grid is None or data.stamps is None or not data.grid.is_regular:
        if data.uneven:
            data.warnings.add(_uneven(data, name, _FOLLOW_TIME))
        return data
    try:
        absent, before = absent_rows(data.grid, data.stamps, data.labels or [], model.season_lengths)
    except OffTheGrid as fault:
        if data.uneven or not _skips_absent_rows(model, settings):
            data.warnings.add(_uneven(data, name, fault.way_out, str(fault)))
        return data
    if _skips_absent_rows(model, settings):
        if len(absent) and (model.season_lengths or (data.uneven and not settings.absent)):
            way_out = f"With data.absent=missing, the {len(absent)} absent row(s) are steps too."
            data.warnings.add(_uneven(data, name, way_out))
        return data
    if len(absent):
        data.warnings.add(trading_season_warning(data.grid, model.season_lengths))
    data.notes += notes_on_grid(data.grid, data.stamps, absent)
    return with_empty_rows(data, absent, before) if len(absent) else data


def _counts_months(data: Dataset) -> bool:
    """Whether the file's times give every month one length, as they do not for third Fridays or epoch seconds."""
    assert data.stamps is not None
    if data.stamps.dtype.kind != "M" or data.times is None or len(data.times) < 2:
        return False
    months = np.diff(data.stamps.astype("datetime64[M]")).astype(float)
    return bool(months.any() and np.allclose(np.diff(data.times), months * np.ptp(data.times) / months.sum()))


def on_models_steps(model: Model, name: str, read: Dataset, settings: DataSettings) -> Dataset:
    """The data with a row for each of the model's steps. They share their notes and warnings with what was read."""
    if "time" in model.follows:
        if read.grid and read.stamps is not None:
            read.grid = by_usual_gap(read.grid, read.stamps, counts_months=_counts_months(read))
        return read
    if not offers(model, StateSpace):
        return read
    if read.columns and set(read.extra) <= {UNITS_KEY}:
        return _on_its_grid(model, name, read, settings)
    if read.uneven:
        read.warnings.add(_uneven(read, name, _FOLLOW_TIME))
    return read


def guessed_inputs_warning(model: Model, data: Dataset) -> Finding | None:
    """A regressor is idle where nothing is observed, unless it drives the state, or the rows add up to a price."""
    if data.inserted is None or data.inputs is None:
        return None
    if not (model.inputs_drive_state or units_of(data).needs_paths):
        return None
    return Finding(
        "guessed_inputs",
        About.FILE,
        Gravity.CAUTION,
        message=f"The inputs of {data.inserted.sum()} absent row(s) are unknown, so each took those of the next row.",
        way_out="Add those rows, with their inputs and no observation.",
    )
