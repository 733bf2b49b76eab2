import ast
import re
import tomllib
from typing import NamedTuple

import numba
import numpy as np
import pytest
from packaging.requirements import Requirement

from pis.machine.addresses import Declaration
from pis.machine.types import Array, Line
from tests.helpers import ROOT

PRIVATE_WORDS = re.compile(
    r"\b(_nrt|cgutils|get_call_template|fndesc|typing_context|intrinsic_or)\b|\.overloads\b"
)


def _uses_of_numba(source):
    uses = [match.group() for match in PRIVATE_WORDS.finditer(source)]
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            uses += [alias.name for alias in node.names if re.match("numba|llvmlite", alias.name)]
        elif isinstance(node, ast.ImportFrom) and re.match("numba|llvmlite", node.module or ""):
            uses.append(node.module)
    return uses


@pytest.mark.slow
def test_only_the_machine_knows_numba_and_llvm():
    package = ROOT / "pis"
    uses = {path: _uses_of_numba(path.read_text(encoding="utf-8")) for path in package.rglob("*.py")}
    assert {str(path.parent.relative_to(package)) for path in uses if uses[path]} == {"machine"}


def test_numba_is_bounded_above_and_llvmlite_is_declared():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    allowed = {requirement.name: requirement.specifier for requirement in map(Requirement, listed)}
    assert "llvmlite" in allowed
    assert numba.__version__ in allowed["numba"]
    assert "99" not in allowed["numba"]


class Ramp(NamedTuple):
    offset: float
    values: Line


def pattern(ramp: Ramp, index: int, scale: float) -> float:
    pass


DECLARED = Declaration(pattern)
call = DECLARED.call
RAMP = Ramp(100.0, np.arange(4.0))


@numba.njit
def _read(ramp, index, scale):
    if index < 0:
        raise IndexError("before the start")
    return ramp.offset + scale * ramp.values[index]


def test_a_call_goes_by_its_names_and_passes_errors_on():
    def caller(callee, ramp, index):
        return call(callee, scale=10.0, index=index, ramp=ramp)

    compiled = numba.njit(caller)
    assert compiled(DECLARED.address_of(_read), RAMP, 3) == 130.0
    assert caller(DECLARED.entry_of(_read), RAMP, 3) == caller(_read.py_func, RAMP, 3) == 130.0
    with pytest.raises(IndexError, match="before the start"):
        compiled(DECLARED.address_of(_read), RAMP, -1)


@pytest.mark.parametrize(
    ("caller", "ramp", "complaint"),
    [
        (lambda at, ramp: call(at, ramp=ramp, index=1.5, scale=1.0), RAMP, "declares index as int64"),
        (lambda at, ramp: call(at, ramp=ramp, index=1), RAMP, "scale"),
        (lambda at, ramp: call(at, ramp=ramp, index=1, scale=1.0, shift=1.0), RAMP, "shift"),
        (lambda at, ramp: call(at, ramp=ramp, index=1, scale=1.0), Ramp(0.0, np.arange(4)), "declares ramp"),
        (
            lambda at, ramp: call(at, ramp=ramp, index=1, scale=1.0),
            Ramp(0.0, np.ones(8)[::2]),
            "declares ramp",
        ),
    ],
)
def test_a_caller_that_departs_from_the_declaration_does_not_compile(caller, ramp, complaint):
    with pytest.raises(numba.TypingError, match=complaint):
        numba.njit(caller)(DECLARED.address_of(_read), ramp)


def test_python_cannot_leave_out_an_argument_either():
    with pytest.raises(TypeError, match="pattern declares"):
        call(_read, ramp=RAMP, index=1)


@pytest.mark.parametrize(
    ("callee", "complaint"),
    [
        (lambda ramp, index: 1.0, "takes"),
        (lambda ramp, scale, index: 1.0, "takes"),
        (lambda ramp, index, scale: index, "returns int64"),
    ],
)
def test_a_callee_that_departs_from_the_declaration_gets_no_address(callee, complaint):
    with pytest.raises(TypeError, match=complaint):
        DECLARED.address_of(numba.njit(callee))


def test_a_declaration_must_give_each_arrays_layout():
    def vague(values: Array) -> None:
        pass

    with pytest.raises(TypeError, match="does not say how it is compiled"):
        Declaration(vague)
