"""Putting answers into their reported form: the tones' order, the notes and the spectrum."""

import numpy as np

from pis.contract.asking import periods_of
from pis.contract.model import Model
from pis.core.findings import About, Finding, Gravity
from pis.core.summaries import near, wrap
from pis.core.types import Array, Dataset, Estimate, Table
from pis.models.sinusoids.band import Band

_MOST_SPECTRUM_ROWS = 4096
_SDS_TO_THE_EDGE = 4  # a nearer frequency has enough mass beyond it to move its phase's sd
_UNSEEN_JUMP = 1e-4  # radians; the rounding of times leaves less


def _relabelled(x: Array, guide: Array, period: float) -> Array:
    """The columns of x in the order whose frequencies, rotated round the circle, are nearest the guide's."""
    count = len(guide)
    rotations = [np.roll(np.arange(count), shift) for shift in range(count if period else 1)]
    best = min(rotations, key=lambda columns: np.sum(wrap(x[columns] - guide, period) ** 2))
    return np.concatenate([best + first for first in range(0, len(x), count)])


def number_alike(model: Model, count: int, data: Dataset, answers: list[Estimate]) -> None:
    """Bring frequencies into the band, and number them alike in all answers."""
    period = model.periods["f1"]
    periods = periods_of(model)
    first = answers[0].mean[0, :count]
    guide = data.truth[0, :count] if data.truth is not None else np.sort(first % period if period else first)
    for answer in answers:
        columns = _relabelled(answer.mean[0], guide, period)
        turns = np.zeros(len(columns))
        if period:
            turns[:count] = period * np.floor(answer.mean[0, columns[:count]] / period)
        answer.mean, answer.sd = answer.mean[:, columns] - turns, answer.sd[:, columns]
        if answer.quantiles is not None:
            answer.quantiles = answer.quantiles[:, columns] - turns[:, None]
        if draws := answer.tables.get("draws"):
            values = near(np.column_stack([draws[model.variables[k]] for k in columns]), answer.mean, periods)
            draws |= dict(zip(model.variables, values.T, strict=True))
        for name in answer.extra.keys() & {"marginals", "by_iteration"}:
            offsets = answer.extra[name][..., columns] - answer.mean
            answer.extra[name] = answer.mean + wrap(offsets, periods)


def split_phase_warning(estimate: Estimate, count: int, period: float, phase_a_turn: float) -> Finding | None:
    """The band's two ends are one frequency to the samples, but need not have one phase at t = 0."""
    jump = abs(float(wrap(np.array(phase_a_turn), 2 * np.pi)))
    distances = np.abs(wrap(estimate.mean[0, :count], period))
    at_the_edge = np.flatnonzero(distances < _SDS_TO_THE_EDGE * estimate.sd[0, :count])
    if jump < _UNSEEN_JUMP or not len(at_the_edge):
        return None
    number = at_the_edge[0] + 1
    return Finding(
        "split_phase",
        About.FILE,
        Gravity.CAUTION,
        message=f"f{number} may lie at either end of the band. The samples are not whole steps from time 0, so its "
        f"phase there differs by {jump:.3g} radians between the ends, and phase{number} mixes the two.",
        way_out="Count the file's times from one of its samples.",
    )


def colour_notes(taps: Array) -> list[str]:
    if len(taps) == 1:
        return []
    return [f"The noise's autoregressive coefficients are {', '.join(f'{-tap:.3g}' for tap in taps[1:])}."]


def add_notes(
    estimate: Estimate, data: Dataset, signal: Band, about_noise: list[str], rhythm: float | None
) -> None:
    """On the band that was searched, the noise, and the aliases."""
    plain_unit = "sample" if data.times is None else "unit of time"
    unit = f"cycles a {data.time_unit.removesuffix('s') or plain_unit}"
    searched = f"Frequencies from 0 to {signal.band / signal.unit:.4g} {unit} were searched."
    notes = [searched if signal.regular else f"{searched} model.time_step sets that band.", *about_noise]
    tones = estimate.tables.get("tones")
    if tones and len(tones["frequency"]) and rhythm:
        aliases = np.sort(np.abs(tones["frequency"][0] + rhythm * np.array([-2, -1, 1])))
        notes.append(
            f"The sampling repeats at {rhythm:.4g} {unit}, so the strongest tone has "
            f"aliases at {', '.join(f'{f:.4g}' for f in aliases)}. Those in the band are weighed against it."
        )
    estimate.notes = list(dict.fromkeys([*estimate.notes, *notes]))


def spectrum_table(signal: Band) -> Table:
    """The highest cell of each run keeps every peak."""
    power = signal.periodogram()
    cells = power.reshape(min(len(power), _MOST_SPECTRUM_ROWS), -1)
    highest = cells.argmax(axis=1) + cells.shape[1] * np.arange(len(cells))
    return {"frequency": signal.grid[highest] / signal.unit, "power": power[highest]}
