import os
import subprocess
import sys
from pathlib import Path

from tests.helpers import ROOT

CODE = """
import numpy as np
from pis.core import resampling, weights
ess = weights.normalise(np.zeros(4))[2]
print(ess, sum(weights.exponentiate.stats.cache_misses.values()), len(resampling.gather.signatures))
"""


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
