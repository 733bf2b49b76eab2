"""One series as the keys have it fitted: its baseline, and the filter that makes its noise white."""

from functools import cached_property

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array, Dataset
from pis.data.times import usual_gap
from pis.models.sinusoids.colour import filtered, whitening_taps
from pis.models.sinusoids.keys import SinusoidKeys
from pis.models.sinusoids.signal import Signal

_ROUNDING = 1e-13  # of the values; what varies less about its baseline is constant


class Series:
    def __init__(self, settings: SinusoidKeys, data: Dataset, times: Array, unit: float) -> None:
        if settings.ar_order and data.errors is not None:
            raise PisError("model.ar_order and data.errors cannot be combined. Leave one out.")
        self.settings = settings
        self.data = data
        self.times = times
        self.unit = unit
        self.signal = self._checked(self._signal_through(np.ones(1)))
        if settings.ar_order:
            taps = whitening_taps(self._signal_through, settings.ar_order)
            self.signal = self._checked(self._signal_through(taps))

    def whitened(self, values: Array, taps: Array) -> Array:
        if len(taps) == 1:
            return values
        slots = np.round((self.times - self.times[0]) / self.unit).astype(int)
        return filtered(values, slots, taps)

    def _signal_through(self, taps: Array) -> Signal:
        settings = self.settings
        is_simulated = "noise" in self.data.extra
        usual = settings.real and not is_simulated and not settings.known_amplitudes
        offset = usual if settings.offset is None else settings.offset
        values = self.whitened(self.data.values, taps)
        signal = Signal(values, self.times, self.unit, offset, self.data.errors, settings.trend)
        signal.taps = taps
        return signal

    def _checked(self, signal: Signal) -> Signal:
        varies = signal.energy > _ROUNDING**2 * np.nansum(self.data.values**2)
        if signal.observed <= 2 * (max(self.settings.fitted, 1) + len(signal.fixed)) or not varies:
            raise PisError(
                f"The series is constant, or too short for "
                f"model.count={self.settings.fitted or 'auto'}. Use more samples or fewer sinusoids."
            )
        return signal

    @cached_property
    def scales(self) -> Array:
        """Each cell's sd, as a multiple of the noise's."""
        if self.data.errors is None:
            return np.ones(self.data.values.shape)
        return self.data.errors / np.sqrt(self.signal.error_scale)

    def times_ahead(self, steps: int) -> Array:
        """Of a forecast, which autoregressive noise must be able to go on into."""
        ahead = self.times[-1] + usual_gap(self.times) * np.arange(1, steps + 1)
        order = self.settings.ar_order
        if not order:
            return ahead
        has_gap = ahead[0] - self.times[-order] > 1.001 * order * self.unit
        if has_gap or np.isnan(self.data.values[-order:]).any():
            raise PisError(
                f"A forecast with model.ar_order={order} needs the last {order} sample(s), without gaps."
            )
        return ahead
