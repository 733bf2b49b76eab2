"""How a model is tried before it is given an array of each parameter, and how particles then use it."""

from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest

from pis.core.errors import ModelError, NumericalError, PisError
from pis.samplers.learning import arrays, carried, liu_west
from pis.samplers.learning.family import Family
from pis.samplers.learning.separate_draws import SeparateDraws
from tests.stand_ins import Keys, context_of, dataset

WIDE = ["normal", 0, 50]
DATA = dataset(np.arange(20.0))


class Walk(Keys):
    """Written for vectors of parameters. It starts at `first`, and moves by `drift`."""

    variables = ("x",)
    is_own = True
    has_compiled_start = False

    def rebuilt(self, changes):
        return type(self)(self.values | changes, is_own=self.is_own)

    def varied(self, arrays):
        return self.rebuilt(arrays)

    def compiled_numbers(self):
        return None

    def sample_initial(self, count, rng):
        return (self.values["first"] + rng.standard_normal(count))[:, None]

    def sample_transition(self, x, t, rng):
        return (x[:, 0] + self.values["drift"] + rng.standard_normal(len(x)))[:, None]

    def log_likelihood(self, y, x, t):
        return -((x[:, 0] - y[0]) ** 2)


class ForColumns(Walk):
    def sample_initial(self, count, rng):
        return self.values["first"] + rng.standard_normal((count, 1))

    def sample_transition(self, x, t, rng):
        return x + self.values["drift"]


class ForNumbers(Walk):
    def sample_transition(self, x, t, rng):
        return x + float(self.values["drift"])


class Averaging(Walk):
    def sample_transition(self, x, t, rng):
        return x + np.mean(self.values["drift"])


class AveragingAtTheEnd(Walk):
    def sample_transition(self, x, t, rng):
        return x + (t == 20) * np.mean(self.values["drift"])


class AveragingFarAway(Walk):
    def sample_transition(self, x, t, rng):
        return x + np.mean(np.abs(self.values["drift"]) > 3)


class AveragingNearTheStart(Averaging):
    def rebuilt(self, changes):
        if np.abs(changes["drift"]).max() > 3:
            raise PisError("Too fast.")
        return super().rebuilt(changes)


class FailingFarAway(Walk):
    def log_likelihood(self, y, x, t):
        if np.abs(self.values["drift"]).max() > 3:
            raise NumericalError("It overflowed.")
        return super().log_likelihood(y, x, t)


class AveragingItsStart(Walk):
    def sample_initial(self, count, rng):
        return np.full((count, 1), np.mean(self.values["first"]))


class Counting(Walk):
    """A Poisson draw uses more or fewer random numbers by its rate."""

    def sample_initial(self, count, rng):
        return rng.poisson(np.abs(self.values["first"]), count)[:, None] * 1.0

    def sample_transition(self, x, t, rng):
        return x + rng.poisson(np.abs(self.values["drift"]), len(x))[:, None]


class Compiled(Averaging):
    """Its numbers stand for it, so its methods are tried only on equal values."""

    has_compiled_start = True

    def compiled_numbers(self):
        return self.values

    def sample_initial(self, count, rng):
        return np.full((count, 1), np.mean(self.values["first"]))


class CompiledWrongly(Walk):
    def compiled_numbers(self):
        return {"drift": np.mean(self.values["drift"])}


class Unvaried(Walk):
    varied = None


class Declining(Walk):
    def varied(self, arrays):
        return None


def family_of(kind, is_own=True):
    return Family(kind({"first": 2.0, "drift": 0.5}, is_own=is_own), {"first": WIDE, "drift": WIDE})


@pytest.fixture(autouse=True)
def _a_walk_offers_what_it_has(monkeypatch):
    for module in (arrays, liu_west):
        monkeypatch.setattr(module, "offers", lambda model, _: model.varied is not None)


@pytest.mark.parametrize(
    ("kind", "shape", "serves_start"),
    [
        (Walk, (3,), True),
        (ForColumns, (3, 1), True),
        (Counting, (3,), True),
        (FailingFarAway, (3,), True),
        (Compiled, (3,), True),
        (AveragingItsStart, (3,), False),
    ],
)
def test_a_users_model_gets_its_values_in_the_shape_that_it_can_take(kind, shape, serves_start):
    build = arrays.vectorised(family_of(kind), DATA)
    values = np.array([[1.0, 2, 3], [4, 5, 6]])
    held = build(values).values
    assert held["drift"].shape == shape
    assert held["drift"].ravel().tolist() == [4, 5, 6]
    assert not np.shares_memory(held["drift"], values)
    assert build.serves_start == serves_start


@pytest.mark.parametrize(
    "kind",
    [
        ForNumbers,
        Averaging,
        AveragingAtTheEnd,
        AveragingFarAway,
        AveragingNearTheStart,
        CompiledWrongly,
        Unvaried,
        Declining,
    ],
)
def test_a_users_model_that_fails_on_arrays_or_mixes_them_anywhere_gets_none(kind):
    assert arrays.vectorised(family_of(kind), DATA) is None


@pytest.mark.parametrize(
    ("kind", "shape"),
    [(Walk, (-1,)), (Averaging, (-1,)), (ForColumns, (-1, 1)), (ForNumbers, None), (Declining, None)],
)
def test_a_built_in_model_is_tried_only_at_the_start_and_never_serves_the_first_states(kind, shape):
    build = arrays.vectorised(family_of(kind, is_own=False), DATA)
    assert (build and build.shape) == shape
    assert not (build and build.serves_start)


def test_a_built_in_model_that_ignores_its_arrays_at_a_moved_start_gets_none():
    family = family_of(Walk, is_own=False)
    family.model.varied = lambda _: family.model
    assert arrays.vectorised(family, DATA)
    family.start = family.start + 1
    assert arrays.vectorised(family, DATA) is None


def test_a_prior_on_an_entry_rules_out_arrays():
    model = Walk({"first": 2.0, "drift": 0.5, "list": [1.0, 2]})
    assert arrays.vectorised(Family(model, {"drift": WIDE, "list_0": WIDE}), DATA) is None


def test_a_model_that_refuses_its_start_is_tried_as_it_was_configured():
    family = family_of(AveragingNearTheStart)
    family.start = np.array([2.0, 9])
    rows = arrays._rows_at_start(family, DATA, 2)
    np.testing.assert_allclose(rows[1][0] - rows[0][0], 0.5)


def test_a_missing_row_moves_the_states_and_scores_nothing():
    model = ForColumns({"drift": 0.5})
    new, scores = arrays.step(model, np.array([[1.0], [2]]), np.array([np.nan]), 1, None)
    assert new.tolist() == [[1.5], [2.5]]
    assert scores.tolist() == [0, 0]


def test_outcomes_of_another_shape_differ_though_they_broadcast():
    assert not arrays._same(np.ones((3, 1)), np.ones((3, 2)))


def test_a_column_of_infinities_or_zeros_allows_no_difference():
    expected = np.array([[-np.inf], [0.0]])
    assert not arrays._same(np.array([[-np.inf], [1e-13]]), expected)


@pytest.mark.parametrize(
    ("held", "is_same"), [([np.nan, 0], True), ([np.nan, 1e-20], False), ([0, 0], False)]
)
def test_a_compiled_models_numbers_may_be_unknown_and_its_zeros_must_be_exact(held, is_same):
    assert arrays._same_numbers({"a": held}, [{"a": np.nan}, {"a": 0}]) == is_same


def test_every_particles_own_model_must_have_the_same_numbers():
    assert not arrays._same_numbers({"a": 1}, [{"a": 1}, {"a": 1, "b": 2}])


def test_an_initial_value_moves_the_first_states_and_nothing_else():
    class Mixed(Walk):
        def sample_initial(self, count, rng):
            return super().sample_initial(count, rng) + self.values["drift"]

    model = Mixed({"first": 2.0, "drift": 0.5, "idle": 1.0})
    family = Family(model, dict.fromkeys(model.values, WIDE))
    assert arrays.initial_values(family, DATA).tolist() == [True, False, False]


def test_initial_values_are_judged_about_the_start_and_upwards():
    class Positive(Walk):
        def rebuilt(self, changes):
            if changes["first"] <= 0:
                raise PisError("Not positive.")
            return super().rebuilt(changes)

    family = family_of(Positive)
    family.start = np.array([0.1, 7.0])
    assert arrays.initial_values(family, DATA).tolist() == [True, False]


def test_a_separate_draw_takes_its_size_by_place_or_by_name_and_moves_the_stream_on():
    rng = SeparateDraws(0)
    first = rng.poisson(1000, 5)
    np.testing.assert_array_equal(SeparateDraws(0).poisson(lam=1000, size=5), first)
    assert not np.array_equal(rng.poisson(1000, 5), first)
    assert rng.multinomial(3, [0, 1], (2, 4)).tolist() == [[[0, 3]] * 4] * 2


# Particles that carry them


def test_first_states_are_drawn_singly_where_the_arrays_are_refused():
    proposal = carried.CarryingProposal(
        family_of(AveragingNearTheStart), DATA, Mock(standard_normal=np.zeros)
    )
    proposal.build = Mock(serves_start=True, side_effect=PisError("Too fast."))
    states = proposal._first_states(np.array([[7.0, 8], [0, 9]]))
    assert states.tolist() == [[7], [2]]  # the refused one starts from the configured model


@pytest.mark.parametrize(("is_own", "takes", "builds"), [(True, True, 1), (True, False, 3), (False, True, 3)])
def test_a_users_model_is_kept_from_step_to_step_while_it_takes_new_values(is_own, takes, builds):
    proposal = carried.CarryingProposal(family_of(Unvaried, is_own), DATA, None)
    build = Mock(return_value=Mock(take_values=lambda _: takes))
    for _ in range(3):
        assert proposal._holding(build, None) is build.return_value
    assert build.call_count == builds


def test_a_new_run_holds_no_model_of_the_last():
    proposal = carried.CarryingProposal(family_of(Walk), DATA, np.random.default_rng(0))
    proposal.first_parameters = lambda count: np.ones((2, count))
    proposal._held = "the last run's"
    assert proposal.start(4).shape == (3, 4)
    assert proposal._held is None


def test_a_nan_that_other_draws_miss_is_raised_all_the_same():
    proposal = carried.CarryingProposal(family_of(Walk), DATA, np.random.default_rng(0))
    proposal.build = Mock(side_effect=ModelError("It gave NaN."))
    with pytest.raises(ModelError, match="It gave NaN"):
        proposal._stepped(np.ones((2, 3)), np.zeros((3, 1)), np.zeros(1), 1)


@pytest.mark.parametrize(("count", "is_halved"), [(23, False), (24, True)])
def test_failures_are_sought_by_halves_among_two_dozen_particles_or_more(count, is_halved):
    proposal = carried.CarryingProposal(family_of(ForColumns), DATA, None)
    build = Mock(side_effect=proposal.build)
    drifts = np.arange(float(count))
    new, scores = proposal._in_halves(build, np.array([drifts, drifts]), np.ones((count, 1)), np.ones(1), 1)
    np.testing.assert_array_equal([new[:, 0], scores], [1 + drifts, -(drifts**2)])
    assert build.call_count == (2 if is_halved else 0)


@pytest.mark.parametrize(("kind", "is_slow"), [(Declining, True), (Unvaried, True), (Walk, False)])
def test_liu_west_runs_once_and_small_where_each_particle_needs_a_model(kind, is_slow):
    sizes = liu_west.LiuWest.model_construct().sizes(kind({}))
    assert sizes == ({"particles": 200, "replications": 1} if is_slow else {})


def test_liu_west_leaves_a_model_for_each_point_that_is_accepted(monkeypatch):
    monkeypatch.setattr(liu_west, "ordinary_filter", lambda _: "the filter")
    proposal = liu_west._LearningProposal(family_of(AveragingNearTheStart), DATA, 0.1, None)
    sampler, models = proposal._models_at(np.array([[1.0, 2], [9, -1]]))
    assert sampler == "the filter"
    assert [model.values for model in models] == [{"first": 2, "drift": -1}]


def test_liu_wests_bar_counts_the_rows_and_is_closed_at_the_end():
    events = []

    class Bar:
        def __enter__(self):
            return SimpleNamespace(update=lambda: events.append("row"))

        def __exit__(self, *_):
            events.append("closed")

    bar = liu_west._RowsBar(2, context_of(scheduler=Mock(bar=lambda *_: Bar())))
    for t in (1, 2):
        bar.record(t, None, None, None)
    bar.finish(None)
    assert events == ["row", "row", "closed"]


# The trials


def test_a_model_is_tried_at_its_start_beside_it_and_where_only_the_prior_reaches():
    family = family_of(Walk)
    trials = arrays._trials(family, arrays._rows_at_start(family, DATA, 1))
    distances = np.array([np.abs(trial.values - family.start).max() for trial in trials])
    assert distances[0] == 0
    assert ((distances > 0) & (distances < 1.2)).sum() == 2  # within four sds of 0.3
    assert (distances > 3).sum() == 3


@pytest.mark.parametrize(("is_own", "rows"), [(True, 8), (False, 1)])
def test_a_users_model_is_tried_on_eight_rows_and_a_built_in_one_on_the_first(is_own, rows):
    steps = set()

    class Watched(Walk):
        def log_likelihood(self, y, x, t):
            steps.add(t)
            return super().log_likelihood(y, x, t)

    arrays.vectorised(family_of(Watched, is_own), DATA)
    assert len(steps) == rows
    assert min(steps) == 1


@pytest.mark.parametrize(("held", "is_same"), [([1, 1], True), ([[1, 1]] * 3, True), (1, False)])
def test_a_list_that_all_particles_share_is_held_once_or_for_each_but_not_as_a_number(held, is_same):
    assert arrays._same_numbers({"a": held}, [{"a": [1, 1]}] * 3) == is_same


def test_a_proposal_that_carries_parameters_must_say_how_they_start_and_move():
    proposal = carried.CarryingProposal(family_of(Unvaried), DATA, None)
    with pytest.raises(NotImplementedError):
        proposal.start(2)
    with pytest.raises(NotImplementedError):
        proposal.perturbed(np.ones((2, 2)), np.zeros(2))
