"""Which tests reach a line, and in what order to try them.

Tracing sees neither the inside of a kernel nor who needs a line that ran at import. Such a line counts as reached by
the tests that reach a line which names its kernel or constant.
"""

import ast
import difflib
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from experiments.mutants.mapping import AT_IMPORT, Traced, stored_map

_LEAST_SECONDS = 0.005  # pytest's own, for each test
_HEAD_START = 10  # a test that imports the file itself is taken as so many times cheaper


class _Source:
    """One file's statements and names."""

    def __init__(self, file: Path) -> None:
        self.text = file.read_text(encoding="utf-8")
        self.tree = ast.parse(self.text)
        self.imported: dict[str, str] = {}  # name -> its module
        self.names: dict[str, list[int]] = defaultdict(list)  # name -> the lines that use it
        self.attributes: dict[str, list[int]] = defaultdict(list)
        for node in ast.walk(self.tree):
            if isinstance(node, ast.ImportFrom):
                self.imported |= {alias.name: node.module or "" for alias in node.names}
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load):
                self.names[node.id].append(node.lineno)
            elif isinstance(node, ast.Attribute):
                self.attributes[node.attr].append(node.lineno)

    def around(self, line: int) -> list[Any]:
        """The statements that hold the line, from the outermost."""
        statements = []
        inner = _statement_at(self.tree, line)
        while inner:
            statements.append(inner)
            inner = _statement_at(inner, line)
        return statements

    def is_hidden(self, function: ast.FunctionDef) -> bool:
        """Whether it is compiled, or runs only for the first test that calls it."""
        names = [
            node.id
            for mark in function.decorator_list
            for node in ast.walk(mark)
            if isinstance(node, ast.Name)
        ]
        return any(
            name in ("cache", "lru_cache") or self.imported.get(name, "").startswith("pis.machine")
            for name in names
        )


def _statement_at(parent: ast.AST, line: int) -> Any:
    child: Any
    for child in ast.iter_child_nodes(parent):
        if isinstance(child, ast.stmt | ast.ExceptHandler):
            first = min(node.lineno for node in [child, *getattr(child, "decorator_list", [])])
            if first <= line <= (child.end_lineno or first):
                return child
    return None


def _own_lines(statement: Any) -> range:
    """Without a compound statement's body. A function's signature matters wherever its body runs."""
    if isinstance(statement, ast.FunctionDef):
        return range(statement.body[0].lineno, (statement.end_lineno or 0) + 1)
    last = statement.body[0].lineno - 1 if hasattr(statement, "body") else statement.end_lineno
    return range(statement.lineno, max(last, statement.lineno) + 1)


def _names_given_by(statement: Any) -> list[str]:
    """A bare call at import, such as a registration, bears on all that it names."""
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return [statement.name]
    names = [node for node in ast.walk(statement) if isinstance(node, ast.Name)]
    return [name.id for name in names if isinstance(name.ctx, ast.Store)] or [name.id for name in names]


def earlier_lines(old: str, new: str) -> dict[int, range]:
    """For each line of the new text, those of the old that it stands for. A new line stands for its neighbours."""
    earlier = {}
    matcher = difflib.SequenceMatcher(None, old.splitlines(), new.splitlines())
    for tag, old_start, old_end, new_start, new_end in matcher.get_opcodes():
        for k, line in enumerate(range(new_start + 1, new_end + 1)):
            if tag == "equal":
                earlier[line] = range(old_start + 1 + k, old_start + 2 + k)
            else:
                earlier[line] = range(old_start, old_end + 2)
    return earlier


class Reach:
    def __init__(self, root: Path, state: Path) -> None:
        self.root = root
        self.state = state
        self.traced = stored_map(state)
        files = [file for folder in ("pis", "tests") for file in (root / folder).rglob("*.py")]
        self.texts = {file.relative_to(root).as_posix(): file.read_text(encoding="utf-8") for file in files}
        self.source = cache(lambda path: _Source(root / path))
        self._earlier = cache(self._earlier_lines)

    def _earlier_lines(self, path: str, version: str) -> dict[int, range]:
        return earlier_lines((self.state / "sources" / version).read_text(encoding="utf-8"), self.texts[path])

    def _running(self, path: str, lines: range) -> set[str]:
        @cache
        def mask(version: str) -> int:
            earlier = self._earlier(path, version)
            return sum({1 << old for line in lines for old in earlier[line]})

        tests = [traced for traced in self.traced.values() if path in traced.lines]
        return {
            traced.test for traced in tests if mask(traced.lines[path][0]) & int(traced.lines[path][1], 16)
        }

    def _reaching(self, path: str, line: int, followed: set[tuple[str, str]]) -> set[str]:
        source = self.source(path)
        statements = source.around(line)
        function = next((node for node in statements if isinstance(node, ast.FunctionDef)), None)
        tests: set[str] = set()
        if function:
            tests = self._running(path, _own_lines(statements[-1]))
            entering = self._running(path, _own_lines(function))
            if entering and AT_IMPORT not in tests and not source.is_hidden(function):
                return tests
        elif path.startswith("tests/"):
            return {test for test in self.traced if test.startswith(f"{path}::")}
        in_class = isinstance(statements[0], ast.ClassDef) and len(statements) > 1
        for name in _names_given_by(statements[1] if in_class else statements[0]):
            if (path, name) not in followed:
                followed.add((path, name))
                for use in self._uses(path, name, in_class):
                    tests |= self._reaching(*use, followed)
        return tests

    def _uses(self, home: str, name: str, is_attribute: bool) -> Iterator[tuple[str, int]]:
        for path, text in self.texts.items():
            if name not in text:
                continue
            source = self.source(path)
            lines = []
            if is_attribute or Path(home).stem in source.imported:
                lines += source.attributes[name]
            if path == home or name in source.imported:
                lines += source.names[name]
            yield from ((path, line) for line in lines)

    def tests_of(self, path: str, line: int) -> list[Traced]:
        """Cheapest first. A test's cases add up, so that hundreds of like ones do not hold up the others."""
        reaching = [self.traced[test] for test in sorted(self._reaching(path, line, set()))]
        usable = [traced for traced in reaching if traced.is_usable and file_of(traced.test) in self.texts]
        spent: dict[str, float] = defaultdict(float)
        places = {}
        for traced in sorted(usable, key=lambda traced: traced.seconds):
            function = traced.test.partition("[")[0]
            spent[function] += traced.seconds + _LEAST_SECONDS
            is_direct = self._imports(file_of(traced.test), path)
            is_near = is_direct or path in traced.lines
            places[traced.test] = (not is_near, spent[function] / (_HEAD_START if is_direct else 1))
        return sorted(usable, key=lambda traced: places[traced.test])

    def _imports(self, importer: str, path: str) -> bool:
        module = path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
        imported = self.source(importer).imported
        return any(module in (home, f"{home}.{name}") for name, home in imported.items())


def file_of(test: str) -> str:
    return test.partition("::")[0]
