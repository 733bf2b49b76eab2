import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pis.core.errors import PisError
from pis.data.settings import DataSettings
from pis.models.linkage import marker_map
from pis.models.linkage.exact import exact_linkage
from pis.models.linkage.meioses import informative
from pis.models.linkage.pedigree import read_pedigree
from tests.helpers import assert_mean, estimates, make_job, make_model, named, standard_error

# Three generations, with untyped grandparents.
PEDIGREE = """\
A gf 0 0 1 2 0 0 0 0
A gm 0 0 2 1 0 0 0 0
A dad gf gm 1 2 1 2 1 2
A mum 0 0 2 1 2 2 1 2
A ann dad mum 2 2 1 2 1 1
A bob dad mum 1 1 2 2 1 2
"""
MAP = "D1 0 0.3 0.7\nD2 20 0.6 0.4\n"
# Cousins whose parents and grandparents are untyped, at close markers where many are homozygous.
COUSINS = """\
A gf 0 0 1 2 0 0 0 0 0 0
A gm 0 0 2 1 0 0 0 0 0 0
A dad gf gm 1 2 0 0 0 0 0 0
A aunt gf gm 2 2 0 0 0 0 0 0
A mum 0 0 2 1 0 0 0 0 0 0
A uncle 0 0 1 1 1 2 1 1 1 2
A ann dad mum 2 2 1 1 1 2 1 1
A bob dad mum 1 1 2 2 1 2 2 2
A cat uncle aunt 2 2 1 1 1 1 1 1
A dan uncle aunt 1 1 1 2 1 2 1 2
"""
CLOSE_MAP = "D1 0 0.2 0.8\nD2 5 0.5 0.5\nD3 10 0.2 0.8\n"
SMALL = {"markers": 3, "sibships": [[2], [3]], "untyped_generations": 1, "lod_points": 2}


def problem_in(pedigree=PEDIGREE, markers=MAP):
    Path("family.ped").write_text(pedigree)
    Path("markers.map").write_text(markers)
    model = make_model("linkage", map="markers.map", lod_points=1)
    return model.given(model.read(DataSettings(path="family.ped")))


def rotated(pedigree, first):
    """Peeling ends at the first person listed, so this changes who passes messages to whom."""
    lines = pedigree.splitlines(keepends=True)
    return "".join(lines[first:] + lines[:first])


def exact_of(problem):
    return exact_linkage(problem.pedigrees, problem.settings.lod_positions)


def by_brute_force(position):
    """The likelihood of PEDIGREE as a sum over founders' alleles and meioses, sharing no code with the peeling."""
    vectors = np.array(list(itertools.product((0, 1), repeat=6)))
    typed = np.array([line.split()[5:] for line in PEDIGREE.splitlines()], int)

    def fits(law, fit):
        totals = np.zeros(len(vectors))
        for genes, (row, v) in itertools.product(itertools.product((0, 1), repeat=6), enumerate(vectors)):
            gf, gm, mum = genes[:2], genes[2:4], genes[4:]
            dad = gf[v[0]], gm[v[1]]
            people = gf, gm, dad, mum, (dad[v[2]], mum[v[3]]), (dad[v[4]], mum[v[5]])
            totals[row] += np.prod([law[g] for g in genes]) * np.prod(
                [fit(*each) for each in enumerate(people)]
            )
        return totals

    def marker(k):
        return lambda i, genes: not typed[i, k] or sorted(genes) == sorted(typed[i, k : k + 2] - 1)

    def affection(i, genes):
        risk = (0.02, 0.9, 0.9)[sum(genes)]
        return risk if typed[i, 0] == 2 else 1 - risk

    loci = {
        0: fits((0.3, 0.7), marker(1)),
        20: fits((0.6, 0.4), marker(3)),
        position: fits((0.99, 0.01), affection),
    }
    flips, mass, previous = (vectors[:, None] != vectors).sum(axis=2), np.full(64, 1 / 64), -np.inf
    for place in sorted(loci):
        rate = (1 - np.exp((previous - place) / 50)) / 2
        mass, previous = mass @ (rate**flips * (1 - rate) ** (6 - flips)) * loci[place], place
    return mass.sum()


@pytest.mark.slow
def test_the_exact_lod_agrees_with_brute_force_whoever_is_listed_first():
    problem = problem_in()
    expected = np.log10([by_brute_force(place) for place in problem.settings.lod_positions]) - np.log10(
        by_brute_force(1e9)
    )
    assert np.ptp(expected) > 1e-3
    for first in range(6):
        assert exact_of(problem_in(rotated(PEDIGREE, first))).mean[0] == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("first", [0, 1, 2, 5, 8])
@pytest.mark.slow
def test_forgetting_meioses_through_untyped_parents_adds_no_bias(first):
    problem = problem_in(rotated(COUSINS, first), CLOSE_MAP)
    job = make_job(named("linkage", map="markers.map", lod_points=1), particles=1000)
    exact, found = exact_of(problem), estimates(job, problem.data, 20)
    ratios = np.exp([each.log_evidence - exact.log_evidence for each in found])
    assert standard_error(ratios) < 0.02
    assert_mean(ratios, 1.0)
    assert_mean(ratios[:, None] * [10 ** (each.mean[0] - exact.mean[0]) for each in found], 1.0, z=4.5)


def test_only_meioses_on_the_way_to_a_typed_allele_are_kept():
    # Founders 0, 1 and 3; their untyped child 2; and 4, the typed child of 2 and 3, with the grandmother's allele.
    parents, observed = np.array([-1, -1, -1, -1, 0, 1, -1, -1, 2, 3]), np.arange(5) == 4
    meioses = np.array([[0.0, 0, 0, 0, 1, 0, 0, 0, 1, 1]])
    for homozygote, expected in {2: [0, -1, 0, 0, 1, 1], 3: [0, -1, 0, 0, 1, 0]}.items():
        signs = informative(parents, observed, np.arange(5)[None] == homozygote, meioses)
        assert signs[4:, 0].tolist() == expected


@pytest.mark.parametrize("resample", [True, False])
@pytest.mark.parametrize("order", ["map", "most_informative_first", ["m2", "disease"]])
@pytest.mark.slow
def test_imputation_agrees_with_enumeration_and_knows_its_error(order, resample):
    job = make_job(
        named("linkage", order=order, **SMALL), named("imputation", resample=resample), particles=200
    )
    data = job.model.simulate(np.random.default_rng(0))
    exact, found = exact_of(job.model.given(data)), estimates(job, data, 40)
    ratios = np.exp([each.log_evidence - exact.log_evidence for each in found])
    errors = np.array([each.mean[0] - exact.mean[0] for each in found])
    assert_mean(ratios, 1.0)
    assert_mean(ratios[:, None] * 10**errors, 1.0, z=4.5)  # the joint likelihood is what is unbiased
    assert standard_error(errors).max() < 0.02 < np.abs(exact.mean).max() / 5
    assert 0.5 < np.sqrt(np.mean(errors**2) / np.mean([each.sd**2 for each in found])) < 2


@pytest.mark.slow
def test_unrelated_families_add_their_lods():
    both = problem_in(PEDIGREE + PEDIGREE.replace("A ", "B "))
    job = make_job(named("linkage", map="markers.map", lod_points=1), particles=200)
    assert_mean(
        [each.mean[0] for each in estimates(job, both.data, 20)], 2 * exact_of(problem_in()).mean[0], z=4.5
    )


@pytest.mark.slow
def test_the_default_pedigree_has_the_notes_shape_and_runs():
    job = make_job("linkage", particles=300)
    data = job.model.simulate(np.random.default_rng(0))
    assert data.values.shape == (41, 6 + 2 * 8)
    assert (data.values[:, 2] == 0).sum() == (data.values[:, 6:] == 0).all(axis=1).sum() == 14
    assert np.isfinite(estimates(job, data)[0].mean).all()


@pytest.mark.slow
def test_heavy_tailed_weights_are_reported_without_resampling():
    job = make_job("linkage", named("imputation", resample=False), particles=300)
    [found] = estimates(job, job.model.simulate(np.random.default_rng(0)))
    assert found.metrics["pareto_k"] > 0.7 and "sampler.resample=true" in found.warnings["heavy_tail"].text


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("2 2 1 2 1 1", "2 2 1 1 1 1", "Mendelian error: person ann at marker D1"),
        ("2 2 1 2 1 1", "2 2 1 2 1 3", "ann has allele 3 of marker D2"),
        ("2 2 1 2 1 1", "2 2 1 2 1", "line 5 has 9 fields"),
        ("A bob dad mum", "A bob dad aunt", "bob needs two parents"),
        ("A bob dad mum", "A bob dad ann", "loop"),
        ("A bob dad mum", "A bob mum dad", "is a father but has sex 2"),
        ("A bob", "A ann", "listed twice"),
        (PEDIGREE, "", "holds no pedigree"),
    ],
)
def test_a_bad_pedigree_is_explained(old, new, words):
    with pytest.raises(PisError, match=words):
        problem_in(PEDIGREE.replace(old, new))


@pytest.mark.parametrize(
    "markers",
    [
        "D1 0 0.3 0.3\nD2 20\n",
        "D1 0\nD2 0\n",
        "1 D1 0\n2 D2 20\n",
        "D1 0\nD2 far\n",
        "D1,,0.3,0.7\nD2,20,0.6,0.4\n",
        "D1,#N/A,0.3,0.7\nD2,20,0.6,0.4\n",
        "",
    ],
)
def test_a_bad_map_is_refused(markers):
    with pytest.raises(PisError, match=r"markers\.map"):
        problem_in(markers=markers)


def test_usual_spellings_of_a_pedigree_mean_the_same():
    expected = problem_in().data.values
    for text in (
        PEDIGREE.replace(" ", "\t"),
        PEDIGREE.replace(" ", ","),
        "\ufeff# mine\n" + PEDIGREE.replace("\n", "\r\n"),
    ):
        assert (problem_in(text).data.values == expected).all()


@pytest.mark.slow
def test_a_simulated_pedigree_reads_back_and_is_plotted(cli):
    common = "model=linkage model.markers=3 model.sibships=[[4]] model.untyped_generations=0 particles=100 replications=1"
    assert cli(common, "out=first")[0] == 0
    Path("m.map").write_text(
        "".join(f"m{k + 1} {10 * k}" + f" {1 / (6 + k)}" * (6 + k) + "\n" for k in range(3))
    )
    assert cli(common, "out=second data.path=first/observations.csv model.map=m.map plots=false")[0] == 0
    first, second = (pd.read_csv(f"{name}/lod.csv")["exact_lod"].to_numpy() for name in ("first", "second"))
    assert first == pytest.approx(second)
    assert list(Path("first").rglob("lod.png"))


def read_plink(text):
    Path("a.ped").write_text(text)
    return read_pedigree(Path("a.ped"), ["m1", "m2"])


def test_plink_spellings_of_sex_and_alleles():
    data = read_plink("f 3 1 2 NA NA AG DI\nf 1 0 0 M 1 AA II\nf 2 0 0 other -9 GG 00\n")
    assert data.values[:, 4:].tolist() == [[0, 0, 1, 3, 5, 6], [1, 1, 1, 1, 6, 6], [0, 0, 3, 3, 0, 0]]
    assert "numbered 1 to 4" in data.notes[1] and data.notes[2] == "2 of unknown sex"


@pytest.mark.parametrize(
    ("line", "words"),
    [("1 1 A 1 C C", "line 2: '1' is no allele"), ("1 3.7 A A C C", "line 2.*quantitative")],
)
def test_a_bad_plink_line_is_explained(line, words):
    with pytest.raises(PisError, match=words):
        read_plink(f"f 1 0 0 1 1 A G C C\nf 2 0 0 {line}\n")


def test_a_plink_map_is_read_in_linear_time(monkeypatch):
    markers = 200
    Path("a.map").write_text("".join(f"1 rs{k} 0 {5000 * (k + 1)}\n" for k in range(markers)))
    tested = []
    is_number = marker_map.is_number
    monkeypatch.setattr(marker_map, "is_number", lambda word: tested.append(word) or is_number(word))
    assert len(marker_map.read_map(Path("a.map")).names) == markers
    assert len(tested) < 5 * markers
