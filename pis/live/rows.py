"""Checking what a user passes for one row. Messages leave it to the caller to name the step."""

import math
from numbers import Real
from typing import Any

import numpy as np

from pis.contract.model import Model
from pis.contract.steps import SURE_DIGITS
from pis.core.errors import PisError
from pis.core.types import Array
from pis.samplers.filters.window import Row

_FLOAT = np.dtype(float)
_SHOWN = 60  # characters of a bad value


def _from_objects(cells: Array) -> Array:
    import pandas as pd

    if not all(isinstance(cell, Real) or cell is None or cell is pd.NA for cell in cells.flat):
        raise TypeError
    return np.where(pd.isna(cells), np.nan, cells).astype(float)


def numbers(value: Any, name: str) -> Array:
    """As a new array (1, n). None, pandas's NA and a masked cell are NaN."""
    try:
        cells = np.array(value, order="C")
        if cells.dtype != _FLOAT:
            if cells.dtype.kind not in "biufO":
                raise TypeError
            cells = _from_objects(cells) if cells.dtype.kind == "O" else cells.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise PisError(f"{name}={repr(value)[:_SHOWN]} is not a number, or a list of numbers.") from None
    if cells.ndim > 1 and cells.size != max(cells.shape):
        raise PisError(f"{name} has the shape {cells.shape}. Pass one row at a time.")
    if isinstance(value, np.ma.MaskedArray):
        cells[np.ma.getmaskarray(value)] = np.nan
    cells = cells.reshape(1, -1)
    listed = cells.tolist()[0]
    if math.inf in listed or -math.inf in listed:
        raise PisError(f"{name}={listed} holds an infinity. Use NaN for a missing observation.")
    return cells


def _observation(y: Any, width: int | None) -> Array:
    if y is None and width:
        return np.full((1, width), np.nan)
    cells = numbers(y, "y")
    if not cells.size or (width and cells.size != width):
        raise PisError(
            f"y has {cells.size} number(s), and the model observes {width or 'at least 1'}. Use NaN for a missing one."
        )
    return cells


def _time_and_gap(time: Any, last: Row | None, usual_gap: float) -> tuple[float, float]:
    if time is None:
        return (last.time if last else 0.0) + usual_gap, usual_gap
    if not isinstance(time, Real) or isinstance(time, np.timedelta64) or not math.isfinite(time):
        raise PisError(
            f"time={repr(time)[:_SHOWN]} is not a finite number. Count it in the model's unit, from any origin."
        )
    now = float(time)
    if last is None:
        return now, usual_gap
    if now < last.time:
        raise PisError(
            f"time={now:.15g} is before the last row's, {last.time:.15g}. Pass rows in order of time."
        )
    whole_digits = math.ceil(math.log10(max(abs(now), abs(last.time), 1)))
    return now, round(now - last.time, SURE_DIGITS - whole_digits)


def _check_followed(model: Model, name: str) -> None:
    if name not in model.follows:
        raise PisError(f"this model would ignore {name}. Leave them out.")


def _inputs(inputs: Any, model: Model, last: Row | None) -> tuple[float, ...]:
    """The model, or else the first row, says how many there are."""
    values: tuple[float, ...] = ()
    if inputs is not None:
        _check_followed(model, "inputs")
        values = tuple(numbers(inputs, "inputs").tolist()[0])
    wanted = len(last.inputs) if last else len(model.input_columns or values)
    if len(values) != wanted:
        raise PisError(f"inputs has {len(values)} number(s), and every row needs {wanted}.")
    if any(map(math.isnan, values)):
        raise PisError(f"inputs={list(values)} lacks a value. Inputs must be known, even where y is not.")
    return values


def _errors(errors: Any, y: Array, model: Model, last: Row | None) -> tuple[float, ...]:
    """One may serve all columns. A missing observation needs none."""
    if errors is None:
        if last and last.errors and not np.isnan(y).all():
            raise PisError("the first row had errors, so every row with an observation needs them.")
        return last.errors if last else ()
    _check_followed(model, "errors")
    if last and not last.errors:
        raise PisError("the first row had no errors, so no row can. Pass them from the start.")
    sds = numbers(errors, "errors")
    if sds.size not in (1, y.size):
        raise PisError(f"errors has {sds.size} number(s). Give one, or one for each of y's {y.size}.")
    sds = np.where(np.isnan(y) & ~(sds > 0), 1.0, sds)
    if not (sds > 0).all():
        raise PisError(f"errors={sds[0].tolist()} must be standard deviations above zero.")
    return tuple(sds[0].tolist())


def checked_row(
    y: Any, time: Any, inputs: Any, errors: Any, model: Model, last: Row | None, usual_gap: float
) -> Row:
    step = last.step + 1 if last else 1
    try:
        values = _observation(y, last.y.size if last else len(model.columns or ()))
        model.check_observation(values[0])
        now, gap = _time_and_gap(time, last, usual_gap)
        return Row(step, values, now, gap, _inputs(inputs, model, last), _errors(errors, values, model, last))
    except PisError as error:
        raise PisError(f"Step {step}: {error}") from None
