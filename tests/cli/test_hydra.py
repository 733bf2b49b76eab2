"""Hydra's flags and keys, and paths as they were typed."""

from pathlib import Path

import pytest
import yaml

import pis
from pis.cli.composition import parse
from pis.cli.run import main
from tests.helpers import CASES

_QUICK = "model=linear_gaussian model.steps=3 replications=1 plots=false"


@pytest.mark.parametrize(
    "text",
    [
        "2026_12_20",
        "007",
        "1e3",
        "true",
        r"\\server\share\x.csv",
        "C:\\Users\\José\\",
        "O'Brien/x.csv",
        "é/y",
    ],
)
@pytest.mark.parametrize("key", ["out", "data.path"])
def test_a_path_stays_as_typed(key, text):
    assert parse(parse(f"{key}={text}").input_line).value() == text


def test_a_sweeps_folder_is_interpolated_and_its_files_can_be_read(cli, monkeypatch):
    monkeypatch.setenv("PIS_TEST_HOME", str(Path.cwd()))
    assert (
        cli("-m", _QUICK, "sampler=bootstrap,optimal particles=10,20", "out=${oc.env:PIS_TEST_HOME}/cmp")[0]
        == 0
    )
    assert (
        cli(_QUICK, "data.path=cmp/1_sampler=bootstrap,particles=10/observations.csv out=2026_12_20")[0] == 0
    )
    assert cli("-m", _QUICK, "seed=1,2 out=2026_12_21")[0] == 0
    assert sorted(path.name for path in Path().iterdir()) == ["2026_12_20", "2026_12_21", "cmp"]


@pytest.mark.slow
def test_an_experiments_launcher_and_the_sweeps_folder_are_used(cli):
    assert cli(f"-m experiment={CASES / 'launch_inside.yaml'} plots=false hydra.sweep.dir=there")[0] == 0
    assert list(Path("there/launcher").rglob("*_log.out"))
    assert "submitit" not in Path("there/sweep.json").read_text()


def test_an_experiments_configs_are_printed(cli):
    configs = list(yaml.safe_load_all(cli("--cfg job experiment=shen_3_1 --package sampler.kernels")[1]))
    assert [len(kernels) for kernels in configs] == [1, 5]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--info defaults model=slam", "model/slam"),
        ("--cfg hydra", "launcher:"),
        ("--cfg job --resolve seed=7 particles=${seed}", "particles: 7"),
        ("-sc install=bash", "complete "),
        ("-m hydra/sweeper=optuna seed=1,2", "known beforehand"),
        ("--config-name absent", "no absent.yaml"),
    ],
)
def test_hydras_flags(cli, arguments, words):
    assert words in "".join(cli(arguments)[1:])


def test_shell_completion(cli, monkeypatch):
    monkeypatch.setenv("COMP_LINE", "pis-run model=linear_g")
    assert "model=linear_gaussian" in cli("-sc query=bash")[1]


def test_a_named_config(cli):
    Path("mine.yaml").write_text(
        "defaults: [config, {override model: linear_gaussian}]\nsampler: optimal\nmodel: "
        "{A: 0.5, steps: 3}\nseed: 4\nquantiles: [0.5]"
    )
    assert cli("--config-name mine seed=5 replications=1 plots=false hydra.run.dir=run")[0] == 0
    config = pis.load("run").info["config"]
    assert (config["model"]["A"], config["sampler"]["name"], config["seed"], config["quantiles"]) == (
        0.5,
        "optimal",
        5,
        [0.5],
    )


@pytest.mark.parametrize("value", ["1", "[1]"])
def test_verbose_refuses_what_names_no_logger(value, capsys):
    assert main([*_QUICK.split(), f"hydra.verbose={value}"]) == 1
    assert "Try hydra.verbose=true" in capsys.readouterr().err


def test_verbose_logs_each_replication(caplog):
    assert main([*_QUICK.split(), "hydra.verbose=true"]) == 0
    assert "Replication 1" in caplog.text
