"""How a model's own tables and metrics are to be shown. A model's folder says so in a module `habits`.

Reports are made from stored files alone, so every model's habits apply to whichever run has those names.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Habits:
    answer_tables: tuple[str, ...] = ()  # shown before the Monte Carlo metrics
    posterior_tables: tuple[str, ...] = ()  # likewise, and in place of the variables' means and sds
    derived_tables: tuple[Callable[[Any], Any], ...] = ()  # answers made from a run's results, or None
    leading_plots: tuple[str, ...] = ()  # that a page shows before its tables
    main_errors: tuple[str, ...] = ()  # metrics to compare runs on; the first that a run has is taken
    side_errors: tuple[str, ...] = ()  # metrics that stand beside the main one
    not_in_terminal: tuple[str, ...] = ()
    meanings: Mapping[str, str] = field(default_factory=dict)  # by a pattern of metrics' names


def brought_by_models(module: str, name: str) -> list[Any]:
    """What each model's folder holds under this name, in this module."""
    paths = sorted((Path(__file__).parents[1] / "models").glob(f"*/{module}.py"))
    modules = [vars(import_module(f"pis.models.{path.parent.name}.{module}")) for path in paths]
    return [members[name] for members in modules if name in members]


@cache
def model_habits() -> Habits:
    """Those of all models together."""
    brought: list[Habits] = brought_by_models("habits", "HABITS")
    return Habits(
        answer_tables=tuple(name for habits in brought for name in habits.answer_tables),
        posterior_tables=tuple(name for habits in brought for name in habits.posterior_tables),
        derived_tables=tuple(derive for habits in brought for derive in habits.derived_tables),
        leading_plots=tuple(name for habits in brought for name in habits.leading_plots),
        main_errors=tuple(name for habits in brought for name in habits.main_errors),
        side_errors=tuple(name for habits in brought for name in habits.side_errors),
        not_in_terminal=tuple(name for habits in brought for name in habits.not_in_terminal),
        meanings={pattern: text for habits in brought for pattern, text in habits.meanings.items()},
    )
