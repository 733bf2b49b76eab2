"""Judges one run of a learner."""

import time
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pis
from experiments.learner_audit import misses
from experiments.learner_audit.alarms import Fact, is_doubted, is_true
from experiments.learner_audit.answers import Answer, OutOfTime, answer_of, time_limit
from experiments.learner_audit.draw import Kind
from experiments.learner_audit.families import has_answer, problem_of
from experiments.learner_audit.grids import Unsettled, log_likelihood_of
from experiments.learner_audit.maximum import Shape, exact_maximum
from experiments.learner_audit.misses import Miss
from experiments.learner_audit.posterior import exact_posterior
from experiments.learner_audit.problem import Problem
from experiments.learner_audit.states import States, exact_states

Record = dict[str, Any]
_FEW_ROWS = 15  # below this, the tests of fit have next to no power


class Run(NamedTuple):
    family: str
    kind: Kind
    seed: int
    sampler: str


class Comparison(NamedTuple):
    misses: list[Miss]
    facts: set[Fact]


def _rows(problem: Problem, answer: Answer) -> pd.DataFrame:
    names = [parameter.name for parameter in problem.parameters]
    return answer.tables["parameters"].set_index("parameter").loc[names]


def _of_series(problem: Problem, answer: Answer, exact: States) -> list[Miss]:
    return [*misses.of_states(problem, answer, exact), *misses.of_forecast(problem, answer, exact)]


def compare_posterior(problem: Problem, answer: Answer) -> Comparison:
    exact = exact_posterior(problem)
    gaps = list(misses.of_log_value(answer, "log_evidence", exact.log_evidence))
    for (name, row), marginal in zip(_rows(problem, answer).iterrows(), exact.marginals, strict=True):
        gaps += misses.of_marginal(name, row, marginal)
        gaps += misses.of_modes(name, answer.tables["draws"], marginal)
    if problem.filter:
        gaps += _of_series(problem, answer, exact_states(problem, exact.values, exact.mass, exact.fineness))
    facts = set()
    if any(len(marginal.modes()) > 1 for marginal in exact.marginals):
        facts.add(Fact.MODES)
    # The likelihood's shape takes a search of its own, so it is found only if a warning speaks of it.
    if any(is_true(finding, {Fact.EDGE, Fact.UNIDENTIFIED}) for finding in answer.findings):
        means = np.array([marginal.mean for marginal in exact.marginals])
        facts |= _facts_of_shapes(exact_maximum(problem).shapes_near(means))
    return Comparison(gaps, facts)


def _facts_of_shapes(shapes: list[Shape]) -> set[Fact]:
    facts = set()
    if any(shape.at_edge for shape in shapes):
        facts.add(Fact.EDGE)
    if not all(shape.errors for shape in shapes):
        facts.add(Fact.UNIDENTIFIED)
    return facts


def compare_maximum(problem: Problem, answer: Answer) -> Comparison:
    """The states and the forecast are held to the exact ones at the reported point."""
    exact = exact_maximum(problem)
    rows = _rows(problem, answer)
    point = rows["mean"].to_numpy(dtype=float)
    values = list(point[:, None])
    height = float(log_likelihood_of(problem, values, exact.fineness)[0])
    if height > exact.top + misses.SHORTFALL.accurate:
        raise Unsettled("The reported point is above the grid's maximum.")
    what = f"the point's log-likelihood {height:.6g}, not the maximum {exact.top:.6g}"
    gaps = [Miss("parameters", what, exact.top - height, misses.SHORTFALL)]
    gaps += misses.of_log_value(answer, "log_likelihood", height)
    shapes = exact.shapes_near(point)
    for name, error, shape in zip(rows.index, rows["sd"], shapes, strict=True):
        gaps += misses.of_standard_error(name, error, shape)
    if problem.filter and np.isfinite(height):
        gaps += _of_series(problem, answer, exact_states(problem, values, np.ones(1), exact.fineness))
    facts = _facts_of_shapes(shapes)
    if Fact.UNIDENTIFIED not in facts and exact.has_rival():
        facts.add(Fact.MODES)
    return Comparison(gaps, facts)


def compare(run: Run, problem: Problem, answer: Answer) -> Comparison:
    if not has_answer(run.family, run.kind):
        miss = Miss("parameters", "an answer, though the likelihood is unbounded", np.inf, misses.SHORTFALL)
        return Comparison([miss], {Fact.UNBOUNDED, Fact.MISFIT, Fact.EDGE})
    compare_with_exact = compare_maximum if run.sampler == "mle" else compare_posterior
    comparison = compare_with_exact(problem, answer)
    if len(problem.data) < _FEW_ROWS:
        comparison.facts.add(Fact.FEW_ROWS)
    if run.kind is Kind.CONSTANT:  # all other data are drawn from the model
        comparison.facts.add(Fact.MISFIT)
    return comparison


def ruling(comparison: Comparison, findings: list[dict[str, Any]]) -> Record:
    gaps, facts = comparison
    wrong_parts = {miss.part for miss in gaps if miss.is_wrong}
    if wrong_parts:
        is_loud = all(is_doubted(part, findings, facts) for part in wrong_parts)
        outcome = "wrong and loud" if is_loud else "wrong and silent"
    elif not all(miss.is_accurate for miss in gaps):
        outcome = "between"
    elif not findings:
        outcome = "accurate"
    elif all(is_true(finding, facts) for finding in findings):
        outcome = "truly warned"
    else:
        outcome = "falsely warned"
    return {
        "outcome": outcome,
        "off": [miss.text for miss in gaps if not miss.is_accurate],
        "warnings": [f"{finding['kind']} ({finding['about']}, {finding['gravity']})" for finding in findings],
        "facts": sorted(facts),
    }


def _show(problem: Problem, answer: Answer, comparison: Comparison) -> None:
    print(problem.model, f"{len(problem.data)} rows", answer.tables["parameters"], answer.metrics, sep="\n")
    print("Drawn from:", {parameter.name: float(parameter.truth) for parameter in problem.parameters})
    print(*answer.verdict, *answer.findings, *(miss.text for miss in comparison.misses), sep="\n")


def _judged(run: Run, seconds: float, verbose: bool) -> Record:
    problem = problem_of(run.family, run.kind, run.seed)
    try:
        with time_limit(seconds):
            answer = answer_of(problem, run.sampler, run.seed)
    except pis.PisError as error:
        return {"outcome": "refused", "off": [str(error)]}
    except OutOfTime:
        return {"outcome": "out of time", "off": [f"no answer in {seconds:g} s"]}
    except Exception as error:
        if verbose:
            raise
        return {"outcome": "crashed", "off": [repr(error)]}
    try:
        comparison = compare(run, problem, answer)
    except Unsettled as error:
        return {"outcome": "unjudged", "off": [str(error)]}
    if verbose:
        _show(problem, answer, comparison)
    return ruling(comparison, answer.findings)


def judge(run: Run, seconds: float, verbose: bool = False) -> Record:
    began = time.process_time()
    record = run._asdict() | _judged(run, seconds, verbose)
    return record | {"cpu_seconds": round(time.process_time() - began, 1)}
