"""Classical frequency estimates. They are the baselines, and the samplers' starting points."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pis.core.errors import PisError
from pis.core.types import Array
from pis.models.sinusoids.band import LEAST_SQUARES_RIDGE, Band, Ridge
from pis.models.sinusoids.likelihood import direct_periodogram
from pis.models.sinusoids.signal import Signal

_BESIDE = np.linspace(
    -1, 1, 12
)  # Fourier bins from another frequency; an even number, so none coincides with it
_MAGNIFICATION = 31
_ZOOM = np.linspace(-1, 1, 2 * _MAGNIFICATION + 1)
_LONGEST_WINDOW = 150
Score = Callable[[Array], Array]  # of frequency sets (n, K), in any order; higher is better


def _best_addition(signal: Band, others: Array, candidates: Array, score: Score) -> float:
    sets = np.empty((len(others) + 1, len(candidates)))
    sets[:-1], sets[-1] = others[:, None], signal.fold(candidates)
    return float(sets[-1, score(sets.T).argmax()])


def _place_one(signal: Band, others: Array, score: Score, ridge: Ridge, current: list[float]) -> float:
    """Try the peaks of the residual's periodogram and the neighbourhoods of the others, then zoom in twice."""
    power = signal.periodogram_after(others, ridge)
    step = signal.grid[1]
    peaks = signal.grid[power.argpartition(-min(signal.shortlist, len(power)))[-signal.shortlist :]]
    beside = (others[:, None] + _BESIDE / signal.span).ravel()
    best = _best_addition(signal, others, np.concatenate([current, peaks, beside]), score)
    for width in (step, step / _MAGNIFICATION):
        best = _best_addition(signal, others, best + width * _ZOOM, score)
    return best


def _best_split(signal: Band, tones: Array, score: Score) -> Array:
    """Give up one frequency to split another in two, which no move of a single frequency can reach."""
    dropped, split = np.nonzero(~np.eye(len(tones), dtype=bool))
    half_gaps = np.array([0.15, 0.3, 0.5])[:, None] / signal.span
    sets = np.tile(tones, (len(half_gaps), len(split), 1))
    pairs = np.arange(len(split))
    sets[:, pairs, dropped] = tones[split] - half_gaps
    sets[:, pairs, split] = tones[split] + half_gaps
    sets = np.vstack([tones, signal.fold(sets.reshape(-1, len(tones)))])
    return sets[np.argmax(score(sets))]


def relax(
    signal: Band, count: int, score: Score, ridge: Ridge, start: Array | None = None, sweeps: int = 8
) -> Array:
    """Add frequencies greedily, then move each in turn to its best place anywhere (RELAX), trying splits too."""
    tones = np.empty(0) if start is None else start.copy()
    while len(tones) < count:
        tones = np.append(tones, _place_one(signal, tones, score, ridge, []))
    for _ in range(sweeps if count > 1 else 0):
        before = tones.copy()
        tones = _best_split(signal, tones, score)
        for k in range(count):
            tones[k] = _place_one(signal, np.delete(tones, k), score, ridge, [tones[k]])
        if np.abs(tones - before).max() < 0.01 / signal.span:
            break
    return np.sort(tones)


def fit_quality(signal: Band) -> Score:
    return lambda sets: -np.log(signal.least_squares(sets))


def periodogram_peaks(signal: Band, count: int) -> Array:
    """The highest local maxima, each refined by a parabola."""
    power = signal.periodogram()
    padded = np.pad(power, 1, "wrap" if signal.circular else "reflect")
    left, right = padded[:-2], padded[2:]
    peaks = np.flatnonzero((power >= left) & (power >= right))
    peaks = np.resize(peaks[np.argsort(-power[peaks])], count)
    shifts = 0.5 * (right - left)[peaks] / ((2 * power - left - right)[peaks] + 1e-300)
    return np.sort(signal.fold((peaks + shifts) * signal.grid[1]))


def fft_maximum(signal: Signal, count: int) -> Array:
    """Every frequency at the highest bin of the plain transform, as the thesis starts."""
    series = signal.residual(np.empty(0), 0.0)
    bins = np.arange(int(signal.span * signal.band) + signal.real) / signal.span
    power = direct_periodogram(signal.times, series.real.copy(), series.imag.copy(), bins)
    return np.full(count, bins[np.argmax(power)])


def _forward_backward_covariance(signal: Signal, window: int) -> Array:
    """Each entry averages the pairs of samples that are present."""
    series, whole = np.zeros(signal.slots[-1] + 1, complex), np.zeros(signal.slots[-1] + 1)
    whole[signal.slots] = signal.present[: 1 if signal.real else 2].all(axis=0)
    series[signal.slots] = signal.y[0] + 1j * signal.y[1]
    rows, masks = sliding_window_view(series * whole, window), sliding_window_view(whole, window)
    sums, counts = rows.T @ rows.conj(), masks.T @ masks
    return (sums + sums[::-1, ::-1].conj()) / np.maximum(counts + counts[::-1, ::-1], 1)


def _best_window(signal: Signal, count: int, method: str, roots_of: Callable[[Array, int], Array]) -> Array:
    """A subspace method's accuracy depends on its window, so try several and keep the best fit to the data."""
    if not signal.on_lattice:
        raise PisError(
            f"{method} needs evenly spaced samples (gaps are fine). Use sampler=mle or sampler=tempered."
        )
    if not _has_room(signal, count):
        raise PisError(f"The series is too short for {method} with model.count={count}. Use sampler=mle.")
    rank = 2 * count if signal.real else count  # a real tone is two complex ones
    length = int(signal.slots[-1]) + 1
    longest = min(length + 1 - (rank + 1) // 2, max(_LONGEST_WINDOW, 2 * rank))
    windows = {min(max(rank + 1, round(share * length)), longest) for share in (0.4, 0.5, 0.6, 0.7, 0.8)}
    candidates = [
        _from_roots(signal, roots_of(_forward_backward_covariance(signal, w), rank), count)
        for w in sorted(windows)
    ]
    return candidates[np.argmax(fit_quality(signal)(np.array(candidates)))]


def _has_room(signal: Signal, count: int) -> bool:
    return signal.on_lattice and signal.span >= 1.5 * count * (1 + signal.real) + 1


def _from_roots(signal: Signal, roots: Array, count: int) -> Array:
    """The angles of the roots nearest the unit circle; real data have them in conjugate pairs."""
    if signal.real and (roots.imag > -1e-12).any():
        roots = roots[roots.imag > -1e-12]
    nearest = np.resize(roots[np.argsort(np.abs(np.abs(roots) - 1))], count)
    return np.sort(
        np.abs(np.angle(nearest)) / (2 * np.pi) if signal.real else np.angle(nearest) / (2 * np.pi) % 1
    )


def _music_roots(cov: Array, rank: int) -> Array:
    noise = np.linalg.eigh(cov)[1][:, :-rank]
    projector = noise @ noise.conj().T
    window = len(cov)
    roots = np.roots([np.trace(projector, offset) for offset in range(window - 1, -window, -1)])
    return roots[np.argsort(np.abs(roots))[: window - 1]]


def _yule_walker_roots(cov: Array, rank: int) -> Array:
    left, values, right = np.linalg.svd(cov.T[:-1, :-1])
    predictor = right[:rank].conj().T @ (left[:, :rank].conj().T @ cov.T[:-1, -1] / (values[:rank] + 1e-300))
    return np.roots([1, *-predictor[::-1]])


def music(signal: Signal, count: int) -> Array:
    """Root-MUSIC on the forward-backward covariance."""
    return _best_window(signal, count, "MUSIC", _music_roots)


def yule_walker(signal: Signal, count: int) -> Array:
    """High-order Yule-Walker equations, cut to the signal's rank by a singular value decomposition."""
    return _best_window(signal, count, "Yule-Walker", _yule_walker_roots)


def maximum_likelihood(signal: Band, count: int) -> Array:
    """RELAX from several starts, then a joint Gauss-Newton polish of each; the best fit wins."""
    from scipy.optimize import least_squares

    score = fit_quality(signal)
    starts = [None, periodogram_peaks(signal, count)]
    if isinstance(signal, Signal) and _has_room(signal, count):
        starts += [music(signal, count), yule_walker(signal, count)]
    candidates = []
    for start in starts:
        rough = relax(signal, count, score, LEAST_SQUARES_RIDGE, start, sweeps=3)
        fit = least_squares(
            lambda cycles: signal.residual(cycles / signal.span, LEAST_SQUARES_RIDGE).view(float),
            rough * signal.span,
            method="lm",
            ftol=1e-6,
            max_nfev=30 * (count + 1),
        )
        candidates += [rough, signal.fold(fit.x / signal.span)]
    return np.sort(candidates[np.argmax(score(np.array(candidates)))])


ESTIMATORS: dict[str, Callable[[Signal, int], Array]] = {
    "periodogram": periodogram_peaks,
    "fft": fft_maximum,
    "music": music,
    "yule_walker": yule_walker,
    "mle": maximum_likelihood,
}
