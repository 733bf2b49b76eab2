import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import pis
from experiments.write_docs import generated
from pis.cli.composition import hydra_session, resolve
from pis.config.catalogue import GROUPS, option, options
from tests.helpers import ROOT


def test_the_headline_command_matches_the_api(cli):
    status, out, _ = cli("sampler=eis_mt model=temperature replications=5 out=run")
    assert status == 0 and "exact mixture" in out and "+-" in out and out.endswith("Results: run\n")
    direct = pis.run("temperature", "eis_mt", replications=5, plots=False)
    assert pis.load("run").table("estimates").equals(direct.table("estimates"))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("partcles=10", "Did you mean particles?"),
        ("model.sensor=3", "Did you mean model.sensors?"),
        ("+model.colour=3", "There is no key model.colour"),
        ("+colour=3", "There is no key colour"),
        ("model=temprature", "Did you mean temperature?"),
        ("sampler=bootstrap model=temperature", "Samplers that fit: eis,"),
        ("particles=0", "particles=0: should be greater than or equal to 1"),
        ("particles=2.5", "particles=2.5"),
        ("particles=true", "should be a number"),
        ("particles=1,2", "Add -m"),
        ("particles=1e12", "GiB"),
        ("seed=-1", "seed=-1"),
        ("quantiles=[5,95]", "quantiles"),
        ("model.noise_sd=nan", "model.noise_sd"),
        ("sampler.split=[1,1,1]", "adds up to 3"),
        (
            "model=linear_gaussian model.Q=[[1,2],[2,1]]",
            "model.Q is a covariance but is not positive semi-definite",
        ),
        ("model=linear_gaussian model.A=[[1,0],[0]]", "rows of equal length"),
        ("model=linear_gaussian model.A=[1,1] model.C=[1,1,1]", "model.C has 3 columns"),
        ("model=linear_gaussian model.A=10 model.steps=1000", "unstable"),
        ("model=stochastic_volatility model.phi=1", "model.start=zero"),
        ("resampler.threshold=50", "share of the particles"),
        ("data.path=absent.csv", "no such file"),
        ("data.path=données/é.csv", "données/é.csv: there is no such file"),
        ("data.columns=[a]", "data.path"),
        ("resume=true", "needs out="),
        ("particles", "key=value"),
        ("particles=${nothing}", "particles"),
        ("--bogus", "--help"),
    ],
)
def test_a_mistake_gets_a_short_message_and_leaves_nothing(cli, arguments, words):
    status, _, err = cli(arguments)
    assert status == 1 and words in err
    assert len(err.splitlines()) <= 3 and not [path for path in Path().rglob("*") if path.name != "outputs"]


@pytest.mark.slow
def test_hydra_and_the_api_read_every_option_alike():
    with hydra_session():
        for group in GROUPS:
            for name in options(group):
                assert resolve([f"{group}={name}"])[group] == option(group, name)


def test_generated_files_are_current():
    assert [path.name for path, text in generated().items() if path.read_text() != text] == [], (
        "run make docs"
    )


def test_help_imports_nothing_heavy():
    code = "import sys, pis.cli.run as r; r.main(['--help']); print({'numpy', 'hydra', 'pydantic'} & {*sys.modules})"
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "eis_mt*" in out and out.endswith("set()\n")


@pytest.mark.slow
def test_the_wheel_holds_every_file_and_runs_in_an_empty_folder(tmp_path):
    for name in ("pis", "conf"):
        shutil.copytree(ROOT / name, f"source/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, "source")
    expected = {
        f"pis/{path.relative_to('source')}".replace("pis/pis/", "pis/")
        for name in ("pis", "conf")
        for path in Path("source", name).rglob("*.*")
    }
    subprocess.run(
        [sys.executable, "-m", "build", "-wn", "-o", "dist", "source"], capture_output=True, check=True
    )
    with zipfile.ZipFile(next(Path("dist").glob("*.whl"))) as wheel:
        assert expected <= set(wheel.namelist())
        wheel.extractall("site")
    Path("empty").mkdir()
    code = "import sys, pis.conf, pis.cli.run as r; print(pis.conf.__file__); sys.exit(r.main())"
    arguments = ["sampler=is_prior", "replications=1", "plots=false", "reference=false", "quantiles=[]"]
    environment = os.environ | {
        "PYTHONPATH": str(tmp_path / "site"),
        "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
    }
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments], cwd="empty", env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0 and done.stdout.startswith(str(tmp_path / "site")), done.stderr


@pytest.mark.slow
def test_a_closed_pipe_does_not_cost_the_report():
    command = [Path(sys.executable).with_name("pis-run"), "replications=2", "plots=false", "out=run"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert b"Traceback" not in process.stderr.read()
    assert Path("run/report.html").exists()


@pytest.mark.slow
def test_a_compiled_model_learns_on_two_workers():
    shutil.copytree(ROOT / "experiments/own_model", ".", dirs_exist_ok=True)
    keys = {"data": {"table": [1, 0, 2, 2, 26]}, "plots": False, "particles": 100}
    model = {"name": "epidemic.yaml", "priors": {"susceptible": None, "reported": None}}
    one, two = (
        pis.run(model, {"name": "learn", "draws": 300}, workers=count, **keys).table("parameters")
        for count in (1, 2)
    )
    assert one.equals(two)
