"""The public `Filter`. All that a row changes is one record, which is replaced only when the row has succeeded."""

import math
import pickle
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pis.config.data import data_keys
from pis.contract.model import Model
from pis.core.errors import NumericalError, PisError
from pis.core.random import Purpose, stream
from pis.core.types import Array, Dataset
from pis.live.labels import by_name
from pis.live.rows import checked_row, numbers
from pis.live.setting_up import Setting, job_for, setting_of, settled, stream_of
from pis.runner.forecasting import forecast_table
from pis.runner.process_state import warning_filters_kept
from pis.samplers.base import Context, Sampler
from pis.samplers.filters.streams import Stream
from pis.samplers.filters.window import WINDOW_ROWS, Moment, Row, following, window_of

if TYPE_CHECKING:
    import pandas as pd

_NAMED_STEP = re.compile(r"\b([Ss]tep) (\d+)\b")
_MOST_STEPS_AHEAD = 100_000  # as for the key forecast
_UNEVEN = 1.5  # the ratio of two gaps beyond which a row seems to be absent; months differ by far less


class Update(NamedTuple):
    """What is known after a row."""

    mean: Array  # in the order of the filter's `variables`
    sd: Array
    log_evidence: float  # of all the rows so far
    ess: float  # infinite for a filter that has no particles


class _Method(NamedTuple):
    sampler: Sampler[Any]
    context: Context
    seed: int
    variables: list[str]


class _Past(NamedTuple):
    moment: Moment | None = None  # of the last row
    memory: Any = None  # the stream's
    log_evidence: float = 0.0


class Filter:
    """Filters rows as they arrive, in constant memory. It can be pickled.

    The arguments are those of `pis.run`. Rows given as `data` are filtered first. `start_from` names a run whose
    parameters it takes. `gap` is the usual time between rows; the start lies one such gap before the first.
    Raises PisError if the model or the sampler needs all its data beforehand.
    """

    def __init__(
        self, model: Any = None, sampler: Any = None, *, gap: float | None = None, **keys: Any
    ) -> None:
        if gap is not None and not (isinstance(gap, Real) and 0 < gap < math.inf):
            raise PisError(f"gap={gap!r} must be a time above zero.")
        keys.pop("progress", None)
        choices = {"model": model, "sampler": sampler, **keys, "data": data_keys(keys.get("data"))}
        with warning_filters_kept():
            self._start(setting_of(choices, None if gap is None else float(gap)))

    def _start(self, setting: Setting) -> None:
        self._setting = setting._replace(history=None)
        self._past = _Past()
        self._method: _Method | None = None  # until the model is whole, which may take a row's inputs
        self._stream: Stream | None = None
        self._has_warned = False
        if setting.history:
            self._take_history(setting.history)
        else:
            self._try_out()

    @property
    def variables(self) -> list[str]:
        """The names of the entries of `mean` and `sd`."""
        names = self._method.variables if self._method else self._setting.model.variables
        if not names:
            raise PisError(
                "This model names no `variables`, and their number is known only after the first row."
            )
        return list(names)

    @property
    def time(self) -> float | None:
        """Of the last row."""
        moment = self._past.moment
        return moment.rows[-1].time if moment else None

    def update(self, y: Any, time: float | None = None, inputs: Any = None, errors: Any = None) -> Update:
        """Take one row. NaN or None in y is missing. Without a time, the row comes one usual gap after the last.

        A bad row raises PisError, and leaves the filter as it was.
        """
        past = self._past
        setting = self._setting
        earlier = past.moment.rows if past.moment else ()
        y, inputs, errors = self._as_read(y, inputs, errors)
        row = checked_row(
            y, time, inputs, errors, setting.model, earlier[-1] if earlier else None, setting.usual_gap
        )
        rows = (*earlier[1 - WINDOW_ROWS :], row)
        if time is not None and not self._has_warned:
            self._warn_if_uneven(rows)

        method = self._method
        generator = method.context.rng.bit_generator if method and method.sampler.uses_particles else None
        place = generator.state if generator else {}
        t = len(rows)
        try:
            with np.errstate(all="ignore"):
                moment = (past.moment and following(past.moment, rows)) or self._moment_of(rows)
                t = moment.t
                memory, mean, sd, log_increment, ess = self._stream_for(moment.model).step(
                    past.memory, moment
                )
            log_evidence = past.log_evidence + log_increment
            if not math.isfinite(log_evidence + sum(mean.tolist())):
                raise NumericalError(
                    f"Step {t}: the filter overflows at the observation {row.y[0]}. Check that row."
                )
        except BaseException as error:
            if generator:
                generator.state = place
            if method is None:
                self._method = None
                self._stream = None
            _raise_at_true_step(error, row.step - t)
            raise
        self._past = _Past(moment, memory, log_evidence)
        return Update(mean, sd, log_evidence, ess)

    def forecast(self, steps: int, inputs: Any = None) -> "pd.DataFrame":
        """The table of forecast.csv, for so many usual gaps ahead. It changes nothing.

        A model that has inputs needs a row of them for each step. Errors stay as the last row's.
        """
        import pandas as pd

        if not isinstance(steps, Integral) or isinstance(steps, bool) or not 1 <= steps <= _MOST_STEPS_AHEAD:
            raise PisError(
                f"forecast({steps!r}) needs a whole number of steps, from 1 to {_MOST_STEPS_AHEAD}."
            )
        past = self._past
        if past.moment is None and self._method is None:
            raise PisError("This model can forecast only after its first row.")
        earlier = past.moment.rows if past.moment else ()
        rows = (*earlier, *self._rows_ahead(steps, inputs))
        done = rows[len(earlier)].step - 1
        with np.errstate(all="ignore"), _true_steps(rows[0].step - 1):
            window = window_of(rows, self._setting.model, self._setting.usual_gap)
            model = (past.moment.model if past.moment else self._setting.model).given(window)
            window.columns = self._setting.columns or window.columns
            moments = [Moment(model, t, rows) for t in range(len(earlier) + 1, len(rows) + 1)]
            its_stream = self._stream_for(model)
            assert self._method is not None
            levels = self._method.context.levels
            rng = stream(self._method.seed, done, Purpose.SUMMARY)
            table = forecast_table(
                model, window, its_stream.ahead(past.memory, moments, levels, rng), done, levels
            )
        return pd.DataFrame(table | {"label": ""})

    def __reduce__(self) -> tuple[Any, ...]:
        """With the user's own code, and without the stream, whose kernels have addresses in this process alone."""
        from pis.runner.packing import packed

        return _unpacked, (packed(vars(self) | {"_stream": None}),)

    def _as_read(self, y: Any, inputs: Any, errors: Any) -> tuple[Any, Any, Any]:
        """As they would be from a table: named cells in the model's order, and codes for missing values as NaN."""
        setting = self._setting
        columns = setting.columns or setting.model.columns
        y = by_name(y, columns, "y")
        if setting.missing_codes and y is not None:
            y = numbers(y, "y")
            y[np.isin(y, setting.missing_codes)] = np.nan
        inputs = by_name(inputs, self._input_names, "inputs")
        return y, inputs, by_name(errors, columns, "errors")

    @property
    def _input_names(self) -> Sequence[str] | None:
        return self._setting.input_names or self._setting.model.input_columns

    def _try_out(self) -> None:
        """On rows of ones, so that what cannot work is refused at once."""
        setting = self._setting
        model = setting.model
        y = np.ones((1, len(model.columns or ()) or 1))
        inputs = (1.0,) * len(model.input_columns or ())
        rows = [Row(step, y, step * setting.usual_gap, setting.usual_gap, inputs, ()) for step in (1, 2)]
        try:
            with np.errstate(all="ignore"):
                whole = self._moment_of(rows).model
        except PisError:
            if model.is_own and {"inputs", "errors"} & set(model.follows):
                return
            raise
        self._stream_for(whole)

    def _take_history(self, data: Dataset) -> None:
        times = data.times if "time" in self._setting.model.follows else None
        for k, y in enumerate(data.values):
            time, inputs, errors = (
                None if known is None else known[k] for known in (times, data.inputs, data.errors)
            )
            self.update(y, time, inputs, errors)

    def _moment_of(self, rows: Sequence[Row]) -> Moment:
        setting = self._setting
        window = window_of(rows, setting.model, setting.usual_gap)
        if self._past.moment:
            return Moment(self._past.moment.model.given(window), len(rows), rows)
        return Moment(settled(setting.model, window, setting.nodes["model"]["name"]), len(rows), rows)

    def _stream_for(self, model: Model) -> Stream:
        if self._stream is None:
            if self._method is None:
                job = job_for(self._setting, model)
                self._method = _Method(job.sampler, job.context(0), job.settings.seed, list(model.variables))
            self._stream = stream_of(self._method.sampler, self._method.context)
        return self._stream

    def _warn_if_uneven(self, rows: Sequence[Row]) -> None:
        if len(rows) < WINDOW_ROWS or "time" in self._setting.model.follows:
            return
        short, long = sorted((rows[-2].dt, rows[-1].dt))
        if long > _UNEVEN * short:
            warnings.warn(
                f"The gaps before step {rows[-1].step} are {rows[-2].dt:g} and {rows[-1].dt:g}, but this model counts "
                "every row as one equal step. Pass y=None for a step that has no observation.",
                stacklevel=3,
            )
            self._has_warned = True

    def _rows_ahead(self, steps: int, inputs: Any) -> Iterator[Row]:
        model = self._setting.model
        last = self._past.moment.rows[-1] if self._past.moment else None
        if inputs is None:
            if last.inputs if last else model.input_columns:
                raise PisError("This model's forecast needs the future inputs: forecast(steps, inputs=rows).")
            inputs = [None] * steps
        if hasattr(inputs, "columns"):
            inputs = by_name(inputs, self._input_names, "inputs")
        inputs = np.asarray(inputs, object)
        if inputs.ndim == 0 or len(inputs) != steps:
            raise PisError(f"forecast({steps}) needs {steps} row(s) of inputs, one for each step.")
        for known in inputs:
            last = checked_row(None, None, known, None, model, last, self._setting.usual_gap)
            yield last


def _unpacked(content: bytes) -> Filter:
    live = Filter.__new__(Filter)
    vars(live).update(pickle.loads(content))
    return live


def _raise_at_true_step(error: BaseException, skipped: int) -> None:
    """A model counts the steps of its window. An error that is not pis's to explain is left alone."""
    if isinstance(error, np.linalg.LinAlgError):
        raise NumericalError(f"A matrix became singular ({error}). Check the model's covariances.") from None
    if isinstance(error, PisError):
        renamed = _NAMED_STEP.sub(lambda named: f"{named[1]} {int(named[2]) + skipped}", str(error))
        error.args = (renamed, *error.args[1:])


@contextmanager
def _true_steps(skipped: int) -> Iterator[None]:
    try:
        yield
    except (PisError, np.linalg.LinAlgError) as error:
        _raise_at_true_step(error, skipped)
        raise
