"""Rare branches of the tally, the stored tables and the verdict's record, on small made-up runs."""

from dataclasses import replace
from types import SimpleNamespace as Stub

import numpy as np
import pytest

from pis.checks.agreement import place_of, truth_warning
from pis.checks.dimension import DIMENSION
from pis.checks.verdict import Record, verdict
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Grid
from pis.runner import record, tables
from pis.runner.metrics import Scorer, evidence_scores
from pis.runner.replication import Outcome
from pis.runner.tally import Moments, Tally
from pis.samplers.learning.learner import Learner
from tests.stand_ins import BAND, Keys, dataset, estimate_of

SERIES = dict.fromkeys(["sample_initial", "sample_transition", "log_likelihood"], True)


def tally_of(*fields):
    tally = Tally()
    for number, keys in enumerate(fields):
        tally.add(Outcome(number, **keys))
    return tally


def compared(*means):
    return {"compared": np.array([means, np.ones(len(means)), np.zeros(len(means))])}


def kinds_of(tally, **keys):
    return [finding.kind for finding in tally.findings(**keys)]


def test_five_failures_are_listed_and_the_first_is_quoted():
    tally = tally_of(*({"error": letter} for letter in "abcdefg"))
    assert (tally.failed, len(tally.failures)) == (7, 5)
    assert tally.findings()[0].message.endswith("Replication 1: a")


def test_the_first_replication_to_say_anything_is_kept():
    said = [{"reference": word, "agreements": [word], "fit": {"level": word}} for word in ("first", "later")]
    tally = tally_of({}, *said)
    assert (tally.reference, tally.agreements, tally.fit) == ("first", ["first"], {"level": "first"})


def test_a_failed_units_means_have_no_spread():
    assert tally_of(compared(0, np.nan), compared(2, 1)).spread() == pytest.approx([2**0.5])
    assert tally_of(compared(np.nan), compared(2)).spread().tolist() == [0]


def test_one_wide_spread_is_a_disagreement_unless_the_sampler_is_approximate():
    tally = tally_of(compared(0, 0, 0, 0), compared(1.4, 0, 0, 0))
    assert (kinds_of(tally), kinds_of(tally, is_approximate=True)) == (["disagreement"], [])


def panels(*log_evidences):
    outcomes = [
        compared(0) | {"unit_evidences": np.array(units, float), "metrics": {"log_evidence": sum(units)}}
        for units in log_evidences
    ]
    return tally_of(*outcomes)


def test_a_panels_evidence_varies_as_its_worst_units_does():
    assert kinds_of(panels([0, 0, 0], [1, 1, 1])) == []
    assert kinds_of(panels([0, 0], [0, 2.2])) == ["disagreement"]


@pytest.mark.parametrize(("units", "kinds"), [(8, []), (9, ["low_evidence"])])
def test_a_sum_of_mean_logs_is_plainly_low_from_one_nat(units, kinds):
    # The logs 0 and 1 have a mean that is log cosh(1/2) = 0.12 below the log of their mean.
    assert kinds_of(panels([0] * units, [1] * units)) == kinds


def test_a_vast_ratio_of_evidences_can_still_be_squared():
    assert 1e100 < evidence_scores(1e4, 0.0)["evidence_ratio"] < np.finfo(float).max ** 0.5


def test_coverage_needs_both_ends_of_the_band_and_a_known_truth():
    estimate = estimate_of(0, quantiles=np.array([[[-1.0, 1.0]]]))

    def coverage(truth, levels):
        scorer = Scorer(Keys(variables=["x"]), dataset([0], truth=np.array([[truth]])))
        return scorer.metrics(estimate, None, levels)["coverage"]

    assert [coverage(truth, [0.05, 0.95]) for truth in (-2, 0.5, 2)] == [0, 1, 0]
    assert np.isnan([coverage(np.nan, [0.05, 0.95]), coverage(0.5, [0.05, 0.5])]).all()


def stored(data, model=None, **fields):
    estimate = estimate_of(np.zeros((len(data.values), 1)), **fields)
    return tables.first_tables(model or Keys(variables=["x"]), data, estimate, None, BAND, False)


def test_dates_are_stored_by_step_but_numbers_are_not():
    data = dataset([1, 2], stamps=np.array(["2020-01-01", "2020-01-02"], "M8[us]"), grid=Grid("days", 86_400))
    dates = stored(data)["dates"]
    assert (list(dates["step"]), list(dates["date"])) == ([1, 2], ["2020-01-01", "2020-01-02"])
    assert "dates" not in stored(replace(data, grid=Grid("numbers", 1)))
    assert "dates" not in stored(replace(data, grid=None))


@pytest.mark.parametrize(
    ("steps", "others", "is_stored"),
    [(["log"], {"outlook": {}}, True), ([], {"outlook": {}}, False), (["log"], {}, False)],
)
def test_an_outlook_after_a_transform_comes_with_the_files_own_values(steps, others, is_stored, monkeypatch):
    units = Stub(steps=steps, columns=["a", "b"], original=np.array([[1, 2], [3, 4]]))
    monkeypatch.setattr(tables, "units_of", lambda _: units)
    table = stored(dataset([0, 0, 0], inserted=np.arange(3) == 1), tables=others).get("untransformed", {})
    expected = {"step": [1, 1, 3, 3], "column": list("abab"), "value": [1, 2, 3, 4]}
    assert {name: list(column) for name, column in table.items()} == (expected if is_stored else {})


@pytest.mark.parametrize(("inserted", "is_uneven"), [(None, False), (np.arange(4) == 1, True)])
def test_times_are_uneven_if_the_files_own_are(inserted, is_uneven):
    data = dataset(np.zeros(4), times=np.arange(4.0), inserted=inserted)
    assert ("time" in stored(data)["estimates"]) == is_uneven


def test_a_dozen_variables_have_their_iterations_stored():
    model = Keys(variables=list("abcdefghijklm"))
    table = tables._long_table(model, "iteration", [1], {"mean": np.arange(13)[None]})
    assert table["mean"].tolist() == list(range(12))


def test_a_stacked_table_fills_in_what_a_unit_lacks():
    table = tables.stacked({"u": {"a": [1]}, "v": {"name": ["x", "y"], "a": 2}, "w": {"name": [], "a": []}})
    assert list(table) == ["name", "a", "group"]
    assert (table["a"].tolist(), table["group"].tolist()) == ([1, 2, 2], ["u", "v", "v"])
    assert table["name"].dtype == object and np.isnan(table["name"][0])


def job_of(sampler=None, forecast=0, model=None, **members):
    sampler = sampler or Stub(uses_particles=True, is_approximate=False)
    usual = {"remedy": "", "uses_particles": sampler.uses_particles, "automatic": False}
    settings = Stub(replications=1, forecast=forecast)
    return Stub(sampler=sampler, settings=settings, model=model or Keys(**SERIES), **usual | members)


@pytest.mark.parametrize(
    ("job", "could"),
    [
        (job_of(), True),
        (job_of(forecast=1), False),
        (job_of(model=Stub(given_type=Keys, variables="", **SERIES)), False),
    ],
)
def test_a_forecast_is_suggested_for_a_plain_series_that_had_none(job, could):
    assert record.record_of(job, Tally(), []).could_forecast == could


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (job_of(uses_particles=False), "Do as the warnings say"),
        (job_of(automatic=True), "Use more particles"),
        (job_of(Stub(uses_particles=True, is_approximate=True)), "Use more particles"),
    ],
)
def test_automatic_particles_are_not_advised_where_they_cannot_help(job, words):
    assert record.record_of(job, Tally(), []).better_sampling.startswith(words)


def test_a_learners_evidence_of_accuracy_is_its_spread_or_else_its_ess():
    job = job_of(Learner.model_construct())
    single = Tally(reference="the grid", metrics={"ess": Moments(1, 321.0), "distance_to_exact": Moments()})
    told = record.record_of(job, single, [])
    assert told.agreements == [
        "it agrees with its yardstick, the grid",
        "the draws count as 321 independent ones",
    ]
    assert (told.error_is_measured, told.parts) == (True, (About.PARAMETERS,))
    assert record.record_of(job_of(), single, []).agreements == told.agreements[:1]
    several = tally_of(compared(0), compared(0.14))
    assert record.record_of(job, several, []).agreements[0].startswith("replications differ by 0.1 ")
    exact = job_of(Stub(uses_particles=False, is_approximate=False))
    assert record.record_of(exact, several, []).agreements == []


def grave(about, way_out="", kind="kind"):
    return Finding(kind, about, Gravity.GRAVE, "", way_out)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"is_approximate": True, "agreements": ["a"]}, "no lasting sign of a lost track; a."),
        ({"is_approximate": True, "fit_level": "bad"}, "(poor sampling can cause that too)"),
        ({"is_approximate": True, "findings": [grave(About.SAMPLING, "Own.")]}, "Next: Own."),
        ({"findings": [grave(About.STATES)]}, "Next: General."),
        ({"findings": [grave(About.SAMPLING, "Own.", DIMENSION)], "fit_level": "bad"}, "Next: Own."),
        (
            {"findings": [grave(About.STATES), grave(About.PARAMETERS)], "fit_level": "bad"},
            "cannot be judged",
        ),
        ({"findings": [grave(About.FILE), grave(About.CODE)]}, "Next: Settle the warning"),
    ],
)
def test_the_verdict_on_approximate_samplers_and_on_several_findings(changes, words):
    plain = Record([], [], True, "good", "", "Remedy.", "General.", False)
    assert words in " ".join(verdict(replace(plain, **changes)))


@pytest.mark.parametrize(("shape", "place"), [((1, 3), "b"), ((2, 3), "b at step 1")])
def test_a_place_has_a_step_only_in_a_series(shape, place):
    assert place_of(Keys(variables="abc"), shape, 1) == place


@pytest.mark.parametrize(("truth", "misses"), [(0.061, False), (0.059, True), (0.172, False), (0.174, True)])
def test_a_small_true_value_is_missed_by_the_same_sds_and_logs(truth, misses):
    table = {"parameter": ["a"], "mean": [0.1], "sd": [0.01], "q95": [0.12]}  # 0.1 * 1.2^3 = 0.1728
    assert bool(truth_warning(Keys({"a": truth}), estimate_of(0, tables={"parameters": table}))) == misses
