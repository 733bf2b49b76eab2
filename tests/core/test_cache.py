import errno
import os
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
import pytest

from pis.machine import shelf
from pis.machine.fingerprint import Fingerprints
from pis.machine.shelf import Shelf
from tests.helpers import ROOT

CODE = """
import numpy as np
from pis.core import resampling, weights
ess = weights.normalise(np.zeros(4))[2]
print(ess, sum(weights.exponentiate.stats.cache_misses.values()), len(resampling.gather.signatures))
"""
HELPERS = """
from typing import NamedTuple
import numpy as np
from pis.machine.addresses import Declaration
from pis.machine.elementwise import elementwise
from pis.machine.jit import inlined, kernel

SCALE = 2.0
OFFSET = 1.0
TABLE = np.array([3.0, 4.0])
UNUSED = 5.0

class Pair(NamedTuple):
    low: float
    high: float

@inlined
def scaled(x, power=1):
    return SCALE * x**power

@kernel
def looked_up(x):
    return TABLE[1] + scaled(x)

@elementwise
def halved(x):
    return x / 2

def pattern(x: float) -> float: ...

call = Declaration(pattern).call
"""
CALLER = """
import helpers
from helpers import call, halved, looked_up
from pis.machine.jit import kernel

@kernel
def total(pair, address):
    return looked_up(pair.low) + halved(pair.high) + helpers.OFFSET + call(address, x=1.0)
"""
SMALL = """
from pis.machine.jit import lean_kernel
SCALE = 2.0

@lean_kernel
def scaled(x):
    return SCALE * x
"""
KEY = "0123456789abcdef" * 4
DAY = 24 * 3600


def _key(load, helpers):
    pair = load("helpers", helpers).Pair(1.0, 2.0)
    return Fingerprints().of(load("caller", CALLER).total, (numba.typeof(pair), numba.int64))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("SCALE = 2.0", "SCALE = 2"),
        ("OFFSET = 1.0", "OFFSET = -1.0"),
        ("4.0]", "4.5]"),
        ("SCALE * x", "SCALE + x"),
        ("power=1", "power=2"),
        ("TABLE[1]", "TABLE[0]"),
        ("x / 2", "x / 3"),
        ("@inlined", "@kernel"),
        ("low: float\n    high: float", "high: float\n    low: float"),
        ("-> float", "-> int"),
    ],
)
def test_a_change_to_anything_that_a_kernel_takes_from_another_file_changes_its_key(load, old, new):
    assert _key(load, HELPERS.replace(old, new)) != _key(load, HELPERS)


def test_comments_and_what_a_kernel_does_not_use_leave_its_key(load):
    assert _key(load, "# moved down\n" + HELPERS.replace("5.0", "6.0")) == _key(load, HELPERS)


def _answer_and_loads(module):
    return module.scaled(3.0), sum(module.scaled.stats.cache_hits.values())


def test_a_kernel_is_loaded_unless_it_has_changed_or_its_entry_is_damaged(load, folder):
    assert _answer_and_loads(load("small", SMALL)) == (6.0, 0)
    assert _answer_and_loads(load("small", SMALL)) == (6.0, 1)
    for damaged in (
        lambda _: b"",
        lambda whole: whole[:-1],
        lambda whole: whole[:500] + bytes(512) + whole[1012:],
    ):
        for entry in folder.iterdir():
            entry.write_bytes(damaged(entry.read_bytes()))
        assert _answer_and_loads(load("small", SMALL)) == (6.0, 0)
    assert _answer_and_loads(load("small", SMALL)) == (6.0, 1)
    assert _answer_and_loads(load("small", SMALL.replace("2.0", "3.0"))) == (9.0, 0)


def test_a_constant_that_is_set_anew_does_not_reach_later_runs(load, folder):
    patched = load("small", SMALL)
    patched.scaled(np.int64(3))
    patched.SCALE = 10.0
    assert patched.scaled.compile((numba.float64,))(3.0) == 30.0
    assert _answer_and_loads(load("small", SMALL)) == (6.0, 0)


def test_a_cache_that_cannot_be_written_is_named_once_and_stops_nothing(load, folder, caplog):
    folder.parent.write_text("a file")
    for _ in range(2):
        assert _answer_and_loads(load("small", SMALL)) == (6.0, 0)
    assert caplog.text.count(str(folder)) == 1


def test_a_full_disk_leaves_no_part_of_an_entry(folder, monkeypatch, caplog):
    def fill_up(path, contents):
        path.write_text("the start")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    Shelf(folder).write("name", KEY, b"code")
    assert not list(folder.iterdir())
    assert "No space left" in caplog.text


def _age(days, *paths):
    for path in paths:
        os.utime(path, (time.time() - days * DAY,) * 2)


def test_idle_entries_are_cleared_and_used_ones_and_strangers_stay(folder):
    earlier = Shelf(folder)
    for name in "idle", "used":
        earlier.write(name, KEY, b"code")
    (folder / "notes.txt").write_text("not ours")
    (folder / f"killed-{KEY[:32]}.kernel.12ab").write_text("the start")
    _age(31, *folder.iterdir())
    assert earlier.read("used", KEY) == b"code"
    Shelf(folder).write("new", KEY, b"code")
    assert sorted(path.name.split("-")[0] for path in folder.iterdir()) == ["new", "notes.txt", "used"]


def test_beyond_the_limit_of_size_the_longest_idle_go(folder, monkeypatch):
    monkeypatch.setattr(shelf, "_MOST_BYTES", 2500)
    for days in 2, 4, 3:
        Shelf(folder).write(f"days{days}", KEY, bytes(1000))
        _age(days, *folder.glob(f"days{days}*"))
    Shelf(folder).clear_old()
    assert sorted(path.name[:5] for path in folder.iterdir()) == ["days2", "days3"]


def test_an_older_versions_folder_goes_only_when_that_has_stopped_using_it(folder):
    for name, days in ("a" * 12, 31), ("b" * 12, 2), ("other", 31):
        index = folder.parent / name / "core" / "weights.nbi"
        index.parent.mkdir(parents=True)
        index.touch()
        _age(days, index)
        _age(31, index.parent, index.parents[1])
    Shelf(folder).clear_old()
    assert sorted(path.name for path in folder.parent.iterdir()) == ["b" * 12, "other"]


@pytest.mark.slow
def test_processes_that_start_together_share_a_cache_outside_the_package(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path)}

    def start():
        return subprocess.Popen(
            [sys.executable, "-c", CODE], env=environment, stdout=subprocess.PIPE, text=True
        )

    assert all(process.communicate()[0].startswith("4.0 ") for process in [start(), start(), start()])
    assert start().communicate()[0] == "4.0 0 0\n"  # nothing compiled again, nor anything unused
    assert list(tmp_path.glob("pis/kernels/*.kernel"))
    assert not list((ROOT / "pis").rglob("*.nbc"))


def _output(code, **keys):
    return subprocess.run(
        [sys.executable, "-c", code], env=os.environ | keys, capture_output=True, text=True, check=True
    ).stdout


@pytest.mark.slow
def test_another_processor_or_setting_of_the_compiler_gets_its_own_entries(tmp_path):
    for setting in {}, {"NUMBA_CPU_NAME": "generic"}, {"NUMBA_BOUNDSCHECK": "1"}:
        assert _output(CODE, NUMBA_CACHE_DIR=str(tmp_path), **setting) == "4.0 1 0\n"


@pytest.mark.slow
def test_every_kernel_has_the_same_key_in_every_process():
    code = (
        "import importlib, pkgutil, pis\n"
        "from pis.machine.fingerprint import Fingerprints\n"
        "from pis.machine.jit import is_kernel\n"
        "for module in pkgutil.walk_packages(pis.__path__, 'pis.'):\n"
        "    for name, value in vars(importlib.import_module(module.name)).items():\n"
        "        if is_kernel(value): print(name, Fingerprints().of(value, ()))"
    )
    first, second = (_output(code, PYTHONHASHSEED=seed).splitlines() for seed in "12")
    assert len(first) > 200
    assert first == second


@pytest.mark.slow
def test_without_the_compiler_the_answers_are_the_same():
    code = (
        "import pis\n"
        "for model in {'name': 'stochastic_volatility', 'steps': 5}, 'temperature', 'one_sinusoid':\n"
        "    print(pis.run(model, particles=20, replications=1, reference=False, plots=False).summary.loc['rmse', 'value'])"
    )
    plain, compiled = (list(map(float, _output(code, NUMBA_DISABLE_JIT=flag).split())) for flag in "10")
    assert plain == pytest.approx(compiled, rel=1e-6)
