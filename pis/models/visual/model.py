"""A colour-histogram tracker (Nummiaro, Koller-Meier and Van Gool 2003).

The box's centre has nearly constant velocity. Its likelihood falls with the Bhattacharyya distance between the
colours inside it and those inside the first frame's box. A data row is a frame's number.
"""

import math
from functools import partial
from pathlib import Path
from typing import ClassVar

import numpy as np

from pis.contract.model import BuiltIn, WithData
from pis.core.errors import PisError
from pis.core.settings import Count, Positive, Whole
from pis.core.summaries import by_variable, rms
from pis.core.types import Array, Dataset, Estimate, Rng, Table
from pis.data.images import list_frames, open_image
from pis.data.settings import DataSettings
from pis.machine.jit import kernel
from pis.models.peaks import peak_metrics, peaks_table, two_peaks
from pis.models.visual import annotation, scene

_LEVELS = 8  # of each colour channel
_SAMPLES = 16  # along each side of a box, however large it is
_SHOWN = 150  # particles, in the GIF
_START_SPEED_FACTOR = (
    3  # the first velocity's sd, over that of one step's change: the target may be moving already
)


@kernel
def _fill_histogram(bins: Array, x: float, y: float, width: float, height: float, histogram: Array) -> float:
    """Pixels count less towards the box's edge. Returns the weight of the whole box, even where it leaves the frame."""
    histogram[:] = 0.0
    total = 0.0
    for i in range(_SAMPLES):
        for j in range(_SAMPLES):
            down = (i + 0.5) / _SAMPLES - 0.5  # from the centre, as shares of the box
            across = (j + 0.5) / _SAMPLES - 0.5
            weight = 1 - 4 * (down**2 + across**2)  # Epanechnikov's kernel
            row = y + down * height
            column = x + across * width
            if weight > 0:
                total += weight
                if 0 <= row < bins.shape[0] and 0 <= column < bins.shape[1]:
                    histogram[bins[int(row), int(column)]] += weight
    return total


@kernel
def bhattacharyya(bins: Array, centres: Array, size: Array, reference: Array) -> Array:
    """The coefficient, from 0 to 1, of the box at each centre (2 or more, n) with the reference histogram."""
    coefficients = np.empty(centres.shape[1])
    histogram = np.empty(reference.size)
    for n in range(coefficients.size):
        total = _fill_histogram(bins, centres[0, n], centres[1, n], size[0], size[1], histogram)
        overlap = 0.0
        for b in range(reference.size):
            overlap += math.sqrt(histogram[b] * reference[b])
        coefficients[n] = overlap / math.sqrt(total)
    return coefficients


def _frame_numbers(count: int) -> Array:
    return np.arange(count, dtype=float)[:, None]


def _frame_labels(frames: list[tuple[Path, int]]) -> list[str]:
    """Each file's name, and the page if one file holds all frames."""
    first_path, _ = frames[0]
    last_path, _ = frames[-1]
    if len(frames) > 1 and first_path == last_path:
        return [f"{path.name} {page + 1}" for path, page in frames]
    return [path.name for path, _ in frames]


class VisualTracking(BuiltIn):
    box: tuple[float, float, Positive, Positive] | None
    distance_sd: Positive
    position_sd: Positive
    velocity_sd: Positive
    steps: Count
    clutter: Whole
    distractor: bool

    variables: ClassVar[list[str]] = ["x", "y", "vx", "vy"]
    scored: ClassVar[list[str]] = ["x", "y"]

    def simulate(self, rng: Rng) -> Dataset:
        box = self.box or scene.DEFAULT_BOX
        _, _, width, height = box
        if width >= scene.WIDTH or height >= scene.HEIGHT or self.steps > scene.MOST_FRAMES:
            raise PisError(
                f"A generated scene is {scene.WIDTH} by {scene.HEIGHT} pixels and at most {scene.MOST_FRAMES} frames. "
                "Shrink model.box or model.steps."
            )
        frames, path = scene.generate(box, self.steps, self.clutter, self.distractor, rng)
        truth = np.hstack([path, np.diff(path, axis=0, prepend=np.nan)])
        return Dataset(_frame_numbers(self.steps), ["frame"], truth, extra={"frames": frames})

    def read(self, settings: DataSettings) -> Dataset:
        frames = list_frames(Path(str(settings.path)).expanduser())
        if self.box is None or settings.truth or settings.where:
            raise PisError(
                "Frames need model.box=[left,top,width,height], the target in the first frame in pixels, "
                "and take no data.truth or data.where."
            )
        return Dataset(
            _frame_numbers(len(frames)),
            ["frame"],
            labels=_frame_labels(frames),
            label_name="frame",
            extra={"files": frames},
        )

    @property
    def given_type(self) -> type:
        return Tracker


class Tracker(WithData):
    """Frames are read one at a time, so a long video needs no more memory than a short one."""

    settings: VisualTracking

    def __init__(self, settings: VisualTracking, data: Dataset) -> None:
        super().__init__(settings, data)
        left, top, *size = settings.box or scene.DEFAULT_BOX
        self.size = np.array(size)
        self.centre = np.array([left, top]) + self.size / 2
        self.shape: tuple[int, ...] = ()  # of the first frame that was read from a file
        self.binned_row: int | None = None
        self.binned = np.empty(0)
        self.reference = self._first_histogram()

    def _first_histogram(self) -> Array:
        bins = self._bins(0)
        height, width = bins.shape
        x, y = self.centre
        if not (0 <= x < width and 0 <= y < height):
            raise PisError(
                f"model.box={self.settings.box} lies outside the first frame, of {width} by {height} pixels. "
                "Give [left,top,width,height]."
            )
        histogram = np.empty(_LEVELS**3)
        _fill_histogram(bins, x, y, self.size[0], self.size[1], histogram)
        return histogram / histogram.sum()

    def frame(self, row: int) -> Array:
        if "frames" in self.data.extra:
            return self.data.extra["frames"][row]
        path, page = self.data.extra["files"][row]
        pixels = np.asarray(open_image(path, "data.path", "RGB", page))
        self.shape = self.shape or pixels.shape
        if pixels.shape != self.shape:
            raise PisError(
                f"{path} is not the size of the first frame. Remove it from the folder, or resize it."
            )
        return pixels

    def _bins(self, row: int) -> Array:
        """Each pixel's bin of the histogram. The latest frame's are kept."""
        if row != self.binned_row:
            levels = self.frame(row).astype(np.uint16) * _LEVELS // 256
            red, green, blue = np.moveaxis(levels, 2, 0)
            self.binned = (red * _LEVELS + green) * _LEVELS + blue
            self.binned_row = row
        return self.binned

    def sample_initial(self, n: int, rng: Rng) -> Array:
        """One step before the first frame, so that the first step ends about the given box."""
        speed_sd = _START_SPEED_FACTOR * self.settings.velocity_sd * self.size.mean()
        velocity = speed_sd * rng.standard_normal((n, 2))
        return np.hstack([self.centre - velocity, velocity])

    def sample_transition(self, x: Array, t: int, rng: Rng) -> Array:
        position, velocity = x[:, :2], x[:, 2:]
        sds = self.size.mean() * np.repeat([self.settings.position_sd, self.settings.velocity_sd], 2)
        return np.hstack([position + velocity, velocity]) + sds * rng.standard_normal(x.shape)

    def log_likelihood(self, y: Array, x: Array, t: int) -> Array:
        squared_distance = 1 - bhattacharyya(self._bins(t - 1), by_variable(x), self.size, self.reference)
        return -squared_distance / (2 * self.settings.distance_sd**2)

    def expectations(self, y: Array, x: Array, weights: Array) -> dict[str, Array]:
        even_shares = (np.arange(_SHOWN) + 0.5) / _SHOWN
        shown = np.searchsorted(np.cumsum(weights)[:-1], even_shares)
        return {"peaks": two_peaks(by_variable(x), weights, self.size.mean() / 2), "cloud": x[shown, :2]}

    def conclude(self, data: Dataset, answers: list[Estimate]) -> None:
        answers[0].log_evidence = None  # the score is not a density of the frames

    def metrics(self, data: Dataset, estimate: Estimate) -> dict[str, float]:
        if data.truth is None:
            return peak_metrics(estimate)
        errors = (estimate.mean - data.truth)[:, :2]
        is_on_target = (np.abs(errors) < self.size / 2).all(axis=1)
        return {
            "position_rmse": rms(np.hypot(*errors.T)),
            "on_target_rate": float(np.mean(is_on_target)),
            **peak_metrics(estimate),
        }

    def tables(self, data: Dataset, estimate: Estimate, exact: Estimate | None) -> dict[str, Table]:
        write_gif = partial(annotation.write_gif, frame=self.frame, estimate=estimate, size=self.size)
        tables = {"peaks": peaks_table(estimate), "tracking.gif": {"write": write_gif}}
        if "frames" in data.extra:
            tables["frames.tiff"] = {"write": partial(annotation.write_frames, frames=data.extra["frames"])}
        return tables
