"""Occupancy grids from a picture, or from a ROS map's YAML file."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import yaml
from pydantic import BaseModel, Field, ValidationError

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


class _RosKeys(BaseModel, allow_inf_nan=False, coerce_numbers_to_str=True):
    """map_server requires all but the mode."""

    image: str
    resolution: Annotated[float, Field(gt=0)]
    origin: tuple[float, float, float]
    negate: bool
    occupied_thresh: Annotated[float, Field(ge=0, le=1)]
    free_thresh: Annotated[float, Field(ge=0, le=1)]
    mode: Literal["trinary", "scale", "raw"] = "trinary"


def _ros_keys(path: Path) -> _RosKeys:
    try:
        text = "\n".join(decode(read_bytes(path, "model.map"), path, None, []))
        return _RosKeys.model_validate(yaml.safe_load(text))
    except ValidationError as error:
        first = error.errors()[0]
        cause = f"{first['loc'][0]}: {first['msg'].lower()}" if first["loc"] else "it holds no keys"
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = f"line {mark.line + 1} is not valid YAML" if mark else "it is not valid YAML"
    raise PisError(
        f"model.map={path}: {cause}. A ROS map gives image, resolution, origin: [x, y, yaw], negate, "
        "occupied_thresh and free_thresh."
    )


def _ros_map(path: Path) -> Grid:
    """As map_server documents it. Cells between the thresholds are unknown, and count as walls."""
    keys = _ros_keys(path)
    image = path.parent / Path(keys.image).expanduser()
    pixels = np.asarray(open_image(image, f"{path}: image", "RGBA"))
    grey = pixels[..., :3].mean(axis=2)
    if keys.mode == "raw":  # the pixel is the occupancy in percent
        occupancy = (255 - grey if keys.negate else grey) / 100
    else:
        occupancy = (grey if keys.negate else 255 - grey) / 255
    free = (occupancy < keys.free_thresh) & (occupancy <= keys.occupied_thresh)
    if keys.mode == "scale":
        is_opaque = pixels[..., 3] == 255
        free &= is_opaque
    if not free.any():
        raise PisError(f"model.map={path} has no free cell. Check its negate and free_thresh.")
    return Grid(free, keys.resolution, keys.origin, str(image))


def read_map(name: str) -> Grid:
    path = Path(name).expanduser()
    if path.suffix.lower() in (".yaml", ".yml"):
        grid = _ros_map(path)
    else:
        grey = np.asarray(open_image(path, "model.map", "L"))
        grid = Grid(grey > _FREE_ABOVE)
    if not grid.free.any():
        raise PisError(f"model.map={name} has no free cell. Free space must be white, and walls black.")
    return replace(grid, free=np.ascontiguousarray(grid.free[::-1]))
