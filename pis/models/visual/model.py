"""A colour-histogram tracker (Nummiaro, Koller-Meier and Van Gool 2003).

The box's centre has nearly constant velocity. Its likelihood falls with the Bhattacharyya distance between the
colours inside it and those inside the first frame's box. A data row is a frame's number.
"""

import math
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
_SHOWN = 150  # particles


@kernel
def _fill_histogram(bins: Array, x: float, y: float, width: float, height: float, histogram: Array) -> float:
    """Pixels count less towards the box's edge. Returns the weight of the whole box, even where it leaves the frame."""
    histogram[:] = 0.0
    total = 0.0
    for i in range(_SAMPLES):
        for j in range(_SAMPLES):
            down, across = (i + 0.5) / _SAMPLES - 0.5, (j + 0.5) / _SAMPLES - 0.5
            weight, row, column = 1 - 4 * (down**2 + across**2), y + down * height, x + across * width
            if weight > 0:
                total += weight
                if 0 <= row < bins.shape[0] and 0 <= column < bins.shape[1]:
                    histogram[bins[int(row), int(column)]] += weight
    return total


@kernel
def bhattacharyya(bins: Array, centres: Array, size: Array, reference: Array) -> Array:
    """The coefficient, from 0 to 1, of the box at each centre (2 or more, n) with the reference histogram."""
    coefficients, histogram = np.empty(centres.shape[1]), np.empty(reference.size)
    for n in range(coefficients.size):
        total, overlap = _fill_histogram(bins, centres[0, n], centres[1, n], size[0], size[1], histogram), 0.0
        for b in range(reference.size):
            overlap += math.sqrt(histogram[b] * reference[b])
        coefficients[n] = overlap / math.sqrt(total)
    return coefficients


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
        if box[2] >= scene.WIDTH or box[3] >= scene.HEIGHT or self.steps > 10_000:
            raise PisError(
                f"A generated scene is {scene.WIDTH} by {scene.HEIGHT} pixels and at most 10000 frames. "
                "Shrink model.box or model.steps."
            )
        frames, path = scene.generate(box, self.steps, self.clutter, self.distractor, rng)
        truth = np.hstack([path, np.diff(path, axis=0, prepend=np.nan)])
        return Dataset(
            np.arange(self.steps, dtype=float)[:, None], ["frame"], truth, extra={"frames": frames}
        )

    def read(self, settings: DataSettings) -> Dataset:
        frames = list_frames(Path(str(settings.path)).expanduser())
        if self.box is None or settings.truth:
            raise PisError(
                "Frames need model.box=[left,top,width,height], the target in the first frame in pixels, "
                "and take no data.truth."
            )
        labels = [
            path.name + f" {page + 1}" * (len(frames) > 1 and frames[0][0] == frames[-1][0])
            for path, page in frames
        ]
        return Dataset(
            np.arange(len(frames), dtype=float)[:, None], ["frame"], None, labels, "frame", {"files": frames}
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
        self.shape: tuple[int, ...] = ()
        self.centre, self.latest = np.array([left, top]) + self.size / 2, (-1, np.empty(0))
        first, self.reference = self._bins(0), np.empty(_LEVELS**3)
        if not (0 <= self.centre[0] < first.shape[1] and 0 <= self.centre[1] < first.shape[0]):
            raise PisError(
                f"model.box={settings.box} lies outside the first frame, of {first.shape[1]} by "
                f"{first.shape[0]} pixels. Give [left,top,width,height]."
            )
        _fill_histogram(first, self.centre[0], self.centre[1], self.size[0], self.size[1], self.reference)
        self.reference /= self.reference.sum()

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
        if self.latest[0] != row:
            red, green, blue = np.moveaxis(self.frame(row).astype(np.uint16) * _LEVELS // 256, 2, 0)
            self.latest = row, (red * _LEVELS + green) * _LEVELS + blue
        return self.latest[1]

    def sample_initial(self, n: int, rng: Rng) -> Array:
        """One step before the first frame, so that the first step ends about the given box."""
        velocity = 3 * self.settings.velocity_sd * self.size.mean() * rng.standard_normal((n, 2))
        return np.hstack([self.centre - velocity, velocity])

    def sample_transition(self, x: Array, t: int, rng: Rng) -> Array:
        sds = self.size.mean() * np.repeat([self.settings.position_sd, self.settings.velocity_sd], 2)
        return np.hstack([x[:, :2] + x[:, 2:], x[:, 2:]]) + sds * rng.standard_normal(x.shape)

    def log_likelihood(self, y: Array, x: Array, t: int) -> Array:
        return (bhattacharyya(self._bins(t - 1), by_variable(x), self.size, self.reference) - 1) / (
            2 * self.settings.distance_sd**2
        )

    def expectations(self, y: Array, x: Array, weights: Array) -> dict[str, Array]:
        shown = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(_SHOWN) + 0.5) / _SHOWN)
        return {"peaks": two_peaks(by_variable(x), weights, self.size.mean() / 2), "cloud": x[shown, :2]}

    def conclude(self, data: Dataset, answers: list[Estimate]) -> None:
        answers[0].log_evidence = None  # the score is not a density of the frames

    def metrics(self, data: Dataset, estimate: Estimate) -> dict[str, float]:
        if data.truth is None:
            return peak_metrics(estimate)
        errors = (estimate.mean - data.truth)[:, :2]
        held = float(np.mean((np.abs(errors) < self.size / 2).all(axis=1)))
        return {"position_rmse": rms(np.hypot(*errors.T)), "on_target_rate": held} | peak_metrics(estimate)

    def tables(self, data: Dataset, estimate: Estimate, exact: Estimate | None) -> dict[str, Table]:
        tables = {
            "peaks": peaks_table(estimate),
            "tracking.gif": {
                "write": lambda path: annotation.write_gif(path, self.frame, estimate, self.size)
            },
        }
        if "frames" in data.extra:
            tables["frames.tiff"] = {
                "write": lambda path: annotation.write_frames(path, data.extra["frames"])
            }
        return tables
