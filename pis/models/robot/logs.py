"""A robot's data: one table of steps, or a folder of timed logs as in the UTIAS MRCLAM data sets."""

import re
from pathlib import Path

import numpy as np

from pis.core.errors import PisError
from pis.core.summaries import wrap
from pis.core.types import Array, Dataset
from pis.data.settings import DataSettings
from pis.data.table import read_table
from pis.models.robot.motion import ODOMETRY, TURN, compose, relative, sighting_columns
from pis.models.robot.world import landmark_map

_MOST_STEPS = 2e6
# A file's role: the pattern of its name, and its columns.
_LOGS = {
    "landmarks": ("landmark", "number, x, y"),
    "odometry": ("odometry", "time, speed, turn rate"),
    "sightings": ("measurement|sighting", "time, landmark, range, bearing"),
    "scans": ("scan", "time, range"),
    "barcodes": ("barcode", "number, barcode"),
    "truth": ("truth", "time, x, y, heading"),
}


def _find_logs(folder: Path) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for path in sorted(entry for entry in folder.iterdir() if entry.is_file() and entry.name[0] != "."):
        role = next(
            (role for role, (pattern, _) in _LOGS.items() if re.search(pattern, path.name, re.IGNORECASE)),
            None,
        )
        if role and found.setdefault(role, path) != path:
            raise PisError(
                f"{folder} has two files of {role}: {found[role].name} and {path.name}. "
                "Keep one robot's files in a folder."
            )
    if "odometry" not in found or not found.keys() & {"sightings", "scans"}:
        raise PisError(
            f"{folder} needs a file with 'odometry' in its name ({_LOGS['odometry'][1]}), and one with "
            f"'measurement' ({_LOGS['sightings'][1]}) or 'scan' (time, then the ranges)."
        )
    return found


def _read_log(path: Path, role: str) -> Array:
    """Columns go by position, and rows are put in order of their first."""
    wanted = len(_LOGS[role][1].split(", "))
    try:
        values = read_table(DataSettings(path=str(path), columns=list(range(wanted))), key=role).values
    except PisError as error:
        raise PisError(f"{error}\n{path.name} should have the columns {_LOGS[role][1]}.") from None
    if role == "scans":
        values = np.column_stack(
            [values[:, 0], read_table(DataSettings(path=str(path), index=[0]), key=role).values]
        )
    filled = ~np.isnan(values).all(axis=1)
    if (slipped := filled & np.isnan(values[:, 0])).any():
        raise PisError(
            f"{path}, row {np.argmax(slipped) + 1}: the first column is empty. Fill it in, or remove the row."
        )
    values = values[filled]
    if role in ("odometry", "truth") and np.isnan(values).any(axis=1).all():
        raise PisError(f"{path} has no complete row. It should have the columns {_LOGS[role][1]}.")
    return values[np.argsort(values[:, 0], kind="stable")]


def _integrate(odometry: Array) -> Array:
    """(time, x, y, heading) at each row; a row's speeds hold until the next."""
    time, speed, rate = odometry[~np.isnan(odometry).any(axis=1)].T
    heading = np.append(0, np.cumsum(rate[:-1] * np.diff(time)))
    position = np.append(
        0, np.cumsum(speed[:-1] * np.diff(time) * np.exp(0.5j * (heading[1:] + heading[:-1])))
    )
    return np.column_stack([time, position.real, position.imag, heading])


def _poses_at(times: Array, path: Array) -> Array:
    path = path[~np.isnan(path).any(axis=1)]
    columns = path[:, 1], path[:, 2], np.unwrap(path[:, 3])
    return np.array([np.interp(times, path[:, 0], column, left=np.nan, right=np.nan) for column in columns])


def _by_step(sightings: Array, ends: Array, path: Array) -> Array:
    """Each sighting is carried by the odometry from its own moment to the end of its step."""
    sightings = sightings[
        (sightings[:, 0] > ends[0]) & (sightings[:, 0] <= ends[-1]) & ~np.isnan(sightings[:, 2:]).any(axis=1)
    ]
    time, number, distance, bearing = sightings.T
    steps = np.searchsorted(ends, time) - 1
    seen = compose(
        _poses_at(time, path), np.array([distance * np.cos(bearing), distance * np.sin(bearing), 0 * time])
    )
    ahead = relative(_poses_at(ends[steps + 1], path), seen)
    slots = np.arange(len(steps)) - np.searchsorted(steps, steps)
    rows = np.full((len(ends) - 1, slots.max(initial=0) + 1, 3), np.nan)
    rows[steps, slots] = np.column_stack([number, np.hypot(*ahead), np.arctan2(ahead[1], ahead[0])])
    return rows.reshape(len(rows), -1)


def _landmark_sightings(files: dict[str, Path], data: Dataset) -> Array:
    sightings = _read_log(files["sightings"], "sightings")
    if "barcodes" in files:
        subjects = {code: number for number, code in _read_log(files["barcodes"], "barcodes")}
        sightings[:, 1] = [subjects.get(code, -1) for code in sightings[:, 1]]
    if "landmarks" in files:
        data.extra["landmarks"] = landmark_map(files["landmarks"], str(files["landmarks"]))
        known = np.isin(sightings[:, 1], data.extra["landmarks"][:, 0])
        data.notes.append(f"{known.sum()} sightings of landmarks; {(~known).sum()} of other things left out")
        return sightings[known]
    return sightings[sightings[:, 1] != -1]


def _read_folder(folder: Path, step_seconds: float) -> Dataset:
    files = _find_logs(folder)
    path = _integrate(_read_log(files["odometry"], "odometry"))
    if not 1 <= (count := (path[-1, 0] - path[0, 0]) / step_seconds) <= _MOST_STEPS:
        raise PisError(
            f"{files['odometry']} spans {count:.3g} steps of model.step_seconds={step_seconds}. "
            "Its times must be in seconds."
        )
    ends = np.minimum(path[0, 0] + step_seconds * np.arange(int(count) + 1), path[-1, 0])
    poses = _poses_at(ends, path)
    odometry = np.vstack([relative(poses[:, :-1], poses[:, 1:]), np.diff(poses[2])]).T
    labels = [f"{end - ends[0]:g}" for end in ends[1:]]
    data = Dataset(odometry, list(ODOMETRY), labels=labels, label_name="seconds", extra={"logged": True})
    if "sightings" in files:
        readings = _by_step(_landmark_sightings(files, data), ends, path)
        data.columns += sighting_columns(readings.shape[1] // 3)
        data.notes.append("a step's unused slots for sightings count as missing")
    else:  # each step takes the scan nearest its end, if there is one within half a step
        scans = _read_log(files["scans"], "scans")
        nearest = scans[np.round(np.interp(ends[1:], scans[:, 0], np.arange(len(scans)))).astype(int)]
        readings = np.where(
            np.abs(nearest[:, :1] - ends[1:, None]) < step_seconds / 2, nearest[:, 1:], np.nan
        )
        data.columns += [f"beam{k + 1}" for k in range(readings.shape[1])]
    if np.isnan(readings).all():
        raise PisError(
            f"No usable reading in {folder} falls within the odometry's times. The logs must share one clock."
        )
    data.values = np.hstack([odometry, readings])
    if "truth" in files:
        truth = _poses_at(ends, _read_log(files["truth"], "truth")).T
        truth[:, 2] = wrap(truth[:, 2], TURN)
        data.truth, data.extra["start"] = truth[1:], None if np.isnan(truth[0]).any() else truth[0]
    return data


def has_sightings(data: Dataset) -> bool:
    return data.columns[len(ODOMETRY)].lower().startswith("landmark")


def read_robot_data(settings: DataSettings, step_seconds: float) -> Dataset:
    path = Path(str(settings.path)).expanduser()
    if path.is_dir():
        return _read_folder(path, step_seconds)
    data = read_table(settings)
    width = len(data.columns) - len(ODOMETRY)
    if (
        [name.lower() for name in data.columns[: len(ODOMETRY)]] != ODOMETRY
        or width < 1
        or (has_sightings(data) and width % 3)
    ):
        raise PisError(
            f"{path} needs the columns {', '.join(ODOMETRY)}, then beam1, beam2, ... "
            "or landmark1, range1, bearing1, ... Or name a folder of logs."
        )
    return data
