"""A robot's data: one table of steps, or a folder of timed logs as in the UTIAS MRCLAM data sets."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pis.contract.derived import numbered
from pis.core.errors import PisError
from pis.core.summaries import wrap
from pis.core.types import Array, Dataset
from pis.data.quantities import in_numbered_order, matched
from pis.data.settings import DataSettings
from pis.data.sources import check_numbers
from pis.data.table import read_quantities, read_table
from pis.models.robot.motion import ODOMETRY, SIGHTING_WIDTH, TURN, compose, relative, sighting_columns
from pis.models.robot.world import landmark_map

_MOST_STEPS = 2e6  # a log that is longer most likely counts milliseconds
_UNLISTED = -1  # the landmark's number for a barcode that the list lacks


class _Log(NamedTuple):
    name_pattern: str
    columns: str


# By role. A file has the first role whose pattern is in its name.
_LOGS = {
    "landmarks": _Log("landmark", "landmark, x, y"),
    "odometry": _Log("odometry", "time, speed, turn rate"),
    "sightings": _Log("measurement|sighting", "time, landmark, range, bearing"),
    "scans": _Log("scan", "time"),
    "barcodes": _Log("barcode", "landmark, barcode"),
    "truth": _Log("truth", "time, x, y, heading"),
}


def _role_of(path: Path) -> str | None:
    if not path.is_file() or path.name.startswith("."):
        return None
    for role, log in _LOGS.items():
        if re.search(log.name_pattern, path.name, re.IGNORECASE):
            return role
    return None


def _find_logs(folder: Path) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        role = _role_of(path)
        if role is None:
            continue
        if role in files:
            raise PisError(
                f"{folder} has two files of {role}: {files[role].name} and {path.name}. "
                "Keep one robot's files in a folder."
            )
        files[role] = path
    has_readings = "sightings" in files or "scans" in files
    if "odometry" not in files or not has_readings:
        raise PisError(
            f"{folder} needs a file with 'odometry' in its name ({_LOGS['odometry'].columns}), and one with "
            f"'measurement' ({_LOGS['sightings'].columns}) or 'scan' (time, then the ranges)."
        )
    return files


def _complete_rows(values: Array) -> Array:
    return values[~np.isnan(values).any(axis=1)]


def _read_log(path: Path, role: str) -> Array:
    """Columns go by name, or else by position. Rows are put in order of the first."""
    columns = _LOGS[role].columns
    try:
        values = read_quantities(str(path), role, columns.split(", "), with_rest=role == "scans")
    except PisError as error:
        raise PisError(f"{error}\n{path.name} should have the columns {columns}.") from None
    if values.shape[1] == 1:
        raise PisError(f"{path} has times alone. It should have a column of ranges for each beam too.")
    is_filled = ~np.isnan(values).all(axis=1)
    lacks_first = is_filled & np.isnan(values[:, 0])
    if lacks_first.any():
        raise PisError(
            f"{path}, row {np.argmax(lacks_first) + 1}: the first column is empty. Fill it in, or remove the row."
        )
    values = values[is_filled]
    if role in ("odometry", "truth") and not len(_complete_rows(values)):
        raise PisError(f"{path} has no complete row. It should have the columns {columns}.")
    return values[np.argsort(values[:, 0], kind="stable")]


def _integrate(odometry: Array) -> Array:
    """(time, x, y, heading) at each row; a row's speeds hold until the next."""
    time, speed, turn_rate = _complete_rows(odometry).T
    gaps = np.diff(time)
    heading = np.append(0, np.cumsum(turn_rate[:-1] * gaps))
    midway_heading = (heading[1:] + heading[:-1]) / 2
    moves = speed[:-1] * gaps * np.exp(1j * midway_heading)  # east + i north
    position = np.append(0, np.cumsum(moves))
    return np.column_stack([time, position.real, position.imag, heading])


def _poses_at(times: Array, track: Array) -> Array:
    """(3, times), from rows of (time, x, y, heading). NaN outside their span."""
    logged_times, east, north, heading = _complete_rows(track).T
    columns = east, north, np.unwrap(heading)
    return np.array([np.interp(times, logged_times, column, left=np.nan, right=np.nan) for column in columns])


def _sightings_by_step(sightings: Array, ends: Array, track: Array) -> Array:
    """Each sighting is carried by the odometry from its own moment to the end of its step."""
    is_in_time = (sightings[:, 0] > ends[0]) & (sightings[:, 0] <= ends[-1])
    is_whole = ~np.isnan(sightings[:, 2:]).any(axis=1)
    time, number, distance, bearing = sightings[is_in_time & is_whole].T
    steps = np.searchsorted(ends, time) - 1
    offsets = np.array([distance * np.cos(bearing), distance * np.sin(bearing), np.zeros(len(time))])
    places = compose(_poses_at(time, track), offsets)
    ahead, left = relative(_poses_at(ends[steps + 1], track), places)
    first_of_its_step = np.searchsorted(steps, steps)
    slots = np.arange(len(steps)) - first_of_its_step
    most = int(slots.max(initial=0)) + 1
    check_numbers(
        (len(ends) - 1) * most * SIGHTING_WIDTH,
        f"A log of {len(ends) - 1:,} steps, with up to {most:,} sightings in one,",
    )
    rows = np.full((len(ends) - 1, most, SIGHTING_WIDTH), np.nan)
    rows[steps, slots] = np.column_stack([number, np.hypot(ahead, left), np.arctan2(left, ahead)])
    return rows.reshape(len(rows), -1)


def _scans_by_step(scans: Array, ends: Array, step_seconds: float) -> Array:
    """Each step takes the scan nearest its end, if there is one within half a step."""
    beams = scans.shape[1] - 1
    check_numbers((len(ends) - 1) * beams, f"A log of {len(ends) - 1:,} steps, with {beams:,} beams in each,")
    fractional_rows = np.interp(ends[1:], scans[:, 0], np.arange(len(scans)))
    nearest = scans[np.round(fractional_rows).astype(int)]
    is_near = np.abs(nearest[:, 0] - ends[1:]) < step_seconds / 2
    return np.where(is_near[:, None], nearest[:, 1:], np.nan)


def _landmark_sightings(files: dict[str, Path], data: Dataset) -> Array:
    """Without those of other things, such as robots. The folder's map, if it has one, goes into the data."""
    sightings = _read_log(files["sightings"], "sightings")
    if "barcodes" in files:
        numbers = {code: number for number, code in _read_log(files["barcodes"], "barcodes")}
        sightings[:, 1] = [numbers.get(code, _UNLISTED) for code in sightings[:, 1]]
    if "landmarks" in files:
        data.extra["landmarks"] = landmark_map(files["landmarks"], str(files["landmarks"]))
        known = np.isin(sightings[:, 1], data.extra["landmarks"][:, 0])
        data.notes.append(f"{known.sum()} sightings of landmarks; {(~known).sum()} of other things left out")
        return sightings[known]
    return sightings[sightings[:, 1] != _UNLISTED]


def _step_ends(times: Array, step_seconds: float, path: Path) -> Array:
    """The odometry's first time, then the end of each whole step."""
    count = (times[-1] - times[0]) / step_seconds
    if not 1 <= count <= _MOST_STEPS:
        raise PisError(
            f"{path} spans {count:.3g} steps of model.step_seconds={step_seconds}. Its times must be in seconds."
        )
    return np.minimum(times[0] + step_seconds * np.arange(int(count) + 1), times[-1])


def _add_truth(data: Dataset, path: Path, ends: Array) -> None:
    poses = _poses_at(ends, _read_log(path, "truth")).T
    poses[:, 2] = wrap(poses[:, 2], TURN)
    data.truth = poses[1:]
    data.extra["start"] = None if np.isnan(poses[0]).any() else poses[0]


def _read_folder(folder: Path, step_seconds: float) -> Dataset:
    files = _find_logs(folder)
    track = _integrate(_read_log(files["odometry"], "odometry"))
    ends = _step_ends(track[:, 0], step_seconds, files["odometry"])
    poses = _poses_at(ends, track)
    odometry = np.vstack([relative(poses[:, :-1], poses[:, 1:]), np.diff(poses[2])]).T
    labels = [f"{end - ends[0]:g}" for end in ends[1:]]
    data = Dataset(odometry, list(ODOMETRY), labels=labels, label_name="seconds", extra={"logged": True})
    if "sightings" in files:
        readings = _sightings_by_step(_landmark_sightings(files, data), ends, track)
        data.columns += sighting_columns(readings.shape[1] // SIGHTING_WIDTH)
        data.notes.append("a step's unused slots for sightings count as missing")
    else:
        readings = _scans_by_step(_read_log(files["scans"], "scans"), ends, step_seconds)
        data.columns += numbered("beam", readings.shape[1])
    if np.isnan(readings).all():
        raise PisError(
            f"No usable reading in {folder} falls within the odometry's times. The logs must share one clock."
        )
    data.values = np.hstack([odometry, readings])
    if "truth" in files:
        _add_truth(data, files["truth"], ends)
    return data


def has_sightings(data: Dataset) -> bool:
    return data.columns[len(ODOMETRY)].lower().startswith("landmark")


def _has_robot_columns(data: Dataset) -> bool:
    leading = [name.lower() for name in data.columns[: len(ODOMETRY)]]
    readings = len(data.columns) - len(ODOMETRY)
    if leading != ODOMETRY or readings < 1:
        return False
    return not has_sightings(data) or readings % SIGHTING_WIDTH == 0


def _order_by_names(data: Dataset) -> None:
    """The odometry first, then the beams or the sightings by their numbers."""
    names = data.columns
    odometry = matched(ODOMETRY, names, loosely=False)
    if len(odometry) < len(ODOMETRY):
        return
    rest = [j for j in range(len(names)) if j not in odometry.values()]
    readings = [names[j] for j in rest]
    slots = sighting_columns(len(rest) // SIGHTING_WIDTH)
    if len(rest) == SIGHTING_WIDTH:
        slots = [name.removesuffix("1") for name in slots]
    sightings = matched(slots, readings)
    if len(sightings) == len(rest):
        order = [sightings[slot] for slot in range(len(slots))]
        readings = sighting_columns(len(rest) // SIGHTING_WIDTH)
    else:
        order = in_numbered_order(readings)
        readings = [readings[k] for k in order]
    leading = [odometry[slot] for slot in range(len(ODOMETRY))]
    data.values = np.ascontiguousarray(data.values[:, leading + [rest[k] for k in order]])
    data.columns = ODOMETRY + readings


def read_robot_data(settings: DataSettings, step_seconds: float) -> Dataset:
    path = Path(str(settings.path)).expanduser()
    if path.is_dir():
        if settings.where:
            raise PisError("data.where applies to one table, not to a folder of logs. Leave it out.")
        return _read_folder(path, step_seconds)
    data = read_table(settings)
    _order_by_names(data)
    if not _has_robot_columns(data):
        raise PisError(
            f"{path} needs the columns {', '.join(ODOMETRY)}, then beam1, beam2, ... "
            "or landmark1, range1, bearing1, ... Or name a folder of logs."
        )
    return data
