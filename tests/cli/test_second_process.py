import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest

import pis
from pis.cli import run
from pis.cli.composition import hydra_session, resolve
from pis.cli.second_process import second_process
from pis.report import run_page
from tests.helpers import named

KEYS = {"replications": 1, "reference": False, "plots": False, "out": "run"}


def test_warnings_are_shown_before_the_report_is_written(monkeypatch, capsys):
    shown = []
    monkeypatch.setattr(run_page, "write_report", lambda *_: shown.append(capsys.readouterr()))
    keys = [f"{key}={str(value).lower()}" for key, value in KEYS.items()]
    run.main(["model=linear_gaussian", "model.R=1e-8", "sampler=bootstrap", "particles=10", *keys])
    assert "rmse" in shown[0].out
    assert "Warning: The weights collapsed" in shown[0].err


@pytest.mark.parametrize(("event", "status", "reports"), [(KeyboardInterrupt, 130, 0), (OSError, 1, 1)])
def test_an_interruption_stops_the_report_and_a_failing_terminal_does_not(
    event, status, reports, monkeypatch
):
    written = []
    monkeypatch.setattr(run_page, "write_report", lambda results, _: written.append(results))
    monkeypatch.setattr(run_page, "terminal_summary", Mock(side_effect=event))
    keys = [f"{key}={str(value).lower()}" for key, value in KEYS.items()]
    assert run.main(["model=linear_gaussian", "sampler=kalman", *keys]) == status
    assert len(written) == reports


@pytest.mark.slow
def test_the_second_process_gives_the_config_the_summary_and_the_page_of_a_single_process():
    Path("mine.yaml").write_text("defaults: [linear_gaussian]\nR: 3")
    overrides = ["model=mine", "sampler=kalman", "model.steps=12", "out=007"]
    spelt = [*overrides[:-1], "out='007'"]
    with hydra_session():
        config = resolve(spelt)
    results = pis.run(named("linear_gaussian", steps=12), "kalman", **KEYS)
    with second_process() as elsewhere:
        elsewhere.start_composing(overrides, ".")
        assert elsewhere.composed() == (spelt, config)
        assert elsewhere.summary_of(results.folder) == run_page.terminal_summary(results)
        assert elsewhere.has_reported()
    theirs = Path("run/report.html").read_text()
    assert theirs.count("<img") > 1
    run_page.write_report(results)
    assert Path("run/report.html").read_text() == theirs


@pytest.mark.slow
@pytest.mark.parametrize(
    "override", ["particles=1,2", "partikles=1", "hydra.verbose=true", "experiment=temperature", "(("]
)
def test_all_but_a_plain_run_is_left_to_the_first_process(override):
    with second_process() as elsewhere:
        elsewhere.start_composing([override], ".")
        assert elsewhere.composed() is None


@pytest.mark.slow
def test_a_second_process_that_fails_says_so():
    with second_process() as elsewhere:
        elsewhere.start_composing([], ".")
        elsewhere.composed()
        assert elsewhere.summary_of(Path("nowhere")) is None
        assert not elsewhere.has_reported()
        assert elsewhere.summary_of(Path("nowhere")) is None


@pytest.mark.slow
def test_reports_need_no_numba():
    code = "import sys; from pis.report import run_page; run_page.run_plots(); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "numba" not in done.stdout.split()


@pytest.mark.slow
def test_a_warm_learner_imports_neither_pandas_nor_the_optimisers_nor_the_compiler():
    Path("level.csv").write_text("\n".join(["flow", *(str(k * k % 17) for k in range(40))]))
    code = (
        "import sys; from pis.config.build import build_job; from pis.runner.execution import execute\n"
        "keys = {'model': 'structural', 'sampler': 'learn', 'data': {'path': 'level.csv'}, 'forecast': 3}\n"
        "execute(build_job(keys))\n"
        "print(*sys.modules)"
    )
    for _ in range(2):
        done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not {"pandas", "scipy.optimize", "numba.np.arraymath"} & set(done.stdout.split())
