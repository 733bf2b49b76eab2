"""Which form of the posterior bound a model gets, and each form on models small enough to work by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pis.core.findings import About, Finding, Findings, Gravity
from pis.reference import kalman, posterior_bound, switching
from pis.reference.yardstick import _kalman, _switching, bounds
from tests.stand_ins import Keys, dataset, estimate_of


def walk(steps=3, size=1, **members):
    """A random walk with unit noise, each of whose observations brings an information of one."""
    usual = {
        "variables": "x" * size,
        "initial_mean": np.zeros(size),
        "initial_cov": np.eye(size),
        "noise_size": size,
        "transition_cov": np.eye(size),
        "transition_root": np.eye(size),
        "transition_mean": lambda x, t: x,
        "propagate": lambda x, noise, t: x + noise,
        "sample_initial": lambda count, _: np.zeros((count, size)),
        "sample_transition": lambda x, t, _: x,
        "log_likelihood": print,
        "observation_information": lambda x, t: np.tile(np.eye(size), (len(x), 1, 1)),
    }
    return Keys({"steps": steps}, **usual | members)


SINGULAR = {"transition_root": np.zeros((1, 0))}


@pytest.mark.parametrize(
    ("keys", "form"),
    [
        ({"steps": 5000}, "_recursion"),
        ({"steps": 5001}, None),
        ({"size": 12}, "_recursion"),
        ({"size": 13}, None),
        ({"observation_information": None}, None),
        ({"observation_information": None, "observation_mean": print, "observation_cov": 1}, "_recursion"),
        ({"propagate": None}, None),
        (SINGULAR, "_whole_path"),
        (SINGULAR | {"transition_matrix": 1, "transition_offset": 1}, "_recursion"),
        ({"transition_mean": None, "size": 3, "steps": 100}, "_whole_path"),
        ({"transition_mean": None, "size": 3, "steps": 101}, None),
    ],
)
def test_a_model_gets_the_recursion_the_whole_path_or_no_bound(keys, form, monkeypatch):
    for name in ("_recursion", "_whole_path"):
        monkeypatch.setattr(posterior_bound, name, lambda *_, name=name: name)
    assert posterior_bound.posterior_bound(walk(**keys), None) == form


@pytest.mark.parametrize("members", [{}, {"transition_mean": None}], ids=["recursion", "whole path"])
def test_a_walks_bound_is_a_ratio_of_fibonacci_numbers(members):
    answers = bounds(walk(size=2, **members), np.random.default_rng(0))
    expected = [2 / 3, 5 / 8, 13 / 21]
    assert_allclose(answers.curves["pcrlb_mse_by_step"], expected)
    assert answers.metrics["pcrlb_mse"] == pytest.approx(np.mean(expected))


@pytest.mark.parametrize("members", [{"initial_cov": None}, {"propagate": None}])
def test_a_model_without_a_bound_has_no_such_metric(members):
    assert bounds(walk(**members), None).metrics == {}


@pytest.mark.parametrize(("constant_information", "computed"), [(True, 13), (False, 15)])
def test_a_bound_that_has_settled_is_repeated_for_the_remaining_steps(constant_information, computed):
    # Step t changes the ratio by about 3.1 / 6.85^t of itself, which is first below 1e-10 at step 13.
    steps = []
    model = walk(
        15, constant_information=constant_information, sample_transition=lambda x, t, _: steps.append(t) or x
    )
    least = posterior_bound.posterior_bound(model, None)
    assert len(steps) == computed
    assert least.shape == (15, 1)
    assert_allclose(least[12:], (5**0.5 - 1) / 2, rtol=1e-10)


def test_a_bound_that_starts_settled_takes_two_steps():
    steps = []
    model = walk(
        9,
        constant_information=True,
        initial_cov=np.array([[(5**0.5 - 1) / 2]]),
        sample_transition=lambda x, t, _: steps.append(t) or x,
    )
    posterior_bound.posterior_bound(model, None)
    assert steps == [1, 2]


def test_the_whole_path_takes_each_steps_own_dynamics_and_information():
    model = walk(
        2,
        transition_mean=None,
        propagate=lambda x, noise, t: t * x + noise,
        observation_information=lambda x, t: np.full((len(x), 1, 1), t / 2),
    )
    # The predicted variances are 1 + 1 and 4 + 1.
    assert_allclose(posterior_bound.posterior_bound(model, np.random.default_rng(0)), [[1], [5 / 6]])


@pytest.mark.parametrize("is_vague", [False, True])
def test_a_kalman_filter_that_warns_is_called_approximate(is_vague, monkeypatch):
    warnings = Findings([Finding("vague_angle", About.SAMPLING, Gravity.GRAVE, "") if is_vague else None])
    monkeypatch.setattr(kalman, "kalman_filter", lambda *_: estimate_of(0, warnings=warnings))
    answers = _kalman(None, dataset([0]), False)
    assert ("approximate" in answers.label, bool(answers.warnings)) == (is_vague, is_vague)


@pytest.mark.parametrize(("modes", "told"), [([1, 2], {"known_modes": [1, 2]}), ([1, 3], {})])
def test_the_true_modes_are_the_truths_last_column_and_must_all_exist(modes, told, monkeypatch):
    monkeypatch.setattr(switching, "enumerate_modes", lambda *_: None)
    monkeypatch.setattr(switching, "known_modes", lambda model, y, modes: modes.tolist())
    data = dataset([0, 0], truth=np.column_stack([[7, 7], [8, 8], modes]))
    assert _switching(Keys(modes="ab"), data).others == told
