import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pis
from experiments.claims import CLAIMS
from experiments.judges import NO, YES, lower
from pis.cli import report
from pis.cli.composition import hydra_session, resolve
from pis.cli.plan import plan_sweep
from pis.config.build import build_job
from pis.config.catalogue import options
from pis.runner.sweeps import Sweep

SMALL = "replications=8 plots=false out=sweep"


@pytest.mark.slow
def test_a_sweep_its_files_and_its_paired_differences(cli):
    status, out, _ = cli("-m sampler=eis,is_prior particles=30,100 replications=40 out=sweep")
    assert status == 0 and "from eis" in out
    table, paired = pd.read_csv("sweep/sweep.csv"), pd.read_csv("sweep/paired.csv").query("metric == 'rmse'")
    assert list(table) == ["sampler", "particles", "metric", "value", "std_error"]
    eis, prior = (
        pis.load(f"sweep/{name},particles=100").table("replications")
        for name in ("2_sampler=eis", "4_sampler=is_prior")
    )
    gaps = prior["rmse"] - eis["rmse"]
    np.testing.assert_allclose(paired.iloc[-1, -2:].astype(float), [gaps.mean(), gaps.sem()])
    assert paired["baseline"].tolist() == ["sampler=eis particles=30", "sampler=eis particles=100"]
    assert {"comparison.png", "error_against_time.png", "report.html"} <= {
        path.name for path in Path("sweep").iterdir()
    }
    verdicts = [
        lower("rmse", f"sampler={a}", f"sampler={b}")(Sweep("sweep"))[0]
        for a, b in (("eis", "is_prior"), ("is_prior", "eis"))
    ]
    assert verdicts == [YES, NO]


def test_jobs_on_different_data_are_not_paired(cli):
    cli("-m model.mean=0,25", SMALL)
    assert pd.read_csv("sweep/paired.csv").empty


def test_failed_jobs_do_not_stop_the_others(cli):
    status, _, err = cli("-m particles=100,0,-1,200", SMALL)
    assert status == 1 and "Error: particles=0:" in err and "Error: particles=-1:" in err
    assert pd.read_csv("sweep/sweep.csv")["particles"].unique().tolist() == [100, 200]
    assert Path("sweep/report.html").read_text().count("Failed:") == 2


def test_swept_paths_give_one_flat_folder_a_job(cli):
    paths = ["a b/x.csv", "données/é.csv", "../" + Path.cwd().name + "/y.csv"]
    for path in map(Path, paths):
        path.parent.mkdir(exist_ok=True)
        path.write_text("y\n0.5\n1.5\n")
    status, _, err = cli(
        "-m model=linear_gaussian", SMALL, "data.path=" + ",".join(f"'{path}'" for path in paths)
    )
    assert status == 0, err
    assert len(list(Path("sweep").glob("*/run.json"))) == 3
    assert pd.read_csv("sweep/sweep.csv")["data.path"].unique().tolist() == paths


@pytest.mark.slow
def test_a_sweep_resumes_and_refuses_changes(cli):
    Path("y.csv").write_text("y\n0.5\n1.5\n")
    command = f"-m model=linear_gaussian data.path=y.csv particles=range(10,40,10) {SMALL}"
    cli(command)
    before = pd.read_csv("sweep/sweep.csv").query("metric != 'seconds'")
    shutil.rmtree("sweep/3_particles=30")
    assert "earlier results" in cli(command)[2]
    assert "differs in seed=1" in cli(command, "resume=true seed=1")[2]
    Path("y.csv").write_text("y\n0.5\n2.5\n")
    assert "has changed" in cli(command, "resume=true")[2] and not Path("sweep/3_particles=30").exists()
    Path("y.csv").write_text("y\n0.5\n1.5\n")
    assert cli(command, "resume=true")[0] == 0
    assert pd.read_csv("sweep/sweep.csv").query("metric != 'seconds'").equals(before)


@pytest.mark.slow
def test_pis_report_rebuilds_and_exports(cli, capsys):
    cli("-m model=one_sinusoid sampler=mpmc,mle replications=2 plots=false out=all/sweep")
    stored = Path("all/sweep/sweep.csv").read_bytes()
    Path("all/sweep/sweep.csv").unlink()
    assert report.main(["all", "--markdown", "--latex", "--pdf"]) == 0
    assert Path("all/sweep/sweep.csv").read_bytes() == stored
    assert Path("all/sweep/comparison.pdf").read_bytes().startswith(b"%PDF")
    assert r"mse\_f1" in Path("all/sweep/comparison.tex").read_text()
    assert "| mse_f1 |" in Path("all/sweep/1_sampler=mpmc/summary.md").read_text()
    assert {"spectrum.png", "iterations.png", "marginals.pdf"} <= {
        path.name for path in Path("all/sweep/1_sampler=mpmc").iterdir()
    }
    assert report.main(["absent"]) == 1 and "holds no results" in capsys.readouterr().err


class Tags(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_users_text_stays_text(cli):
    Path("y.csv").write_text("$\\bad{$,<script>alert(1)</script>\n=1+1,0.5\n@x,1.5\n-2+3,1\n")
    status, _, err = cli(
        "model=linear_gaussian data.path=y.csv replications=1 out=run", "model.names=['=1+1']"
    )
    assert status == 0, err
    page = Tags(Path("run/report.html").read_text())
    assert "script" not in page.tags and "<script>alert(1)</script>" in page.text
    assert page.links and all(link.startswith("data:image/png") for link in page.links)
    raw = pd.read_csv("run/estimates.csv")
    assert raw["label"].tolist() == ["'=1+1", "'@x", "'-2+3"] and raw["variable"][0] == "'=1+1"
    assert pis.load("run").table("estimates")["label"].tolist() == ["=1+1", "@x", "-2+3"]


def test_an_own_experiment_with_cases(cli):
    Path("mine.yaml").write_text(
        "overrides: [particles=20]\ncases:\n  a: [sampler=eis]\n  b: [sampler=is_prior, particles=50]\n"
    )
    assert cli("experiment=mine", SMALL)[0] == 0
    assert [job.results.info["config"]["particles"] for job in Sweep("sweep").jobs] == [20, 50]
    assert "There is no case=c" in cli("experiment=mine case=c")[2]


@pytest.mark.slow
def test_every_experiment_has_valid_jobs():
    assert set(CLAIMS) <= set(options("experiment"))
    with hydra_session():
        for name in options("experiment"):
            jobs = plan_sweep([f"experiment={name}"], ".").jobs
            assert len(jobs) > 1 and build_job(resolve(jobs[-1].arguments)).settings.replications >= 10


@pytest.mark.slow
def test_the_submitit_launcher_in_its_local_mode(cli):
    status, _, err = cli(
        "-m particles=20,0 hydra/launcher=submitit_local hydra.launcher.timeout_min=5", SMALL
    )
    assert status == 1 and "Error: particles=0:" in err and Path("sweep/launcher/.submitit").exists()
    direct = pis.run(particles=20, replications=8, plots=False)
    assert Sweep("sweep").jobs[0].results.table("estimates").equals(direct.table("estimates"))
    assert json.loads(Path("sweep/sweep.json").read_text())["status"] == "complete"
