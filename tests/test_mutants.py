"""The machinery of `make mutants`."""

import ast
import subprocess
import sys

import pytest

from experiments.mutants.faults import faults_of, mutated_files
from experiments.mutants.reach import earlier_lines
from tests.helpers import ROOT


def planted(source):
    return [ast.unparse(ast.parse(fault.planted())) for fault in faults_of("file.py", source.encode())]


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("é = a * (b - c)", ["é = a / (b - c)", "é = a * (b + c)"]),
        ("y = x[-1] ** 0.5", ["y = x[-1] * 0.5", "y = x[1] ** 0.5", "y = x[-2] ** 0.5", "y = x[-1] ** 1.0"]),
        ("y = len(x) < n", ["y = len(x) > n", "y = len(x) <= n"]),
        ("y = a <= b", ["y = a >= b"]),
        ("y += min(a, 50)", ["y -= min(a, 50)", "pass", "y += max(a, 50)", "y += min(a, 100)"]),
        ("raise Error(a + 1)", ["pass"]),
        ("y = zip(a, np.random.default_rng(0), strict=True)", []),
        ("y: A | B = Finding(f'{a + 1}', message=b + c) + [d]", []),
    ],
)
def test_the_faults_of_a_line(source, expected):
    assert planted(source) == expected


def test_a_fault_keeps_its_name_when_other_lines_change():
    before, after = (
        [fault.name for fault in faults_of("file.py", source)]
        for source in (b"y = a + 1\ny = a + 1", b"z = 2\ny = a + 1\ny = a + 1")
    )
    assert len(set(before)) == 4
    assert after[1:] == before


def test_every_file_that_is_named_exists():
    assert [path for path in mutated_files(ROOT) if not path.exists()] == []


def test_lines_are_followed_through_an_edit():
    earlier = earlier_lines("a\nb\nc", "new\na\nB\nc")
    assert [list(earlier[line]) for line in (2, 3, 4)] == [[1], [1, 2, 3], [3]]


TOY = """\
from pis.machine.jit import kernel

SCALE = 3.0


@kernel
def scaled(x):
    return SCALE * x


def countdown(n):
    while n:
        n -= 1
    return n


def unchecked(x):
    return x + 7


def unreached(x):
    return -x
"""
TOY_TESTS = """\
from pathlib import Path

from pis.toy import countdown, scaled, unchecked


def test_scaled():
    assert scaled(2.0) == 6.0


def test_countdown():
    assert countdown(1) == 0


def test_breaks_after_it_was_traced():
    unchecked(1)
    assert not Path("broken").exists()
"""
TRIALS = """\
from pathlib import Path
from experiments.mutants import faults, mapping, reach, sandbox, trial

trial._ENDLESS_SECONDS = 0.5
state = Path("state").resolve()
with sandbox.sandbox(Path.cwd() / "toy") as box:
    mapping.refresh_map(box, state, [])
    (box.tree / "broken").touch()
    tests = reach.Reach(box.tree, state)
    for fault in faults.faults_of("pis/toy.py", (box.tree / "pis/toy.py").read_bytes()):
        result = trial.try_fault(box, fault, tests.tests_of(fault.path, fault.line), set())
        print("line", fault.line, result.how or "survived")
"""


@pytest.mark.slow
def test_faults_in_cached_kernels_are_caught_and_a_broken_test_catches_nothing(tmp_path, monkeypatch):
    files = {"pis/__init__.py": "", "pis/toy.py": TOY, "tests/test_toy.py": TOY_TESTS, "pytest.ini": ""}
    files |= {f"pis/machine/{path.name}": path.read_text() for path in (ROOT / "pis/machine").glob("*.py")}
    for name, text in files.items():
        (tmp_path / "toy" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "toy" / name).write_text(text)
    subprocess.run(["git", "init", "-q", "toy"], check=True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    printed = subprocess.run(
        [sys.executable, "-c", TRIALS], capture_output=True, text=True, check=True
    ).stdout
    assert [line for line in printed.splitlines() if line.startswith("line")] == [
        "line 3 wrong answer",
        "line 8 wrong answer",
        *["line 13 endless loop"] * 3,
        *["line 18 survived"] * 2,
        "line 22 survived",
    ]
    assert (tmp_path / "toy/pis/toy.py").read_text() == TOY
    assert len(list((tmp_path / "cache").rglob("*scaled*.kernel"))) == 2  # its body and its entry
