"""A model written for one particle, with the methods of one written for all of them."""

import hashlib
import inspect
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from pis.contract.steps import Steps, counted_steps
from pis.core.errors import PisError
from pis.core.jit import CACHE_FOLDER
from pis.core.random import LANES, seed_lanes
from pis.core.step_call import address_of, as_step
from pis.core.summaries import by_variable
from pis.core.types import Array, Rng
from pis.own.compiled.writing import EACH, METHODS, TOLD, Program

_NOTHING = np.empty((0, 0))
Source = tuple[tuple[str, str], ...]


@cache
def _module(source: Source) -> ModuleType:
    """Its file is named after its text, so an edit compiles anew. Without a writable cache, each run compiles."""
    text = "".join(f"{line}\n" for line, _ in source)
    module = ModuleType(
        f"_pis_model_{hashlib.sha256(text.encode() + (Path(__file__).parent / 'support.py').read_bytes()).hexdigest()[:16]}"
    )
    path = Path(CACHE_FOLDER, f"{module.__name__}.py")
    with suppress(OSError):
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            (partial := path.with_suffix(f".{os.getpid()}")).write_text(text, encoding="utf-8")
            partial.replace(path)
    sys.modules[module.__name__], module.__file__ = module, str(path)
    exec(compile(text, path, "exec"), vars(module))
    return module


@cache
def _kernel(source: Source, name: str) -> Any:
    module = _module(source)
    try:
        if hasattr(function := getattr(module, name), "compile"):
            address_of(function)
    except Exception as error:  # the compiler raises many kinds
        text = re.sub(r"\x1b\[\d*m", "", str(error))
        numbers = re.findall(rf'{module.__name__}\.py(?:", line | \()(\d+)', text)
        where = source[int(numbers[0]) - 1][1] if numbers else ""
        reason = next(
            (line.strip() for line in text.split("\n") if line.strip() and not line.startswith("Failed in")),
            "",
        )
        raise PisError(
            f"The model cannot be compiled ({where or name}): {reason.rstrip(':')}\nSet "
            f"model.compiled=false to run it as plain Python."
        ) from None
    return function


class _Translation:
    """Kept on the user's class, so that it travels to workers that lack the file."""

    def __init__(self, model: Any) -> None:
        program = Program(model)
        self.attributes, self.noise_size = program.attributes, program.noise_size
        for method in program.methods.values():
            for name, line in method.attributes.items():
                value: Any = getattr(model, name, None)
                if np.asarray(value).dtype.kind not in "bif" or np.ndim(value) > 2:
                    raise PisError(
                        f"The model cannot be compiled ({method.file}, line {line}): self.{name} is not a "
                        f"number, vector or matrix."
                    )
        self.ranks = {f"self_{name}": np.ndim(getattr(model, name)) for name in self.attributes} | {
            f"_{name}": rank for name, rank in TOLD.items()
        }
        self.sources: dict[tuple[int, ...], Source] = {
            tuple(self.ranks.values()): tuple(program.source(self.ranks))
        }

    def source(self, model: Any, ranks: dict[str, int]) -> Source:
        if (key := tuple(ranks.values())) not in self.sources:
            self.sources[key] = tuple(Program(model).source(ranks))
        return self.sources[key]


class PerParticle:
    """Whatever else the user's object has, such as `initial_mean` or `log_transition`, shows through."""

    def __init__(self, original: Any, schedule: Steps | None) -> None:
        self.original, self.schedule = original, schedule or counted_steps(1)
        for name in ("variables", "columns", "score"):
            if not hasattr(original, name):
                raise PisError(f"A model that has `compiled` and `step` also needs `{name}`.")
        for name in set(getattr(original, "counters", ())) - set(original.variables):
            raise PisError(f"The model's counters name {name}, which is not one of its variables.")
        self.takes = {
            name: list(inspect.signature(getattr(original, name)).parameters)
            for name in METHODS
            if hasattr(original, name)
        }
        self.asked = {name for names in self.takes.values() for name in names} & TOLD.keys()
        self.run: Callable[..., None] = self._interpreted
        noise_size = self._compile() if original.compiled else 0
        if "start" in self.takes:
            self.sample_initial = lambda n, rng: self._made(
                "start", _NOTHING, 0, rng, len(original.variables), n
            )
        if "observe" in self.takes:
            self.sample_observation = lambda x, t, rng: self._made(
                "observe", by_variable(x), t, rng, len(original.columns), len(x)
            )
        if noise_size:
            self.noise_size = noise_size
            self.propagate = lambda x, noise, t: self._made(
                "step", by_variable(x), t, None, x.shape[1], len(x), by_variable(noise)
            )
        else:
            self.sample_transition = lambda x, t, rng: self._made(
                "step", by_variable(x), t, rng, x.shape[1], len(x)
            )

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("original"), name)

    def _compile(self) -> int:
        kind = type(self.original)
        if "_translation" not in vars(kind):
            kind._translation = _Translation(self.original)
        translation = kind._translation
        values = [np.asarray(getattr(self.original, name), float) for name in translation.attributes] + list(
            self.schedule
        )
        ranks = {
            name: EACH if value.ndim > rank == 0 else value.ndim
            for (name, rank), value in zip(translation.ranks.items(), values, strict=True)
        }
        self.counts = {value.size for value, rank in zip(values, ranks.values(), strict=True) if rank == EACH}
        self.source, self.run = translation.source(self.original, ranks), self._compiled
        heads, place = list[Any](), 4 * LANES + 3 * len(values)
        for value in values:
            heads += [place, len(value), value.size // max(len(value), 1)] if value.ndim else [value, 0, 0]
            place += value.size
        self.kernel_parameters = np.concatenate([np.zeros(4 * LANES), heads, *map(np.ravel, values)])
        if not self.counts:
            self.step_kernel = _kernel(self.source, "step")
        return int(translation.noise_size)

    def seeded_parameters(self, rng: Rng) -> Array:
        packed = self.kernel_parameters.copy()
        packed[: 4 * LANES].view(np.uint64)[:] = seed_lanes(rng)
        return packed

    def _compiled(
        self,
        name: str,
        rng: Rng | None,
        t: int,
        y: Array,
        previous: Array,
        noise: Array,
        x: Array,
        scores: Array,
    ) -> None:
        if self.counts - {x.shape[1]}:
            raise PisError(
                "A parameter of the model was a number, and is now a list. Keep it one or the other."
            )
        if self.asked and t > len(self.schedule.time):
            raise PisError(f"The model has no time or inputs for step {t}.")
        as_step(_kernel(self.source, name))(
            self.seeded_parameters(rng) if rng else self.kernel_parameters, t, y, previous, noise, x, scores
        )

    def _interpreted(
        self,
        name: str,
        rng: Rng | None,
        t: int,
        y: Array,
        previous: Array,
        noise: Array,
        x: Array,
        scores: Array,
    ) -> None:
        model, method = self.original, getattr(self.original, name)
        told = {
            key: values[min(max(t, 1), len(values)) - 1] for key, values in self.schedule._asdict().items()
        }
        parts, end, gap = (
            getattr(model, "substeps", 1) if name == "step" else 1,
            told["time"] - told["dt"] * (not t),
            told["dt"],
        )
        known = told | {"rng": rng, "t": t} | dict(zip(model.columns, y, strict=False))
        for i in range(x.shape[1]):
            values: Any = (x if name == "score" else previous)[:, i] if t else ()
            values = [
                value * (name != "step" or key not in getattr(model, "counters", ()))
                for key, value in zip(model.variables, values, strict=False)
            ]
            for part in range(parts):
                known |= dict(zip(model.variables, values, strict=False)) | {
                    "dt": gap / parts,
                    "time": end - gap * (parts - part - 1) / parts,
                }
                values = np.atleast_1d(method(**{key: known[key] for key in self.takes[name]}))
            (scores[None] if name == "score" else x)[:, i] = values

    def _made(
        self,
        name: str,
        previous: Array,
        t: int,
        rng: Rng | None,
        size: int,
        count: int,
        noise: Array = _NOTHING,
    ) -> Array:
        self.run(
            name, rng, t, _NOTHING.ravel(), previous, noise, x := np.empty((size, count)), _NOTHING.ravel()
        )
        return x.T

    def log_likelihood(self, y: Array, x: Array, t: int) -> Array:
        self.run(
            "score",
            None,
            t,
            np.array(y, float),
            _NOTHING,
            _NOTHING,
            by_variable(x),
            scores := np.zeros(len(x)),
        )
        return scores
