import subprocess
import sys
from pathlib import Path

import pytest

import pis
from pis.cli import run
from pis.cli.illustrator import illustrator
from pis.report import run_page

KEYS = {"replications": 1, "reference": False, "plots": False, "out": "run"}


def test_warnings_are_shown_before_the_report_is_written(monkeypatch, capsys):
    shown = []
    monkeypatch.setattr(run_page, "write_report", lambda *_: shown.append(capsys.readouterr()))
    keys = [f"{key}={str(value).lower()}" for key, value in KEYS.items()]
    run.main(["model=linear_gaussian", "model.R=1e-8", "sampler=bootstrap", "particles=10", *keys])
    assert "rmse" in shown[0].out
    assert "Warning: The weights collapsed" in shown[0].err


@pytest.mark.slow
def test_the_illustrator_gives_the_summary_and_the_page_of_a_single_process():
    results = pis.run("linear_gaussian", "kalman", **KEYS)
    with illustrator() as elsewhere:
        assert elsewhere.summary_of(results.folder) == run_page.terminal_summary(results)
        assert elsewhere.has_reported()
    theirs = Path("run/report.html").read_text()
    assert theirs.count("<img") > 1
    run_page.write_report(results)
    assert Path("run/report.html").read_text() == theirs


@pytest.mark.slow
def test_an_illustrator_that_fails_says_so():
    with illustrator() as elsewhere:
        assert elsewhere.summary_of(Path("nowhere")) is None
        assert not elsewhere.has_reported()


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
