"""The frames with the tracker's particles, estimate and clusters drawn on them, as a GIF."""

import math
from collections.abc import Callable
from pathlib import Path

from PIL import Image, ImageDraw

from pis.core.types import Array, Estimate
from pis.models.peaks import SECOND_PEAK

# These keep the file small enough for a report.
_MOST_FRAMES = 120
_WIDTH = 400  # pixels
_COLOURS = 64

_FRAME_MILLISECONDS = 80
_RING_REACH = 0.7  # in box sizes from the centre: a ring then passes through the box's corners


def _bounds(centre: Array, reach: Array, scale: float) -> list[float]:
    """Left, top, right and bottom, in the picture's pixels."""
    return [*(scale * (centre - reach)), *(scale * (centre + reach))]


def _annotated(pixels: Array, estimate: Estimate, row: int, size: Array) -> Image.Image:
    """White dots are particles, the green box is the mean, and cyan circles mark two clusters."""
    image = Image.fromarray(pixels)
    scale = _WIDTH / image.width
    image = image.resize((_WIDTH, max(1, round(image.height * scale))), Image.Resampling.BOX)
    pen = ImageDraw.Draw(image)
    for x, y in scale * estimate.extra["cloud"][row]:
        pen.rectangle((x, y, x + 1, y + 1), fill="white")
    pen.rectangle(_bounds(estimate.mean[row, :2], size / 2, scale), outline="lime", width=2)
    peaks = estimate.extra["peaks"][row].reshape(2, 3)
    if peaks[:, 2].min() > SECOND_PEAK:
        for centre in peaks[:, :2]:
            pen.ellipse(_bounds(centre, _RING_REACH * size, scale), outline="cyan", width=2)
    return image.quantize(_COLOURS, Image.Quantize.FASTOCTREE)


def write_gif(path: Path, frame: Callable[[int], Array], estimate: Estimate, size: Array) -> None:
    steps = len(estimate.mean)
    rows = range(0, steps, math.ceil(steps / _MOST_FRAMES))
    first, *rest = [_annotated(frame(row), estimate, row, size) for row in rows]
    first.save(path, "GIF", save_all=True, append_images=rest, duration=_FRAME_MILLISECONDS, loop=0)


def write_frames(path: Path, frames: list[Array]) -> None:
    """Without loss, in one file that data.path reads back."""
    first, *rest = map(Image.fromarray, frames)
    first.save(path, "TIFF", save_all=True, append_images=rest, compression="tiff_deflate")
