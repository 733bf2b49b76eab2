import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from pis.config.build import build_job
from pis.machine.aside import Wanted
from pis.machine.notice import compiling_announced
from tests.core.test_cache import SMALL

NESTED = """
import numpy as np
from pis.machine.jit import kernel

@kernel
def ramp(count):
    if count < 0:
        raise ValueError("no such ramp")
    values = np.empty(count)
    for k in range(count):
        values[k] = k
    return values

@kernel
def ends(count):
    return ramp(count)[-1] + ramp(2)[1] + ramp(3)[2]
"""


def test_a_kernel_serves_python_and_other_kernels_whichever_was_cached_first(load, folder):
    for order in ("ends", "ramp"), ("ramp", "ends"), ("ends", "ramp"):
        nested = load("nested", NESTED)
        answers = {name: getattr(nested, name)(4) for name in order}
        assert answers["ends"] == 6.0
        assert answers["ramp"].tolist() == [0, 1, 2, 3]
        with pytest.raises(ValueError, match="no such ramp"):
            nested.ends(-1)
        assert (
            len(list(folder.iterdir())) == 4
        )  # a body and an entry for each, whatever numbers are spelt out
    assert not nested.ends.stats.cache_misses


def test_a_callee_gets_no_machine_code_of_its_own_and_other_peoples_kernels_still_do(load, folder):
    scaled = load("small", SMALL).scaled
    assert numba.njit(lambda x: scaled(x) + 1.0)(3.0) == 7.0
    assert not scaled.is_cached((numba.float64,))
    assert gc.isenabled()


def test_a_kernel_can_be_built_again_as_a_worker_would(load, folder):
    scaled = load("small", SMALL).scaled
    sent = scaled._reduce_states() | {"uuid": "of another process"}
    assert type(scaled)._rebuild(**sent)(3.0) == 6.0


def test_compiling_is_announced_once_and_loading_is_not(load, folder, capsys):
    for lines in 1, 0:
        scaled = load("small", SMALL).scaled
        with compiling_announced():
            scaled(1.0)
            scaled(1)
        assert capsys.readouterr().err.count("Compiling") == lines
    scaled(np.float32(1))
    assert not capsys.readouterr().err


@pytest.mark.slow
def test_a_small_learner_compiles_little_once_and_uses_what_is_compiled_aside(tmp_path):
    np.savetxt("level.csv", np.random.default_rng(0).standard_normal(60))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    keys = {
        "model": "structural",
        "data.path": "level.csv",
        "sampler": "learn",
        "plots": "false",
        "workers": 1,
    }
    command = [Path(sys.executable).with_name("pis-run"), *(f"{key}={value}" for key, value in keys.items())]

    def entries():
        return {path.name for path in tmp_path.rglob("*.kernel")}

    def errors_of_a_run():
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr

    assert "Compiling" in errors_of_a_run()
    needed = entries()
    assert not [name for name in needed if "quantiles" in name or "residual" in name]
    assert "Compiling" not in errors_of_a_run()

    job = build_job({"model": "structural", "sampler": "learn", "data": {"path": "level.csv"}})
    later = [wanted.as_text() for wanted in job.sampler.later_kernels(job.model)]
    shutil.rmtree(tmp_path / "cache")
    subprocess.run([sys.executable, "-m", "pis.machine.aside", *later], env=environment, check=True)
    assert len(entries()) >= 2 * len(later) > 0
    assert entries() < needed


@pytest.mark.parametrize("model", ["structural", "stochastic_volatility"])
def test_the_kernels_that_a_learner_wants_later_can_be_found_by_another_process(model):
    job = build_job({"model": model, "sampler": "learn"})
    later = job.sampler.later_kernels(job.model)
    assert len(later) > 3  # its filter adds to its own
    for wanted in later:
        assert Wanted.from_text(wanted.as_text()).kernel is wanted.kernel
        assert len(wanted.signature()) == wanted.kernel.py_func.__code__.co_argcount
