"""The layout: samplers and yardsticks ask only for what the contract declares, and a model is in one place."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT

GENERAL = [
    path for name in ("samplers", "reference", "runner") for path in (ROOT / "pis" / name).rglob("*.py")
]
APPLICATIONS = {
    "linkage": (["model/linkage"], "linkage|pedigree|meios|lod"),
    "robot": (
        ["model/slam", "model/robot_localization", "model/_robot"],
        "robot|slam|landmark|odometry|reckoning",
    ),
    "visual": (["model/visual_tracking"], r"visual|bhattacharyya|tracking\.gif"),
    "missing_normal": (["model/missing_normal"], "missing_normal|jeffreys"),
    "sinusoids": (
        [
            *(f"model/{path.stem}" for path in (ROOT / "conf/model").glob("*sinusoid*.yaml")),
            *(f"sampler/{name}" for name in ("periodogram", "music", "yule_walker")),
        ],
        r"sinusoid|amplitude|periodogram|music|yule|tones?\b|spectra\b|snr|mse_sum|mse_f1|outlier_rate",
    ),
    "temperature": (
        ["model/temperature", "model/temperature_dynamic", "model/_field", "sampler/indicators"],
        "temperature",
    ),
    "lorenz96": (["model/lorenz96"], "lorenz|forcing|settled_rmse"),
}


def test_no_general_code_takes_an_untyped_model_or_looks_up_a_hook_by_name():
    faults = []
    for path in GENERAL:
        for node in ast.walk(ast.parse(path.read_text())):
            untyped = (
                isinstance(node, ast.arg) and node.arg == "model" and ast.unparse(node.annotation) == "Any"
            )
            if untyped or (
                isinstance(node, ast.Call) and re.match(r"(has|get)attr\([\w.]*model", ast.unparse(node))
            ):
                faults.append(f"{path.name}:{node.lineno}")
    assert len(GENERAL) > 30 and faults == []


@pytest.mark.parametrize("name", APPLICATIONS)
def test_an_application_is_mentioned_in_its_own_folder_alone(name):
    outside = [path for path in (ROOT / "pis").rglob("*.py") if name not in path.relative_to(ROOT).parts]
    words = re.compile(rf"\b({APPLICATIONS[name][1]})", re.IGNORECASE)
    assert [path.name for path in outside if words.search(path.read_text())] == []


def test_no_general_code_speaks_of_frequencies():
    """Other applications have frequencies of their own, such as those of alleles."""
    general = [*GENERAL, *(ROOT / "pis/report").glob("*.py"), *(ROOT / "pis/contract").glob("*.py")]
    assert [path.name for path in general if "frequenc" in path.read_text().lower()] == []


@pytest.mark.slow
def test_the_rest_works_without_the_applications(tmp_path):
    shutil.copytree(ROOT / "pis", "pis", ignore=shutil.ignore_patterns(*APPLICATIONS))
    shutil.copytree(ROOT / "conf", "pis/conf")
    for files, _ in APPLICATIONS.values():
        for name in files:
            Path(f"pis/conf/{name}.yaml").unlink()
    code = (
        "import pis; from pis.config.parts import fitting_samplers, instantiate, option, options\n"
        "assert all(fitting_samplers(instantiate('model', option('model', name))) for name in options('model'))\n"
        "repr(pis.run({'name': 'speed_heading', 'steps': 3}, 'ekf', replications=1, reference=False, out='run'))\n"
        "print(pis.__file__)"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=environment)
    assert done.stdout.startswith(str(tmp_path)), done.stderr
    assert Path("run/track.png").exists()
