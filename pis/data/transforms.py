"""The steps of `data.transform`: what each needs of the data. `units` has their arithmetic, and undoes them."""

import numpy as np

from pis.core.errors import PisError
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array, Dataset
from pis.data.dates import DAY
from pis.data.quantities import in_order_of, quantity_of
from pis.data.units import Demeaned, Log, Metres, Reordered, Returns, take_step, units_of

_LARGEST_RELATIVE_ERROR = 0.3  # beyond it, the log of a Gaussian error is plainly skewed
_LONG_WEEKEND = 4  # empty rows, as over Easter
_YEARS = (1600, 2200)


def _not_positive(data: Dataset) -> str:
    """The first such cell, in words."""
    row, column = np.argwhere(data.values <= 0)[0]
    place = f"at {data.labels[row]}" if data.labels else f"in row {row + 1}"
    return f"{units_of(data).names[column]} is {data.values[row, column]:g} {place}"


def _way_round_the_log(data: Dataset) -> str:
    values = data.values[~np.isnan(data.values)]
    if units_of(data).steps:
        return "Put log first in data.transform, or leave it out."
    if (values < 0).any():
        return "Leave the transform out, or if that is a code for a missing value, list it in data.missing."
    if (values % 1).any():
        return "Leave the transform out, or if 0 stands for a missing value, add data.missing=[0]."
    return (
        "For counts, leave the transform out and use model=structural model.family=poisson. "
        "If 0 stands for a missing value, add data.missing=[0]."
    )


def _make_errors_relative(data: Dataset, errors: Array) -> None:
    """To first order, those are the errors of the logs. Where nothing was observed, any will do."""
    relative = errors / data.values
    seen = ~np.isnan(relative)
    if not seen.any():
        return
    data.errors = np.where(seen, relative, np.median(relative[seen]))
    data.notes.append("errors divided by their values, to suit the logs")
    if large := np.count_nonzero(relative > _LARGEST_RELATIVE_ERROR):
        data.warnings.add(
            Finding(
                "large_errors",
                About.FILE,
                Gravity.CAUTION,
                message=f"{large} of data.errors exceed {_LARGEST_RELATIVE_ERROR:.0%} of their values, "
                "so they describe the logs only roughly.",
                way_out="Leave data.transform=[log] out if the errors are symmetric in the file's units.",
            )
        )


def log(data: Dataset) -> None:
    if (data.values <= 0).any():
        raise PisError(
            f"data.transform=log needs positive values, but {_not_positive(data)}. {_way_round_the_log(data)}"
        )
    if data.errors is not None:
        _make_errors_relative(data, data.errors)
    take_step(data, Log(data.values))


def _has_long_steps(data: Dataset) -> bool:
    """Of weeks, months or years, which no holiday empties."""
    if data.grid is None or data.stamps is None:
        return False
    if data.grid.kind == "numbers":
        return bool(_YEARS[0] < data.stamps.min() and data.stamps.max() < _YEARS[1])
    return data.grid.kind == "months" or data.grid.step > DAY


def _long_return_warning(data: Dataset, step: Returns) -> Finding | None:
    skipped = np.where(np.isnan(data.values), 0, step.holiday_rows()[:-1]).max(axis=1)
    if skipped.max() <= _LONG_WEEKEND and not _has_long_steps(data):
        return None
    row = int(skipped.argmax())
    place = f"at {data.labels[row]}" if data.labels else f"of step {row + 1}"
    return Finding(
        "long_return",
        About.FILE,
        Gravity.CAUTION,
        message=f"The return {place} spans {skipped[row] + 1} rows, but counts as one step's, as after a holiday.",
        way_out="If the value moved meanwhile, model its level with data.transform=[log], which allows missing rows.",
    )


def log_returns_percent(data: Dataset) -> None:
    needs = "data.transform=log_returns_percent needs two or more positive prices"
    if len(data.values) < 2:
        raise PisError(f"{needs}, but there is only one row.")
    if (data.values <= 0).any():
        raise PisError(
            f"{needs}, but {_not_positive(data)}. If the file already holds returns, leave the transform out."
        )
    if data.errors is not None:
        raise PisError("data.errors cannot follow data.transform=log_returns_percent. Leave one of them out.")
    step = Returns(data.values)
    take_step(data, step)
    if bridged := np.sum((step.holiday_rows()[:-1] > 0) & ~np.isnan(data.values)):
        data.notes.append(f"{bridged} return(s) span missing quotes")
        data.warnings.add(_long_return_warning(data, step))


def demean(data: Dataset) -> None:
    take_step(data, Demeaned(data.values))


def reorder(data: Dataset, order: list[int]) -> None:
    take_step(data, Reordered(data.values, order))
    data.columns = [data.columns[k] for k in order]


def _put_longitude_first(data: Dataset) -> None:
    """By the names. X is longitude and Y is latitude, unless Y is too large for one."""
    order = in_order_of(("latitude", "longitude"), data.columns)
    are_axes = set(map(quantity_of, data.columns)) == {"x", "y"}
    if are_axes and (np.abs(data.values[:, order[0]]) > 90).any():
        order.reverse()
    reorder(data, order[::-1])
    longitude, latitude = data.columns
    data.notes.append(f"{latitude} read as latitude and {longitude} as longitude")


def latlon_to_metres(data: Dataset) -> None:
    """Latitude and longitude in degrees become metres east and north of the first fix."""
    given = ", ".join(data.columns)
    if data.values.shape[1] == 2:
        _put_longitude_first(data)
    fixes = data.values[~np.isnan(data.values).any(axis=1)]
    if data.values.shape[1] != 2 or not len(fixes) or (np.abs(fixes) > [360, 90]).any():
        raise PisError(
            "data.transform=latlon_to_metres needs two data.columns in degrees, with latitudes within 90. "
            f"Unless their names tell, latitude comes first. It was given {given}."
        )
    take_step(data, Metres(data.values))
    data.columns = ["east", "north"]


TRANSFORMS = {step.__name__: step for step in (log, log_returns_percent, demean, latlon_to_metres)}
