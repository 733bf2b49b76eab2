import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT

CODE = """
import numpy as np
from pis.core import resampling, weights
ess = weights.normalise(np.zeros(4))[2]
print(ess, sum(weights.exponentiate.stats.cache_misses.values()), len(resampling.gather.signatures))
"""


@pytest.mark.slow
def test_processes_that_start_together_share_a_cache_outside_the_package(tmp_path):
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"} | {
        "XDG_CACHE_HOME": str(tmp_path)
    }

    def start():
        return subprocess.Popen(
            [sys.executable, "-c", CODE], env=environment, stdout=subprocess.PIPE, text=True
        )

    assert all(process.communicate()[0].startswith("4.0 ") for process in [start(), start(), start()])
    assert start().communicate()[0].split() == [
        "4.0",
        "0",
        "0",
    ]  # nothing compiled again, nor anything unused
    assert list(Path("pis").rglob("*.nbc")) and not list((ROOT / "pis").rglob("*.nbc"))


def _output(code, **keys):
    return subprocess.run(
        [sys.executable, "-c", code], env=os.environ | keys, capture_output=True, text=True, check=True
    ).stdout


@pytest.mark.slow
def test_a_damaged_cache_is_compiled_again_and_another_processor_gets_its_own(tmp_path):
    keys, where = (
        {"NUMBA_CACHE_DIR": str(tmp_path)},
        CODE + "from pis.machine.jit import CACHE_FOLDER; print(CACHE_FOLDER)",
    )
    first = _output(where, **keys)
    for path in tmp_path.rglob("*.nbi"):
        path.write_bytes(b"")
    assert _output(where, **keys) == first
    assert _output(where, **keys, NUMBA_CPU_NAME="generic").split()[-1] != first.split()[-1]


@pytest.mark.slow
def test_without_the_compiler_the_answers_are_the_same():
    code = (
        "import pis\n"
        "for model in {'name': 'stochastic_volatility', 'steps': 5}, 'temperature', 'one_sinusoid':\n"
        "    print(pis.run(model, particles=20, replications=1, reference=False, plots=False).summary.loc['rmse', 'value'])"
    )
    plain, compiled = (list(map(float, _output(code, NUMBA_DISABLE_JIT=flag).split())) for flag in "10")
    assert plain == pytest.approx(compiled, rel=1e-6)
