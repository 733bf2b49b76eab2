"""The steps of `data.transform`."""

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Dataset
from pis.data.quantities import in_order_of, quantity_of

_EQUATOR_RADIUS = 6_378_137.0  # metres, in WGS 84
_ECCENTRICITY_SQUARED = 6.69437999014e-3
_LONGEST_HOLIDAY = 7  # rows; a return over a longer gap would pass for one step's


def log_returns_percent(data: Dataset) -> None:
    if (data.values <= 0).any() or len(data.values) < 2:
        row = int(np.argmax((data.values <= 0).any(axis=1)))
        raise PisError(
            f"data.transform=log_returns_percent needs two or more positive prices, but row {row + 1} is "
            f"{data.values[row]}. If the file already holds returns, leave the transform out."
        )
    if data.errors is not None:
        raise PisError("data.errors cannot follow data.transform=log_returns_percent. Leave one of them out.")
    # After a holiday's empty quote, the return runs from the last quote before it.
    logs = np.log(data.values)
    rows = np.arange(len(data.values))[:, None]
    last_quoted = np.maximum.accumulate(np.where(np.isnan(logs), 0, rows))[:-1]
    returns = logs[1:] - np.take_along_axis(logs, last_quoted, axis=0)
    holiday_rows = rows[1:] - last_quoted - 1
    returns[holiday_rows > _LONGEST_HOLIDAY] = np.nan
    if bridged := np.sum((holiday_rows > 0) & ~np.isnan(returns)):
        data.notes.append(f"{bridged} return(s) span missing quotes")
    data.keep(rows[1:, 0])
    data.values = 100 * returns


def demean(data: Dataset) -> None:
    counts = np.maximum((~np.isnan(data.values)).sum(axis=0), 1)
    data.values = data.values - np.nansum(data.values, axis=0) / counts


def _put_latitude_first(data: Dataset) -> None:
    """By the names. X is longitude and Y is latitude, unless Y is too large for one."""
    order = in_order_of(("latitude", "longitude"), data.columns)
    are_axes = set(map(quantity_of, data.columns)) == {"x", "y"}
    if are_axes and (np.abs(data.values[:, order[0]]) > 90).any():
        order.reverse()
    data.values = data.values[:, order]
    latitude, longitude = (data.columns[k] for k in order)
    data.notes.append(f"{latitude} read as latitude and {longitude} as longitude")


def latlon_to_metres(data: Dataset) -> None:
    """Latitude and longitude in degrees become metres east and north of the first fix."""
    if data.values.shape[1] == 2:
        _put_latitude_first(data)
    fixes = data.values[~np.isnan(data.values).any(axis=1)]
    if data.values.shape[1] != 2 or not len(fixes) or (np.abs(fixes) > [90, 360]).any():
        raise PisError(
            "data.transform=latlon_to_metres needs two data.columns in degrees, with latitudes within 90. "
            f"Unless their names tell, latitude comes first. It was given {', '.join(data.columns)}."
        )
    latitude = np.radians(fixes[0, 0])
    north, east = np.radians((data.values - fixes[0] + 180) % 360 - 180).T
    # The ellipsoid's radii of curvature at the first fix, across the meridian and along it (W is geodesy's name).
    w_squared = 1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2
    across = _EQUATOR_RADIUS / np.sqrt(w_squared)
    along = across * (1 - _ECCENTRICITY_SQUARED) / w_squared
    data.values = np.column_stack([east * across * np.cos(latitude), north * along])
    data.columns = ["east", "north"]


TRANSFORMS = {step.__name__: step for step in (log_returns_percent, demean, latlon_to_metres)}
