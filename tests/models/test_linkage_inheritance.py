"""Peeling, drawn meioses and LOD curves, against sums over every way in which genes can descend."""

import itertools
from pathlib import Path

import numpy as np
import pytest

from pis.core.errors import PisError
from pis.core.types import FinalParticles
from pis.data.settings import DataSettings
from pis.machine.jit import interpreted
from pis.models.linkage import exact, loci, meioses, peeling, simulation
from pis.models.linkage.families import connected_pedigrees
from pis.models.linkage.locus_pass import _log_mean_and_shares
from tests.helpers import assert_mean, make_model
from tests.stand_ins import BAND, estimate_of

# The father's phase follows from his parents, and only his meioses show in the children.
KNOWN_PHASE = [
    "A gf 0 0 1 2 1 1",
    "A gm 0 0 2 1 2 2",
    "A dad gf gm 1 2 1 2",
    "A mum 0 0 2 1 2 2",
    "A ann dad mum 2 2 1 2",
    "A bob dad mum 1 1 2 2",
    "A cat dad mum 2 2 2 2",  # the one recombinant
]
DOMINANT = {"penetrances": [0, 1, 1], "disease_frequency": 1e-9}
PARENTS = {"dad": ("gf", "gm"), "ann": ("dad", "mum"), "bob": ("dad", "mum")}
PEOPLE = ["gf", "gm", "mum", *PARENTS]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def problem_of(lines, markers="m 0 0.3 0.7", **keys):
    Path("a.ped").write_text("\n".join(lines))
    Path("a.map").write_text(markers)
    model = make_model("linkage", **{"map": "a.map", "lod_points": 1} | keys)
    return model.given(model.read(DataSettings(path="a.ped")))


def haldane(distance):
    return (1 - np.exp(-2 * np.abs(distance) / 100)) / 2


def known_phase_lod(distance):
    rate = haldane(distance)
    return np.log10(rate * (1 - rate) ** 2 / 0.5**3)


def three_generations(root):
    """Their pedigree, peeled towards the root, and each one's place in it."""
    names = sorted(PEOPLE, key=lambda name: name != root)
    values = np.zeros((len(names), 6))
    for child, parents in PARENTS.items():
        values[names.index(child), 2:4] = [names.index(parent) + 1 for parent in parents]
    [(rows, plan)] = connected_pedigrees(values, names)
    return plan, {names[row]: place for place, row in enumerate(rows)}


def every_descent(place, evidence, ones):
    """The mass, the meioses and who is homozygous, for each choice of founders' alleles and meioses."""
    choices = np.array(list(itertools.product((0, 1), repeat=2 * len(PEOPLE)))).reshape(-1, len(PEOPLE), 2)
    genes = choices.copy()
    flips = np.zeros(choices.shape)
    mass = np.ones(len(choices))
    for child, parents in PARENTS.items():
        for side, parent in enumerate(parents):
            flip = choices[:, place[child], side]
            chance = ones[2 * place[child] + side]
            flips[:, place[child], side] = flip
            genes[:, place[child], side] = genes[np.arange(len(genes)), place[parent], flip]
            mass *= np.where(flip, chance, 1 - chance)
    mass *= evidence[np.arange(len(PEOPLE)), genes[..., 0], genes[..., 1]].prod(axis=1)
    return mass, flips.reshape(len(flips), -1), genes[..., 0] == genes[..., 1]


@pytest.mark.parametrize("root", PEOPLE)
def test_peeling_towards_anyone_sums_over_every_descent(root, rng):
    plan, place = three_generations(root)
    evidence = rng.random((6, 2, 2))
    evidence[place["bob"], 0] = 0
    evidence[place["gm"], 1, 0] = 0
    ones = rng.random((2, 12))[[0, 0, 1]]
    scores = peeling.peel(plan, evidence, ones, np.empty((0, 0)))[0]
    expected = [every_descent(place, evidence, row)[0].sum() for row in ones]
    np.testing.assert_allclose(np.exp(scores), expected)


@pytest.mark.parametrize("root", PEOPLE)
def test_meioses_and_homozygotes_are_drawn_from_their_posterior(root, rng):
    plan, place = three_generations(root)
    evidence = 0.05 + rng.random((6, 2, 2)) ** 2
    ones = rng.uniform(0.15, 0.85, 12)
    _, *drawn = peeling.peel(plan, evidence, np.tile(ones, (6000, 1)), rng.random((6000, 11)))
    drawn = np.hstack(drawn)
    mass, *outcomes = every_descent(place, evidence, ones)
    outcomes = np.hstack(outcomes)
    # Each pair of events. Of about 500 in all, none should lie five standard errors out.
    chances = (outcomes.T * mass) @ outcomes / mass.sum()
    errors = np.sqrt(chances * (1 - chances) / len(drawn))
    assert (np.abs(drawn.T @ drawn / len(drawn) - chances) <= 5 * errors).all()


@pytest.mark.parametrize(("uniform", "index"), [(0, 1), (0.24, 1), (0.25, 3), (0.99, 3), (1, 3)])
def test_an_index_without_mass_is_never_picked(uniform, index):
    assert interpreted(peeling._pick)(np.array([0, 0.5, 0, 1.5, 0]), uniform) == index


@pytest.mark.parametrize(
    ("signs", "left", "right"),
    [
        ([0, 0, 0, 0], (0, 1), (0, 1)),
        ([1, -1, 0, 0], (-1, 10), (0, 1)),
        ([1, 0, 0, -1], (1, 30), (-1, 45)),
        ([-1, 1, 1, -1], (1, 10), (1, 15)),
    ],
)
def test_a_meiosis_is_a_markov_chain_between_the_nearest_loci_that_keep_it(signs, left, right):
    places = np.array([0, 20, 45, 75.0])
    if_one = [0.5 + sign * (0.5 - haldane(distance)) for sign, distance in (left, right)]
    expected = np.prod(if_one) / (np.prod(if_one) + np.prod(np.subtract(1, if_one)))
    for order in ([0, 1, 2, 3], [2, 1, 3, 0]):
        kept = np.array(signs, float)[order, None, None] * np.outer([1, -1], [1, 0])
        chances = interpreted(meioses.chances_at)(30.0, places[order], kept)
        np.testing.assert_allclose(chances, [[expected, 1 - expected], [0.5, 0.5]])


@pytest.mark.parametrize("first", [0, 3, 6])
def test_the_exact_lod_of_a_known_phase_counts_its_recombinants(first):
    problem = problem_of(KNOWN_PHASE[first:] + KNOWN_PHASE[:first], **DOMINANT)
    estimate = exact.exact_linkage(problem.pedigrees, np.array([-5, 30.0]))
    np.testing.assert_allclose(estimate.mean, [known_phase_lod([5, 30])], rtol=1e-6)
    assert estimate.sd.tolist() == [[0, 0]]
    # Three homozygous founders, and a half for each child.
    assert np.exp(estimate.log_evidence) == pytest.approx(0.3**2 * 0.7**4 / 8)


def test_exact_lods_and_evidences_add_over_families():
    twice = KNOWN_PHASE + [line.replace("A", "B") for line in KNOWN_PHASE]
    problem = problem_of(twice, **DOMINANT)
    yardstick = problem.yardstick(problem.data, None)
    assert yardstick.label == "exact enumeration"
    np.testing.assert_allclose(yardstick.exact.mean, [2 * known_phase_lod([5, 5])], rtol=1e-6)
    assert np.exp(yardstick.exact.log_evidence / 2) == pytest.approx(0.3**2 * 0.7**4 / 8)


def test_a_recombinant_rules_out_the_markers_own_place():
    problem = problem_of(KNOWN_PHASE, penetrances=[0, 1, 1])
    assert exact.exact_linkage(problem.pedigrees, np.zeros(1)).mean.item() == -np.inf


def test_the_chain_along_the_chromosome_takes_loci_in_any_order():
    fits = [np.array([1.0, 2]), np.array([3.0, 0.5]), np.array([0.25, 4])]

    def step(distance):
        return np.where(np.eye(2), 1 - haldane(distance), haldane(distance))

    expected = ((fits[1] / 2) @ step(10) * fits[2]) @ step(25) @ fits[0]
    assert exact._log_likelihood(np.array([40.0, 5, 15]), fits) == pytest.approx(np.log(expected))


@pytest.mark.parametrize(("children", "label"), [(6, "exact enumeration"), (7, "")])
def test_enumeration_goes_up_to_twelve_meioses_in_the_largest_family(children, label):
    lines = ["A dad 0 0 1 2 1 2", "A mum 0 0 2 1 2 2", "B alone 0 0 1 1 1 1"]
    problem = problem_of(lines + [f"A {child + 1} dad mum 1 2 1 2" for child in range(children)])
    yardstick = problem.yardstick(problem.data, None)
    assert yardstick.label == label
    assert (yardstick.exact is None) == (not label)


@pytest.mark.parametrize(
    ("alleles", "chance"),
    [("1 2", 2 * 0.2 * 0.3), ("2 2", 0.3**2), ("0 1", 1 - 0.8**2), ("3 0", 1 - 0.5**2), ("0 0", 1)],
)
def test_a_founders_genotype_has_hardy_and_weinbergs_chance(alleles, chance):
    [pedigree] = problem_of([f"A one 0 0 1 0 {alleles}"], "m 0 0.2 0.3 0.5").pedigrees
    assert np.exp(pedigree.single_locus) == pytest.approx([chance, 1])


def test_frequencies_that_the_map_lacks_are_counted_over_all_families():
    problem = problem_of(["A 1 0 0 1 0 1 7", "B 1 0 0 1 0 7 7", "C 1 0 0 1 0 0 0"], "m 0")
    chances = [np.exp(pedigree.single_locus[0]) for pedigree in problem.pedigrees]
    assert chances == pytest.approx([2 * 0.25 * 0.75, 0.75**2, 1])
    assert [pedigree.evidence[0].shape[1] for pedigree in problem.pedigrees] == [2, 2, 1]


def test_a_founder_is_affected_at_the_diseases_prevalence():
    keys = {"penetrances": [0.1, 0.4, 0.9], "disease_frequency": 0.2}
    problem = problem_of(["A ill 0 0 1 2 0 0", "A well 0 0 1 1 0 0"], **keys)
    prevalence = 0.64 * 0.1 + 0.32 * 0.4 + 0.04 * 0.9
    chances = [np.exp(pedigree.single_locus[1]) for pedigree in problem.pedigrees]
    assert chances == pytest.approx([prevalence, 1 - prevalence])


def test_a_marker_may_have_thirty_alleles():
    alleles = np.arange(32).reshape(-1, 2)
    assert len(loci._frequencies(alleles % 31, None, "m", [])) == 30
    with pytest.raises(PisError, match="Marker m has 31 alleles"):
        loci._frequencies(alleles, None, "m", [])


def test_an_allele_of_frequency_zero_is_traced_to_its_first_carrier():
    with pytest.raises(PisError, match="Person b has allele 2 of marker m"):
        problem_of(["A a 0 0 1 0 1 1", "A b 0 0 1 0 1 2", "A c 0 0 1 0 2 2"], "m 0 1 0")


@pytest.mark.parametrize(("children", "end"), [(4, ""), (5, "; and 1 more")])
def test_four_mendelian_errors_are_named_and_the_rest_counted(children, end):
    lines = ["A dad 0 0 1 0 1 1", "A mum 0 0 2 0 0 0", "A sound dad mum 1 0 1 2"]
    with pytest.raises(PisError) as error:
        problem_of(lines + [f"A c{child} dad mum 1 0 2 2" for child in range(children)])
    named = "; ".join(f"person c{child} at marker m" for child in range(4))
    assert str(error.value).startswith(f"Mendelian error: {named}{end}.\n")


def test_affections_that_the_penetrances_rule_out_are_blamed_on_the_last_one_listed():
    lines = ["A kid dad mum 1 2 0 0", "A mum 0 0 2 1 0 0", "A dad 0 0 1 1 0 0"]
    with pytest.raises(PisError, match="error: person dad at the affection status"):
        problem_of(lines, **DOMINANT)


def test_a_marriage_of_siblings_is_a_loop():
    with pytest.raises(PisError, match="has a loop"):
        problem_of([*KNOWN_PHASE, "A kid bob ann 1 0 0 0"])


def test_a_locus_keeps_the_meioses_that_its_data_show(rng):
    [pedigree] = problem_of(KNOWN_PHASE).pedigrees
    scores, signs = pedigree.draw(0, np.empty(0), np.empty((0, 14, 5)), rng)
    np.testing.assert_allclose(np.exp(scores), 0.3**2 * 0.7**4 / 8)
    expected = np.zeros((7, 2))
    expected[4:, 0] = [-1, 1, 1]  # only the first child has the grandfather's allele
    np.testing.assert_array_equal(signs, np.tile(expected.reshape(-1, 1), 5))


def test_meioses_are_kept_through_an_untyped_parent(rng):
    lines = ["A gf 0 0 1 0 1 3", "A gm 0 0 2 0 2 2", "A dad gf gm 1 0 0 0", *KNOWN_PHASE[3:5]]
    [pedigree] = problem_of(lines, "m 0 0.3 0.3 0.4").pedigrees
    _, signs = pedigree.draw(0, np.empty(0), np.empty((0, 10, 20)), rng)
    assert (np.abs(signs).T == [0, 0, 0, 0, 1, 0, 0, 0, 1, 0]).all()


def imputed(locus_pass, count, rng):
    """One pass without resampling."""
    state = locus_pass.start_particles(count, rng)
    log_weights = np.zeros(count)
    for t, y in enumerate(locus_pass.sequence(), 1):
        foreseen = locus_pass.foresee(t, y, state)
        scores = locus_pass.advance_particles(y, state, t, rng)
        np.testing.assert_allclose(foreseen, scores)
        log_weights += scores
    weights = np.exp(log_weights)
    estimate = estimate_of(0, log_evidence=np.log(weights.mean()))
    locus_pass.finish(FinalParticles(state, weights / weights.sum(), BAND, rng), estimate)
    return estimate


@pytest.mark.parametrize("order", ["map", ["disease"], ["m", "disease"]])
def test_imputation_is_exact_where_every_meiosis_that_matters_is_known(order, rng):
    twice = KNOWN_PHASE + [line.replace("A", "B") for line in KNOWN_PHASE]
    problem = problem_of(twice, order=order, spacing=40, lod_points=2, **DOMINANT)
    estimate = problem.combine([imputed(part, 8, rng) for part in problem.independent_parts()])
    np.testing.assert_allclose(estimate.mean, [2 * known_phase_lod([30, 10, 10, 30])], rtol=1e-6)
    np.testing.assert_allclose(estimate.sd, 0, atol=1e-7)
    assert estimate.metrics["ess"] == pytest.approx(8)
    assert np.exp(estimate.log_evidence / 2) == pytest.approx(0.3**2 * 0.7**4 / 8)


def test_imputation_over_two_markers_lies_within_its_errors_of_the_exact_curve(rng):
    second = ["0 0", "0 0", "1 2", "1 2", "1 2", "1 1", "1 2"]
    lines = [f"{line} {alleles}" for line, alleles in zip(KNOWN_PHASE, second, strict=True)]
    problem = problem_of(lines, "m 0 0.3 0.7\nn 20 0.5 0.5", order=["n"])
    estimate = problem.combine([imputed(part, 1000, rng) for part in problem.independent_parts()])
    gaps = estimate.mean - problem.yardstick(problem.data, rng).exact.mean
    assert (np.abs(gaps) < 4 * estimate.sd).all()
    assert estimate.sd.max() < 0.03


def test_a_particles_memory_allows_for_the_copies_of_its_signs(rng):
    [locus_pass] = problem_of(KNOWN_PHASE, order=["disease"]).disease_passes
    assert 2 <= locus_pass.floats_a_particle / locus_pass.start_particles(1, rng).size <= 3


def test_a_pedigree_with_the_fewest_effective_particles_speaks_for_all(rng):
    problem = problem_of(["A 1 0 0 1 0 1 2", "B 1 0 0 1 0 1 2"])
    parts = [imputed(part, 4, rng) for part in problem.independent_parts()]
    parts[1].metrics["ess"] = 1.5
    assert problem.combine(parts).metrics["ess"] == 1.5


def test_particles_of_one_origin_share_their_weight_and_impossible_ones_have_none():
    log_mean, shares = _log_mean_and_shares(
        np.array([0, np.log(3), np.log(4), -np.inf]), np.array([1, 1, 2, 0])
    )
    assert (log_mean, *shares) == pytest.approx((np.log(2), 0, 0.5, 0.5, 0))
    log_mean, shares = _log_mean_and_shares(np.full(2, -np.inf), np.arange(2))
    assert log_mean == -np.inf
    assert np.isnan(shares).all()


@pytest.mark.parametrize(
    ("order", "passes"),
    [
        ("map", [[1, 3, 0, 2]]),
        ("most_informative_first", [[2, 0, 3, 1]]),
        (["a"], [[0, 3, 2, 1]]),
        (["b", "c"], [[1, 2, 3, 0]]),
        (["disease", "b"], [[1, 0, 2, 3], [4, 1, 0, 2, 3]]),
    ],
)
def test_loci_follow_outwards_from_the_first_one_chosen(order, passes):
    markers = "a 30 0.5 0.5\nb 5 0.5 0.5\nc 44 0.1 0.9\nd 20 0.5 0.5"
    problem = problem_of(["A 1 0 0 1 0" + " 1" * 8], markers, order=order, disease_position=36)
    parts = problem.independent_parts()
    assert [part.loci for part in parts] == passes
    assert [part.places.tolist() for part in parts] == [[0, 12.5, 25, 37, 49], [37]][: len(passes)]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"order": ["m9"]}, "model.order has m9"),
        ({"order": ["m1", "m2", "m1"]}, "model.order has m1"),
        ({"disease_position": 10}, "is on a marker"),
        ({"disease_frequency": 0}, "disease_frequency"),
        ({"disease_frequency": 1}, "disease_frequency"),
        ({"sibships": []}, "sibships"),
        ({"sibships": [[]]}, "sibships"),
    ],
)
def test_bad_linkage_keys_are_refused(keys, words):
    with pytest.raises(PisError, match=words):
        make_model("linkage", **keys)


def test_built_in_markers_have_six_to_eight_equally_frequent_alleles():
    laws = make_model("linkage", markers=4, sibships=[[1]]).marker_map.frequencies
    assert [law.tolist() for law in laws] == [[1 / count] * count for count in (6, 7, 8, 6)]


def test_a_simulation_needs_every_markers_frequencies(rng):
    Path("a.map").write_text("a 0 0.5 0.5\nb 10")
    with pytest.raises(PisError, match="give each marker's allele frequencies"):
        make_model("linkage", map="a.map").simulate(rng)


def test_the_first_born_of_each_sibship_marry_before_the_second_born():
    people = simulation._grow([[2], [1, 3], [1, 1, 1]])
    # The sibships of the second generation are 6 and 8 to 10; spouses come before their children.
    assert [person[:2] for person in people[10:]] == [(0, 0), (6, 11), (0, 0), (8, 13), (0, 0), (15, 9)]
    assert [person.generation for person in people] == [0, 0, 1, 1, 1, 2, 1, 2, 2, 2, 2, 3, 2, 3, 2, 3]


def test_simulated_children_fall_ill_by_their_copies_and_inherit_the_nearest_marker_with_them(rng):
    Path("a.map").write_text("near 0" + " 0.001" * 1000 + "\nfixed 50 0 0 1")
    keys = {"penetrances": [0.1, 0.7, 1], "disease_frequency": 1e-9, "disease_position": 1e-6}
    model = make_model("linkage", map="a.map", sibships=[[400]], untyped_generations=0, **keys)
    data = model.simulate(rng)
    children = data.values[2:]
    assert data.values[:, :2].tolist() == [[1, number] for number in range(1, 403)]
    assert (children[:, 8:] == 3).all()
    has_first = (children[:, 6:8] == data.values[0, 6]).any(axis=1)
    groups = sorted((children[rows, 5] == 2 for rows in (has_first, ~has_first)), key=np.mean)
    assert_mean(groups[0], 0.1)
    assert_mean(groups[1], 0.7)
