"""The frames with the tracker's particles, estimate and clusters drawn on them, as a GIF."""

from collections.abc import Callable
from pathlib import Path

from PIL import Image, ImageDraw

from pis.core.types import Array, Estimate
from pis.models.peaks import SECOND_PEAK

_MOST_FRAMES, _WIDTH = 120, 400


def write_gif(path: Path, frame: Callable[[int], Array], estimate: Estimate, size: Array) -> None:
    """White dots are particles, the green box is the mean, and cyan circles mark two clusters."""
    images, steps = [], len(estimate.mean)
    for row in range(0, steps, -(-steps // _MOST_FRAMES)):
        image = Image.fromarray(frame(row))
        scale = _WIDTH / image.width
        image = image.resize((_WIDTH, max(1, round(image.height * scale))), Image.Resampling.BOX)
        pen = ImageDraw.Draw(image)
        centre = estimate.mean[row, :2]
        peaks = estimate.extra["peaks"][row].reshape(2, 3)
        for x, y in scale * estimate.extra["cloud"][row]:
            pen.rectangle((x, y, x + 1, y + 1), fill="white")
        pen.rectangle(
            [*(scale * (centre - size / 2)), *(scale * (centre + size / 2))], outline="lime", width=2
        )
        for peak in peaks if peaks[:, 2].min() > SECOND_PEAK else []:
            pen.ellipse(
                [*(scale * (peak[:2] - 0.7 * size)), *(scale * (peak[:2] + 0.7 * size))],
                outline="cyan",
                width=2,
            )
        images.append(image.quantize(64, Image.Quantize.FASTOCTREE))
    images[0].save(path, "GIF", save_all=True, append_images=images[1:], duration=80, loop=0)


def write_frames(path: Path, frames: list[Array]) -> None:
    """Without loss, in one file that data.path reads back."""
    first, *rest = map(Image.fromarray, frames)
    first.save(path, "TIFF", save_all=True, append_images=rest, compression="tiff_deflate")
