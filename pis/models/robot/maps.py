"""Occupancy grids from a picture, or from a ROS map's YAML file."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import yaml

from pis.core.errors import PisError
from pis.core.types import Array
from pis.data.images import open_image
from pis.data.sources import decode, read_bytes

_FREE_ABOVE = 250  # of 255: mapping tools write unexplored cells as a light grey


@dataclass
class Grid:
    free: Array  # row 0 is at the south: an image's top is north
    resolution: float | None = None  # None: the file does not say
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)  # the pose of its lower left corner
    image: str | None = None  # if that is a second file


def _ros_map(path: Path) -> Grid:
    """As map_server reads it. Cells between the thresholds are unknown, and count as walls."""
    try:
        keys = yaml.safe_load("\n".join(decode(read_bytes(path, "model.map"), path, None, [])))
        image, resolution, origin = (
            path.parent / keys["image"],
            float(keys["resolution"]),
            tuple(map(float, keys["origin"])),
        )
        threshold, negated = (
            float(keys.get("free_thresh", 0.196)),
            str(keys.get("negate", 0)).lower() in ("1", "true"),
        )
        threshold = min(threshold, float(keys.get("occupied_thresh", 1)))
        if len(origin) != 3 or not 0 < resolution < math.inf:
            raise ValueError("the resolution or origin is out of range")
    except (yaml.YAMLError, KeyError, TypeError, ValueError) as error:
        raise PisError(
            f"model.map={path} needs image, resolution and origin: [x, y, yaw], as ROS writes them ({error})."
        ) from None
    pixels = np.asarray(open_image(image, "model.map", "RGBA"))
    grey, mode = pixels[..., :3].mean(axis=2), keys.get("mode", "trinary")
    occupancy = grey / 100 if mode == "raw" else grey / 255 if negated else 1 - grey / 255
    return Grid(
        (occupancy < threshold) & ((pixels[..., 3] == 255) | (mode != "scale")),
        resolution,
        origin,
        str(image),
    )


def read_map(name: str) -> Grid:
    path = Path(name).expanduser()
    ros = path.suffix.lower() in (".yaml", ".yml")
    grid = _ros_map(path) if ros else Grid(np.asarray(open_image(path, "model.map", "L")) > _FREE_ABOVE)
    if not grid.free.any():
        raise PisError(f"model.map={name} has no free cell. Free space must be white, and walls black.")
    return replace(grid, free=np.ascontiguousarray(grid.free[::-1]))
