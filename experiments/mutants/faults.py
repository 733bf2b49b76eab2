"""Every small fault that the numerical, checking and reading code could have, and a seeded draw of them."""

import ast
import copy
import difflib
import hashlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_FOLDERS = ("core", "data", "reference", "samplers", "checks", "models", "runner/panel")
_FILES = {
    "runner": "backtesting checking file_rows forecasting metrics record replication scoring second_opinion "
    "spread tables tally unit_evidences",
    "report": "contests ranking results sweep_tables",
}
_ONLY_FOR_SHOW = ("plots.py", "habits.py", "progress.py")

_OTHER_OPERATOR: dict[type, type] = {
    ast.Add: ast.Sub,
    ast.Sub: ast.Add,
    ast.Mult: ast.Div,
    ast.Div: ast.Mult,
    ast.FloorDiv: ast.Mult,
    ast.Mod: ast.FloorDiv,
    ast.Pow: ast.Mult,
    ast.BitAnd: ast.BitOr,
    ast.BitOr: ast.BitAnd,
    ast.BitXor: ast.BitOr,
    ast.LShift: ast.RShift,
    ast.RShift: ast.LShift,
    ast.And: ast.Or,
    ast.Or: ast.And,
}
_OTHER_FUNCTION = {"min": "max", "minimum": "maximum", "argmin": "argmax", "any": "all", "floor": "ceil"}
_OTHER_FUNCTION |= {other: name for name, other in _OTHER_FUNCTION.items()}
_REVERSED: dict[type, type] = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Eq: ast.NotEq, ast.Is: ast.IsNot}
_REVERSED |= {ast.In: ast.NotIn}
_REVERSED |= {other: kind for kind, other in _REVERSED.items()}
_SHIFTED: dict[type, type] = {ast.Lt: ast.LtE, ast.LtE: ast.Lt, ast.Gt: ast.GtE, ast.GtE: ast.Gt}
_LARGEST_RAISED_BY_ONE = 9  # a larger whole number is a size or a limit, and is doubled as a float is

_NOT_RUN = ("annotation", "returns", "decorator_list")
_IDLE_KEYWORDS = ("message", "way_out", "strict")  # the last is zip's assertion


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


@dataclass(frozen=True)
class Fault:
    name: str  # which stays while its own line and function do
    path: str  # from the repository's root
    kind: str
    source: bytes
    old: Any  # nodes of the syntax tree
    new: Any

    @property
    def line(self) -> int:
        return int(self.old.lineno)

    def planted(self) -> bytes:
        lines = self.source.splitlines(keepends=True)
        before = b"".join(lines[: self.old.lineno - 1]) + lines[self.old.lineno - 1][: self.old.col_offset]
        after = lines[self.old.end_lineno - 1][self.old.end_col_offset :] + b"".join(
            lines[self.old.end_lineno :]
        )
        text = ast.unparse(self.new)
        if not isinstance(self.new, ast.stmt | ast.Constant | ast.Name | ast.Call):
            text = f"({text})"
        return before + text.encode() + after

    def diff(self) -> str:
        old, new = (text.decode().splitlines() for text in (self.source, self.planted()))
        return "\n".join(difflib.unified_diff(old, new, self.path, self.path, n=2, lineterm=""))


def _with(node: Any, **fields: Any) -> Any:
    changed = copy.copy(node)
    vars(changed).update(fields)
    return changed


def _is_text_or_collection(node: ast.AST) -> bool:
    """Another operator on those could only raise a TypeError, which would flatter the tests."""
    if isinstance(node, ast.Constant):
        return not isinstance(node.value, int | float | complex)
    return isinstance(node, ast.JoinedStr | ast.List | ast.Tuple | ast.Dict | ast.ListComp | ast.DictComp)


def _other_operators(node: ast.AST) -> Iterator[ast.AST]:
    if isinstance(node, ast.BinOp | ast.AugAssign | ast.BoolOp) and type(node.op) in _OTHER_OPERATOR:
        if isinstance(node, ast.BoolOp) or not any(map(_is_text_or_collection, ast.iter_child_nodes(node))):
            yield _with(node, op=_OTHER_OPERATOR[type(node.op)]())
    elif isinstance(node, ast.UnaryOp):
        yield node.operand
    elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name | ast.Attribute):
        field = "id" if isinstance(node.func, ast.Name) else "attr"
        if other := _OTHER_FUNCTION.get(getattr(node.func, field)):
            yield _with(node, func=_with(node.func, **{field: other}))


def _is_whole(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Name) and node.func.id == "len"
    return isinstance(node, ast.Constant) and type(node.value) is int


def _other_comparisons(node: ast.Compare) -> Iterator[ast.AST]:
    """Floats are all but never equal, so a boundary is moved only beside a length or a whole number."""
    sides = [node.left, *node.comparators]
    for k, operator in enumerate(node.ops):
        kinds = [_REVERSED[type(operator)]]
        if type(operator) in _SHIFTED and any(map(_is_whole, sides[k : k + 2])):
            kinds.append(_SHIFTED[type(operator)])
        for kind in kinds:
            yield _with(node, ops=[*node.ops[:k], kind(), *node.ops[k + 1 :]])


def _other_number(value: float) -> float:
    if isinstance(value, bool):
        return not value
    if not value or (isinstance(value, int) and value <= _LARGEST_RAISED_BY_ONE):
        return value + 1
    return 2 * value


def _can_be_dropped(node: ast.AST, function: str) -> bool:
    """Not if it defines a name, whose loss any test would notice."""
    if isinstance(node, ast.Assign):
        is_stored = isinstance(node.targets[0], ast.Attribute) and function != "__init__"
        return is_stored or isinstance(node.targets[0], ast.Subscript)
    if isinstance(node, ast.Expr):
        return isinstance(node.value, ast.Call)
    return isinstance(node, ast.AugAssign | ast.Raise | ast.Break | ast.Continue)


def _changes(node: ast.AST, function: str, is_index: bool) -> Iterator[tuple[str, ast.AST]]:
    for new in _other_operators(node):
        yield "index" if is_index else "operator", new
    if isinstance(node, ast.Compare):
        for new in _other_comparisons(node):
            yield "comparison", new
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        yield "index" if is_index else "constant", ast.Constant(_other_number(node.value))
    if _can_be_dropped(node, function):
        yield "dropped statement", ast.Pass()


def _is_left_alone(node: ast.AST) -> bool:
    """Messages, assertions, and seeds, of which any is as good as another."""
    if isinstance(node, ast.keyword):
        return node.arg in _IDLE_KEYWORDS
    if isinstance(node, ast.Call):
        return getattr(node.func, "attr", "") == "default_rng"
    return isinstance(node, ast.JoinedStr | ast.Assert)


def _places(node: ast.AST, function: str = "", is_index: bool = False) -> Iterator[tuple[Any, str, bool]]:
    """Each node that may be changed, its function's name, and whether it lies in an index."""
    if _is_left_alone(node):
        return
    yield node, function, is_index
    if isinstance(node, ast.Raise):
        return
    if isinstance(node, ast.FunctionDef):
        function = node.name
    for field, value in ast.iter_fields(node):
        children = value if isinstance(value, list) else [value]
        for child in children:
            if isinstance(child, ast.AST) and field not in _NOT_RUN:
                yield from _places(child, function, is_index or field == "slice")


def faults_of(path: str, source: bytes) -> Iterator[Fault]:
    lines = source.splitlines()
    seen: Counter[tuple[Any, ...]] = Counter()
    for node, function, is_index in _places(ast.parse(source)):
        for kind, new in _changes(node, function, is_index):
            place = (path, function, lines[node.lineno - 1].strip())
            seen[place] += 1
            yield Fault(digest(place, seen[place]), path, kind, source, node, new)


def mutated_files(root: Path) -> list[Path]:
    paths = [path for folder in _FOLDERS for path in (root / "pis" / folder).rglob("*.py")]
    paths += [root / "pis" / folder / f"{name}.py" for folder in _FILES for name in _FILES[folder].split()]
    return sorted(path for path in paths if path.name not in _ONLY_FOR_SHOW)


def shuffled_faults(root: Path, seed: int) -> list[Fault]:
    """Each has its own lot, so that a change elsewhere in the source leaves the first few as they were."""
    faults = [
        fault
        for path in mutated_files(root)
        for fault in faults_of(path.relative_to(root).as_posix(), path.read_bytes())
    ]
    return sorted(faults, key=lambda fault: digest(seed, fault.name))
