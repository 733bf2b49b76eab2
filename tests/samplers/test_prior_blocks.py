"""Which parts of a parameter a prior covers, where they start, and what a family makes of the model's refusals."""

import numpy as np
import pytest
from scipy import special, stats

from pis.contract.faults import CodeError, DomainError
from pis.core.errors import ModelError, NumericalError, PisError
from pis.samplers.learning import blocks
from pis.samplers.learning.entries import Entries, split_name
from pis.samplers.learning.family import Family, is_fault
from pis.samplers.learning.priors import Prior, checked_spec, parse_prior
from tests.stand_ins import Keys, family_of

NORMAL = ["normal", 0, 1]
POSITIVE = ["gamma", 2, 1]
UNIT = ["uniform", 0, 1]
COV = [[4.0, 1.0], [1.0, 2.0]]
ROWS = [[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]]


def with_shares(values):
    return Keys(values, holds_shares=lambda _: True)


def at_start(family):
    return family.at(family.start).values


# Blocks


@pytest.mark.parametrize(
    ("entry", "image"), [((), ()), ((3,), (3,)), ((1, 2), (2, 1)), ((5, 1, 2), (5, 2, 1))]
)
def test_a_mirror_image_exchanges_the_last_two_places(entry, image):
    assert blocks.mirrored(entry) == image


@pytest.mark.parametrize(
    ("value", "name", "spec", "names", "start"),
    [
        (3.0, "A", POSITIVE, ["A"], [3]),
        ([3.0, 4], "A", POSITIVE, ["A_scale"], [1]),
        ([3.0, 4], "A", NORMAL, ["A_0", "A_1"], [3, 4]),
        ([0.3, 0.7], "A", UNIT, ["A_0", "A_1"], [0.3, 0.7]),
        ([3.0, 4], "A_1", POSITIVE, ["A_1"], [4]),
        ([[1.0, 2], [3, 4]], "A", POSITIVE, ["A_scale"], [1]),
        ([[1.0, 2], [3, 4]], "A", NORMAL, ["A_0_0", "A_0_1", "A_1_0", "A_1_1"], [1, 2, 3, 4]),
        ([[1.0, 2], [3, 4]], "A_1_0", POSITIVE, ["A_1_0"], [3]),
        ([[1.0, 2], [3, 4]], "A_1", POSITIVE, ["A_1"], [4]),
    ],
)
def test_a_prior_covers_a_number_a_factor_an_entry_or_each_entry(value, name, spec, names, start):
    family = Family(Keys({"A": value}), {name: spec})
    assert family.names == names
    assert len(family.start) == len(start)
    np.testing.assert_allclose(family.values(family.start), start)
    np.testing.assert_allclose(at_start(family)["A"], value)


def test_one_place_in_a_matrix_is_on_its_diagonal():
    family = Family(Keys({"A": [[1.0, 2], [3, 4]]}), {"A_1": NORMAL})
    assert family.changes([9.0]) == {"A": [[1, 2], [3, 9]]}


@pytest.mark.parametrize(
    ("value", "name", "spec", "names", "coordinates"),
    [
        ([0.25, 0.75], "P", UNIT, ["P_0", "P_1"], 1),
        ([0.25, 0.75], "P_1", UNIT, ["P_1"], 1),
        ([0.25, 0.75], "P", ["uniform", 0, 2], ["P_0", "P_1"], 2),
        (ROWS, "P_1", UNIT, ["P_1_0", "P_1_1", "P_1_2"], 2),
        (ROWS, "P_1", ["dirichlet", 2], ["P_1_0", "P_1_1", "P_1_2"], 2),
        (ROWS, "P_1_2", UNIT, ["P_1_2"], 1),
    ],
)
def test_a_whole_row_of_probabilities_has_one_coordinate_fewer(value, name, spec, names, coordinates):
    family = Family(with_shares({"P": value}), {name: spec})
    assert family.names == names
    assert len(family.start) == coordinates
    np.testing.assert_allclose(at_start(family)["P"], value)


def test_a_row_that_ends_in_zeros_starts_just_inside_the_simplex():
    family = Family(with_shares({"P": [1.0, 0, 0]}), {"P": UNIT})
    shares = family.values(family.start)
    assert (shares > 0).all()
    np.testing.assert_allclose(shares, [1, 0, 0], atol=2e-4)


@pytest.mark.parametrize(
    ("value", "name", "spec", "weights"),
    [
        ([0.2, 0.3, 0.5], "P", ["dirichlet", 2, 5], [2, 2, 2]),
        (ROWS, "P_0", ["dirichlet", 2, 5], [5, 2, 2]),
        (ROWS, "P_1", ["beta", 7, 3], [1.5, 7, 1.5]),
        (ROWS, "P_1", UNIT, [1, 1, 1]),
    ],
)
def test_a_rows_density_is_dirichlets(value, name, spec, weights):
    family = Family(with_shares({"P": value}), {name: spec})
    u = np.array([0.4, -1.1])
    _, log_jacobian = np.linalg.slogdet(family.slopes(u)[:2])
    expected = stats.dirichlet(weights).logpdf(family.values(u))
    assert family.log_prior(u) - log_jacobian == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("value", [1.0, [1.0], [0.5, 0.6], [[0.5, 0.5], [0.5, 0.4]], [[[0.5, 0.5]]]])
def test_a_dirichlet_prior_needs_rows_that_add_up_to_one(value):
    with pytest.raises(PisError, match=r"needs rows of model\.P that add up to 1"):
        Family(Keys({"P": value}), {"P": ["dirichlet", 1]})


@pytest.mark.parametrize("law", blocks.COVARIANCE_FAMILIES)
@pytest.mark.parametrize(("value", "name"), [(2.0, "S"), ([1.0, 2], "S"), (ROWS, "S"), (COV, "S_0_1")])
def test_a_covariances_prior_needs_a_whole_square_matrix(law, value, name):
    with pytest.raises(PisError, match=f"{law} needs a whole covariance matrix"):
        Family(Keys({"S": value}), {name: [law, 3, 1]})


@pytest.mark.parametrize("size", [2, 3])
def test_an_inverse_wisharts_density_is_scipys(size):
    family = Family(Keys({"S": np.eye(size).tolist()}), {"S": ["inverse_wishart", 5, 3]})
    u = np.random.default_rng(0).normal(size=len(family.start))
    _, log_jacobian = np.linalg.slogdet(family.slopes(u))
    expected = stats.invwishart(5, 3 * np.eye(size)).logpdf(family.at(u).values["S"])
    assert family.log_prior(u) - log_jacobian == pytest.approx(expected, abs=1e-5)


def test_lkjs_density_is_a_power_of_the_correlations_determinant():
    size = 4
    family = Family(Keys({"S": np.eye(size).tolist()}), {"S": ["lkj", 2.5, 3]})
    constants = []
    for u in np.random.default_rng(0).normal(0, 0.5, (3, 10)):
        cov = np.array(family.at(u).values["S"])
        sds = np.sqrt(np.diag(cov))
        density = (
            1.5 * np.linalg.slogdet(cov / np.outer(sds, sds))[1] + stats.halfnorm.logpdf(sds, 0, 3).sum()
        )
        density -= size * np.log(sds).sum()  # from sds and correlations to covariances
        constants.append(family.log_prior(u) - np.linalg.slogdet(family.slopes(u))[1] - density)
    assert np.ptp(constants) < 1e-5


@pytest.mark.parametrize("law", blocks.COVARIANCE_FAMILIES)
def test_a_singular_covariance_starts_near_itself_and_definite(law):
    singular = [[4.0, 6], [6, 9]]
    family = Family(Keys({"S": singular}), {"S": [law, 3, 1]})
    start = at_start(family)["S"]
    np.testing.assert_allclose(start, singular, rtol=1.1e-3)
    assert np.linalg.eigvalsh(start)[0] > 1e-3


def test_an_inverse_wishart_has_values_where_its_numbers_underflow():
    block = blocks.inverse_wishart("S", np.eye(2), 3, 1)
    assert np.isfinite(block.values(np.array([0.0, np.inf, 0]))).all()


# Entries


@pytest.mark.parametrize(
    ("name", "key", "entry"),
    [("A", "A", ()), ("A_10_2", "A", (10, 2)), ("A_1", "A_1", ()), ("A_1_0", "A_1", (0,))],
)
def test_a_name_belongs_to_the_longest_key_that_it_extends(name, key, entry):
    assert split_name(name, ["A", "A_1"]) == (key, entry)


@pytest.mark.parametrize("name", ["B", "A_x", "A1", "A_"])
def test_a_name_that_extends_no_key_is_refused(name):
    with pytest.raises(PisError, match="no such parameter"):
        split_name(name, ["A"])


@pytest.mark.parametrize("value", [True, "two", {"b": 1}])
def test_only_a_number_can_be_learnt(value):
    with pytest.raises(PisError, match=r"needs a number in model\.a"):
        Entries(Keys({"a": value}), {"a": NORMAL}, ())


@pytest.mark.parametrize("name", ["P_2", "P_2_0", "P_0_3", "P_0_0_0"])
def test_an_entry_beyond_the_shape_is_refused(name):
    with pytest.raises(PisError, match=r"Its shape is \(2, 3\)"):
        Entries(Keys({"P": ROWS}), {name: NORMAL}, ())


@pytest.mark.parametrize(
    ("specs", "base"),
    [
        ({"Q": POSITIVE}, 2),
        ({"Q_0_1": NORMAL}, [[2, 0], [0, 2]]),
        ({"Q": ["lkj", 1, 1]}, [[2, 0], [0, 2]]),
        ({"Q_0_1": NORMAL, "Q": POSITIVE}, [[2, 0], [0, 2]]),
    ],
)
def test_a_brief_matrix_is_written_out_only_for_a_prior_that_needs_it(specs, base):
    model = Keys({"Q": 2.0}, in_full=lambda _: 2 * np.eye(2))
    assert Entries(model, specs, ()).base["Q"].tolist() == base


def test_a_diagonals_entry_leaves_it_a_diagonal():
    model = Keys({"Q": [2.0, 3]}, in_full=lambda _: np.diag([2.0, 3]))
    assert Family(model, {"Q_1": POSITIVE}).changes([7.0]) == {"Q": [2, 7]}


def test_covariances_are_named_by_the_model_the_caller_or_the_prior_and_hold_no_shares():
    model = with_shares(dict.fromkeys(["Q", "R", "named", "drawn", "P"], COV) | {"p": 0.5})
    specs = dict.fromkeys(["Q", "named", "P", "p"], NORMAL) | {"drawn": ["lkj", 1, 1]}
    entries = Entries(model, specs, ["named"])
    assert entries.covariances == {"Q", "named", "drawn"}
    assert entries.shares == {"P"}


@pytest.mark.parametrize(
    ("specs", "words"),
    [
        ({"Q": ["lkj", 1, 1], "Q_0_0": POSITIVE}, "so Q_0_0 can have no prior of its own"),
        ({"Q_0_1": NORMAL, "Q_1_0": NORMAL}, "its mirror image are one number"),
    ],
)
def test_two_priors_on_one_entry_of_a_covariance_are_refused(specs, words):
    with pytest.raises(PisError, match=words):
        Entries(Keys({"Q": COV}), specs, ())


@pytest.mark.parametrize(
    ("specs", "names"),
    [
        ({"A_0_1": NORMAL, "A_1_0": NORMAL}, ["A_0_1", "A_1_0"]),
        ({"Q_0_0": POSITIVE, "Q_1_0": NORMAL}, ["Q_0_0", "Q_1_0"]),
        ({"Q": NORMAL}, ["Q_0_0", "Q_0_1", "Q_1_1"]),
        ({"Q_1_0": UNIT, "Q": NORMAL}, ["Q_0_0", "Q_1_1", "Q_1_0"]),
        ({"Q_0_1": UNIT, "Q": POSITIVE}, ["Q_scale", "Q_0_1"]),
        ({"Q_0_1": NORMAL, "A_0_1": NORMAL}, ["Q_0_1", "A_0_1"]),
        ({"A_0_1": UNIT, "A": NORMAL}, ["A_0_0", "A_1_0", "A_1_1", "A_0_1"]),
    ],
)
def test_an_entrys_prior_replaces_the_whole_keys_there_and_at_a_covariances_mirror_image(specs, names):
    assert Family(Keys({"A": COV, "Q": COV}), specs).names == names


def test_an_entry_with_its_own_prior_escapes_the_factor_and_the_configured_value_stays():
    family = Family(Keys({"Q": COV}), {"Q_0_1": NORMAL, "Q": POSITIVE})
    for _ in range(2):
        assert family.changes([3.0, -1]) == {"Q": [[12, -1], [-1, 6]]}


def test_the_free_shares_of_a_row_keep_their_ratio_however_small_they_are():
    family = Family(with_shares({"P": [0.999996, 0, 1e-6, 3e-6]}), {"P_0": UNIT, "P_1": UNIT})
    np.testing.assert_allclose(family.changes([0.5, 0.1])["P"], [0.5, 0.1, 0.1, 0.3], rtol=1e-6)


# Families


def test_a_model_without_priors_is_told_how_to_give_one():
    with pytest.raises(PisError, match="No parameter has a prior") as caught:
        Family(Keys({"a": 1.0}), {})
    assert "tempered" not in str(caught.value)


def test_a_static_model_without_priors_is_pointed_to_its_own_sampler(monkeypatch):
    monkeypatch.setattr("pis.samplers.learning.family.offers", lambda *_: True)
    with pytest.raises(PisError, match="use sampler=tempered"):
        Family(Keys({"a": 1.0}), {})


@pytest.mark.parametrize(
    ("value", "words"),
    [([0, 2.0], []), ([[2.0, 0], [0, 3]], ["A_0_0, A_1_1"]), ([0, 1.0, 2, 3], ["A_1, A_2"])],
)
def test_a_common_factor_is_explained_where_it_ties_several_entries(value, words):
    notes = Family(Keys({"A": value, "b": [1.0, 2]}), {"A": POSITIVE, "b": NORMAL}).factor_notes()
    assert [note.split("give priors to ")[1].removesuffix(" and so on.") for note in notes] == words


@pytest.mark.parametrize("size", [0.0, 1e6, -1e13])
def test_slopes_are_right_at_any_size_of_coordinate(size):
    slopes = family_of(a=NORMAL, b=POSITIVE).slopes(np.array([size, 30.0]))
    np.testing.assert_allclose(slopes, np.diag([1, np.exp(30)]), rtol=1e-8)


def test_a_draw_that_rounds_to_an_edge_is_still_a_finite_point_beside_it():
    family = family_of(p=UNIT)
    family.priors = [Prior(0.0, 1.0, None, lambda *_: np.array([0.0, 1.0]))]
    (u,) = family.draw(2, None)
    assert np.isfinite(u).all()
    assert (special.expit([u[0], -u[1]]) < 1e-14).all()


@pytest.mark.parametrize(("variance", "is_singular"), [(1.1e-9, False), (0.9e-9, True)])
def test_one_covariance_with_a_condition_number_over_1e9_makes_a_point_singular(variance, is_singular):
    by_step = [np.eye(2).tolist()] * 2
    model = Keys({"Q": by_step, "R": COV, "P0": [1.0, 0], "A": [[1.0, 1], [1, 1]]})
    family = Family(model, dict.fromkeys(["Q_1_0_0", "R_0_0", "P0_0", "A_0_0"], POSITIVE))
    assert family.is_singular([variance, 4, 1, 1]) == is_singular


@pytest.mark.parametrize(("is_own", "is_refused"), [(True, True), (False, False)])
def test_a_users_covariance_is_checked_before_its_model_is_built(is_own, is_refused):
    family = Family(Keys({"Q": COV}, is_own=is_own), {"Q_0_1": NORMAL})
    assert family.with_values([2.8]) is not None  # the root of 4 times 2 is 2.83
    assert (family.with_values([2.9]) is None) == is_refused


def failing_with(error):
    def rebuilt(_):
        raise error

    return Family(Keys({"a": 1.0}, rebuilt=rebuilt), {"a": NORMAL})


@pytest.mark.parametrize("kind", [PisError, DomainError, ZeroDivisionError, np.linalg.LinAlgError])
def test_a_constructors_refusal_is_returned(kind):
    error = kind("No.")
    assert failing_with(error).built([2.0]) is error


def test_a_constructors_bug_is_raised_with_the_parameters():
    with pytest.raises(CodeError, match=r"No\.\nThe parameters were a=2\.5\."):
        failing_with(CodeError("No.")).built([2.5])


@pytest.mark.parametrize(
    ("kind", "is_named"), [(PisError, True), (ModelError, True), (NumericalError, False)]
)
def test_only_the_models_own_faults_are_given_the_parameters(kind, is_named):
    assert is_fault(kind()) == is_named
    with pytest.raises(kind) as caught, family_of(a=NORMAL).naming([2.0]):
        raise kind("It failed.")
    assert ("a=2" in str(caught.value)) == is_named


# Priors


@pytest.mark.parametrize(
    ("spec", "values"),
    [
        (["uniform", -1, 3], [-1e-30, 0, 1e-30]),
        (["uniform", 0, 3], [1e-30]),
        (["uniform", -3, 0], [-1e-30]),
        (["uniform", -0.5, 0.25], [-0.4, -1e-30, 0.2]),
        (["uniform", -3, 1], [-2, 1e-30, 0.9]),
        (POSITIVE, [1e-250, 1e250]),
    ],
)
def test_a_value_near_zero_keeps_all_its_digits(spec, values):
    prior = parse_prior("p", spec)
    np.testing.assert_allclose(prior.value(prior.free(np.array(values))), values, rtol=1e-12)


def test_a_positive_parameter_never_rounds_to_zero():
    assert 0 < parse_prior("p", POSITIVE).value(np.array(-5000.0)) < 1e-250


@pytest.mark.parametrize(
    ("spec", "share"),
    [
        # Near zero, the share below x is x**shape / gamma(shape + 1), and half of that for this beta law.
        (["gamma", 0.001, 1], np.exp(-1) / special.gamma(1.001)),
        (["beta", 0.001, 0.001], np.exp(-1) / 2),
        (["beta", 0.001, 1], np.exp(-1)),
    ],
)
def test_a_small_shape_has_draws_beyond_the_smallest_float(spec, share):
    (u,) = family_of(p=spec).draw(4000, np.random.default_rng(0))
    assert np.mean(u < -1000) == pytest.approx(share, abs=4 * 0.5 / 4000**0.5)


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("flat_log", ("flat_log", [])),
        (["beta", 1, 2], ("beta", [1, 2])),
        (["beta", 0.5, "2", -3, -1], ("beta", [0.5, 2, -3, -1])),
        (["dirichlet", 1, 2], ("dirichlet", [1, 2])),
    ],
)
def test_a_spec_may_be_a_bare_name_and_may_leave_out_optional_numbers(spec, expected):
    assert checked_spec("p", spec) == expected


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ([], "family, numbers"),
        (["gama", 1, 1], "family, numbers"),
        (["lkj", 0, 1], "lkj, shape > 0, sd > 0"),
        (["dirichlet"], "dirichlet, a > 0, diagonal > 0"),
        (["uniform", 2, 1], "uniform, low, high"),
        (["normal", None, 1], "normal, mean, sd > 0"),
    ],
)
def test_a_bad_spec_is_shown_the_right_form(spec, words):
    with pytest.raises(PisError, match=f"should be .{words}"):
        checked_spec("p", spec)


def test_a_flat_root_prior_gives_each_stretch_of_the_root_its_length():
    u = np.linspace(np.log(2**2), np.log(5**2), 2001)
    density = np.exp(parse_prior("p", "flat_root").log_density(u))
    assert np.trapezoid(density, u) == pytest.approx(3)
    assert parse_prior("p", "flat_log").log_density(u[:2]).tolist() == [0, 0]
