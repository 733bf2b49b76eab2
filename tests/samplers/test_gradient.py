"""A likelihood's gradient: the Kalman score, its chain through a model's matrices, and what it falls back on."""

from dataclasses import dataclass, field
from decimal import Decimal, localcontext
from types import SimpleNamespace

import numpy as np
import pytest

import pis
from experiments.bench.compare import updated, updated_footer
from experiments.bench.models import Autoregression, OneFactor
from pis.contract.steps import stacked
from pis.core.errors import PisError
from pis.core.linalg import root
from pis.core.types import Dataset
from pis.own.files import keys_of
from pis.own.model import adopt
from pis.reference import kalman
from pis.reference.kalman import kalman_filter, kalman_log_evidence
from pis.reference.kalman_score import Matrices, kalman_score, matrices_of
from pis.samplers.filters.gaussian import Kalman
from pis.samplers.learning.family import Family
from pis.samplers.likelihood.choice import likelihood_of
from pis.samplers.likelihood.kinds import ExactLikelihood
from tests.helpers import make_job, make_model, named

ROWS = 7
NORMAL = ["normal", 0, 0.5]
POSITIVE = ["half_normal", 1]
as_decimals = np.vectorize(Decimal, otypes=[object])


def precise_log_likelihood(matrices, y):
    """The textbook filter on decimals, with the observations as further states. Less a constant."""
    mean = matrices.initial_mean[0]
    cov = matrices.initial_cov[0]
    total = 0
    for t, row in enumerate(y):
        A, b, Q, C, d, R = (stack[t % len(stack)] for stack in matrices[:6])
        mean = A @ mean + b
        cov = A @ cov @ A.T + Q
        mean = np.vstack([C @ mean + d, mean])
        cov = np.block([[C @ cov @ C.T + R, C @ cov], [cov @ C.T, cov]])
        for i in np.flatnonzero(~np.isnan(row)):
            error = Decimal(row[i]) - mean[i, 0]
            total -= (cov[i, i].ln() + error**2 / cov[i, i]) / 2
            gain = cov[:, [i]] / cov[i, i]
            mean = mean + gain * error
            cov = cov - gain @ cov[[i]]
        mean = mean[len(row) :]
        cov = cov[len(row) :, len(row) :]
    return total


def random_model(rng, start_variance):
    """Each matrix may vary by step, and each noise may be singular, though the predictions are not."""
    size = rng.integers(1, 5)
    width = rng.integers(1, 4)

    def drawn(*shape):
        return rng.standard_normal((ROWS, *shape) if rng.random() < 0.4 else shape)

    def square(spread):
        return spread @ spread.swapaxes(-1, -2)

    rank = rng.integers(1, size + 1)
    model = SimpleNamespace(
        transition_matrix=0.6 * drawn(size, size),
        transition_offset=drawn(size),
        transition_cov=square(drawn(size, rank)),
        observation_matrix=drawn(width, size),
        observation_offset=drawn(width),
        observation_cov=square(drawn(width, rng.integers(max(width - rank, 0), width + 1))),
        initial_mean=rng.standard_normal(size),
        initial_cov=start_variance * np.eye(size),
        periods={},
    )
    model.transition_root = root(model.transition_cov)
    y = rng.standard_normal((ROWS, width))
    return model, np.where(rng.random(y.shape) < 0.25, np.nan, y)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("start_variance, tolerance", [(0, 1e-8), (1, 1e-8), (1e7, 1e-4)])
def test_the_score_is_the_difference_in_eighty_digits(seed, start_variance, tolerance):
    rng = np.random.default_rng(seed)
    model, y = random_model(rng, start_variance)
    matrices = matrices_of(model)
    by_step = [len(stack) > 1 or rng.random() < 0.3 for stack in matrices[:6]] + [False, False]
    _, score = kalman_score(model, y, by_step)
    exact = Matrices(*map(as_decimals, matrices))
    step = Decimal("1e-30")
    with localcontext(prec=80):
        value = precise_log_likelihood(exact, y)
        for name, slopes in score._asdict().items():
            direction = rng.standard_normal(slopes.shape)
            if name.endswith("cov"):
                direction = direction + direction.swapaxes(1, 2)
            moved = exact._replace(**{name: getattr(exact, name) + step * as_decimals(direction)})
            slope = float((precise_log_likelihood(moved, y) - value) / step)
            assert (slopes * direction).sum() == pytest.approx(slope, rel=tolerance, abs=tolerance), name


@dataclass
class Driven:
    """Its matrices are methods of the step, and its mean adds what is the same at all steps while `wave` is zero."""

    rate: float = 0.5
    sd: float = 1.0
    wave: float = 0.0
    noise: float = 1.0

    initial_mean = 0.0
    initial_cov = 1.0
    observation_matrix = 1.0

    def transition_matrix(self, t):
        return np.exp(-self.rate * (1 + t % 2))

    def transition_cov(self, t):
        return self.sd**2

    def observation_cov(self, t):
        return self.noise

    def observation_mean(self, x, t):
        return x + self.wave * np.sin(t)


@dataclass
class Kinked:
    """Above 1, `a` also moves the entry that `c` seems to have to itself. It refuses c > 3."""

    a: float = 0.5
    c: float = 1.0
    variances: list = field(default_factory=lambda: [1.0, 1.0])
    initial_cov: float = 1.0

    initial_mean = 0.0

    def __post_init__(self):
        if self.c > 3:
            raise ValueError("c is too large")
        self.transition_matrix = self.a
        self.observation_matrix = self.c + max(self.a - 1, 0)
        self.transition_cov, self.observation_cov = self.variances


@dataclass
class Levelled:
    """Stationary, with a mean that is not zero."""

    a: float = 0.5
    c: float = 1.0
    variances: list = field(default_factory=lambda: [1.0, 1.0])

    observation_matrix = 1.0

    def __post_init__(self):
        self.transition_matrix = self.a
        self.transition_offset = self.c
        self.transition_cov, self.observation_cov = self.variances
        self.initial_mean = self.c / (1 - self.a)
        self.initial_cov = self.transition_cov / (1 - self.a**2)


def own(instance):
    return adopt(instance, keys_of(instance))


def likelihood(model, priors, **columns):
    rng = np.random.default_rng(0)
    y = rng.standard_normal((30, len(model.columns or "y")))
    y[rng.random(y.shape) < 0.1] = np.nan
    data = Dataset(y, [], **columns)
    context = make_job("linear_gaussian").context(0)
    return likelihood_of(Family(model.given(data), priors), Kalman(), data, context)


def slopes_by_extrapolation(surface, u):
    def central(step):
        moves = step * np.eye(len(u))
        return (surface.at(u[:, None] + moves) - surface.at(u[:, None] - moves)) / (2 * step)

    return (4 * central(5e-4) - central(1e-3)) / 3


KINKED = {"a": NORMAL, "c": NORMAL, "variances_0": POSITIVE, "variances_1": POSITIVE}
VAR = {"A": NORMAL, "Q": ["inverse_wishart", 4, 1]}
SURFACES = {
    "autoregression": lambda: likelihood(own(Autoregression()), VAR),
    "factor": lambda: likelihood(
        own(OneFactor()), {"loadings": NORMAL, "phi": NORMAL, "variances": POSITIVE}
    ),
    "level": lambda: likelihood(own(Levelled()), KINKED),
    "methods": lambda: likelihood(own(Driven()), dict.fromkeys(["rate", "sd", "wave", "noise"], NORMAL)),
    "errors": lambda: likelihood(own(Kinked()), KINKED, errors=np.linspace(1, 2, 30)[:, None]),
    "inputs": lambda: likelihood(
        make_model("linear_gaussian", A=[0.5, 0.2], Q=[1, 1], B=[0, 0], D=[0, 0], m0=[0, 0]),
        {"A": NORMAL, "B": NORMAL, "D": NORMAL, "m0": NORMAL, "Q": POSITIVE, "P0": POSITIVE},
        inputs=np.cos(np.arange(30.0))[:, None],
    ),
    "angles": lambda: likelihood(
        make_model("linear_gaussian", angles={"y1": 2.0}), dict.fromkeys("AQCR", POSITIVE)
    ),
    "vague": lambda: likelihood(
        make_model("linear_gaussian", A=[[1, 1], [0, 1]], Q=[1, 1], C=[1, 0], P0=1e18),
        dict.fromkeys(["Q_0", "Q_1", "R"], POSITIVE) | {"m0_0": NORMAL},
    ),
}


@pytest.mark.parametrize("name", SURFACES)
def test_the_gradient_is_right_and_costs_three_filters(name):
    surface = SURFACES[name]()
    start = surface.family.start
    for u in start, start + 0.05 * np.random.default_rng(1).standard_normal(len(start)):
        surface.asked.points = 0
        value, gradient = surface.value_and_gradient(u, np.full(len(u), 1e-5))
        assert surface.asked.points == 3
        assert value == pytest.approx(
            kalman_filter(surface.family.at(u), surface.data.values).log_evidence, rel=1e-12
        )
        assert value == pytest.approx(surface.at(u[:, None])[0], rel=1e-12)
        assert gradient == pytest.approx(slopes_by_extrapolation(surface, u), rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("name", ["autoregression", "factor", "level"])
def test_one_further_model_serves_all_the_parameters_of_a_stationary_one(name):
    assert not SURFACES[name]()._pattern.groups.any()


@pytest.mark.parametrize("model, a", [(Kinked(), 1.2), (Kinked(initial_cov=1e24), 0.8)])
def test_a_wrong_grouping_or_a_hopelessly_vague_start_does_not_spoil_it(model, a):
    surface = likelihood(own(model), KINKED)
    u = np.array([a, 1.3, 0.1, 0.2])
    _, gradient = surface.value_and_gradient(u, np.full(4, 1e-5))
    assert gradient == pytest.approx(slopes_by_extrapolation(surface, u), rel=1e-5, abs=1e-5)


def test_a_refused_side_is_left_out_and_a_refused_point_has_no_gradient():
    surface = likelihood(own(Kinked()), KINKED)
    steps = np.full(4, 1e-6)
    _, at_the_wall = surface.value_and_gradient(np.array([0.5, 3, 0, 0]), steps)
    _, inside = surface.value_and_gradient(np.array([0.5, 3 - 2e-6, 0, 0]), steps)
    assert at_the_wall == pytest.approx(inside, abs=1e-4)
    value, gradient = surface.value_and_gradient(np.array([0.5, 4, 0, 0]), steps)
    assert value == -np.inf and np.isnan(gradient).all()


@dataclass
class Direct:
    """Its keys are its covariances."""

    initial_cov: list = field(default_factory=lambda: np.eye(2).tolist())
    transition_cov: list = field(default_factory=lambda: np.eye(2).tolist())
    observation_cov: list = field(default_factory=lambda: np.eye(2).tolist())
    spare: list = field(default_factory=lambda: np.eye(2).tolist())
    lopsided: float = 0.0

    covariances = ("spare",)
    initial_mean = np.zeros(2)
    transition_matrix = 0.5
    observation_matrix = 1.0

    def __post_init__(self):
        self.transition_cov = np.array(self.transition_cov) + np.diag([self.lopsided], 1)


def test_bare_matrices_refuse_what_the_whole_model_refuses():
    keys = ["initial_cov", "transition_cov", "observation_cov", "spare"]
    surface = likelihood(own(Direct()), dict.fromkeys([*keys, "lopsided"], NORMAL))
    start = surface.family.start
    rng = np.random.default_rng(0)
    points = np.repeat(start[:, None], 300, axis=1)
    for u in points.T:
        u[rng.integers(len(u), size=2)] = rng.choice([-1, -1e-6, 0, 0.3, 1, 1 + 1e-6, 2], 2)
    with np.errstate(all="ignore"):
        whole = ExactLikelihood(surface.family, surface.sampler, surface.data, surface.context).at(points)
        assert surface.at(points) == pytest.approx(whole, rel=1e-8)
    assert 50 < np.isfinite(whole).sum() < 250


def test_a_settled_filter_gives_the_evidence_of_the_whole_one(monkeypatch):
    settled = []
    finish = kalman._filter_settled
    monkeypatch.setattr(kalman, "_filter_settled", lambda *given: settled.append(finish(*given)))
    rng = np.random.default_rng(0)
    for _ in range(100):
        model, y = random_model(rng, rng.choice([0, 1, 1e16]))
        for name in ("transition_matrix", "transition_root", "observation_matrix", "observation_cov"):
            setattr(model, name, stacked(getattr(model, name))[0])
        model.transition_offset = rng.standard_normal((300, len(model.initial_mean)))
        model.observation_offset = rng.standard_normal((300, y.shape[1]))
        y = rng.standard_normal((300, y.shape[1]))
        y[rng.integers(300, size=rng.integers(3)), 0] = np.nan
        assert kalman_log_evidence(model, y) == pytest.approx(kalman_filter(model, y).log_evidence, rel=1e-10)
    assert len(settled) > 50


def test_a_rebuilt_model_is_checked_and_shares_no_matrix():
    model = likelihood(own(Kinked()), KINKED).family.model
    model.rebuilt({}).transition_cov[:] = 7
    assert model.rebuilt({}).transition_cov == 1
    for _ in range(2):
        with pytest.raises(PisError, match="not positive semi-definite"):
            model.rebuilt({"variances": [-1, 1]})
    with pytest.raises(PisError, match="transition_matrix holds NaN"):
        model.rebuilt({"a": np.nan})


def test_a_run_says_that_it_learns_a_common_factor_and_its_advice_works():
    def run(priors):
        model = named("linear_gaussian", Q=[1, 2], steps=10, priors={"A": None, "R": None} | priors)
        results = pis.run(model, named("mle", starts=1), plots=False)
        return " ".join(results.info["notes"]), list(results.table("parameters")["parameter"])

    notes, names = run({"Q": POSITIVE})
    assert names == ["Q_scale"] and "one common factor" in notes
    assert "model.priors.Q=null and give priors to Q_0, Q_1" in notes
    notes, names = run({"Q": None, "Q_0": POSITIVE, "Q_1": POSITIVE})
    assert len(names) == 2 and "common factor" not in notes


def test_a_race_that_is_run_alone_changes_only_its_rows():
    stored = "| Work | ms |\n| --- | --- |\n| a | 1 |\n| a | 2 |\n| other data | 3 |\n| c | 4 |\n\nMedians.\n"
    rows = updated(stored, [["Work", "ms"], ["a", "5"], ["b", "6"]], ["a", "b", "c"])
    assert rows == [["Work", "ms"], ["a", "5"], ["b", "6"], ["other data", "3"], ["c", "4"]]
    fresh = [["Work", "ms"], ["a", "5"]]
    elsewhere = updated_footer(stored, fresh, "Elsewhere.\n")
    assert elsewhere == 'Medians.\nFor "a": Elsewhere.\n'
    assert updated_footer(elsewhere, fresh, "Medians.\n") == "Medians.\n"
