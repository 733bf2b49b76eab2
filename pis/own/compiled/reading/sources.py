"""Finding the syntax tree of a function, and the names that are local to it."""

import ast
import linecache
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType

from pis.own.compiled.reading.values import Refusal

FunctionTree = ast.FunctionDef | ast.Lambda
COMPREHENSIONS = (ast.ListComp, ast.GeneratorExp, ast.SetComp, ast.DictComp)


@lru_cache(maxsize=16)
def _parsed(text: str) -> ast.Module:
    return ast.parse(text)


def _codes_in(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes_in(constant)


def _fingerprint(code: CodeType) -> list[object]:
    """Its numbers and names. The instructions themselves depend on how the file was loaded."""
    return [
        (each.co_names, [repr(value) for value in each.co_consts if isinstance(value, int | float | tuple)])
        for each in _codes_in(code)
    ]


@lru_cache(maxsize=16)
def _fingerprints(text: str) -> list[list[object]]:
    flags = ast.PyCF_ALLOW_TOP_LEVEL_AWAIT  # as a notebook's cell may have
    return [_fingerprint(code) for code in _codes_in(compile(text, "", "exec", flags, dont_inherit=True))]


def _is_tree_of(node: ast.AST, code: CodeType) -> bool:
    if isinstance(node, ast.FunctionDef):
        first_line = min([node.lineno, *(decorator.lineno for decorator in node.decorator_list)])
        return node.name == code.co_name and first_line == code.co_firstlineno
    return isinstance(node, ast.Lambda) and code.co_name == "<lambda>" and node.lineno == code.co_firstlineno


def tree_of(code: CodeType, globals_: dict[str, object]) -> FunctionTree:
    linecache.checkcache(code.co_filename)
    text = "".join(linecache.getlines(code.co_filename, globals_))
    if not text:
        raise Refusal(f"the source of {code.co_name} is needed; put it in a file")
    changed = Refusal(f"{code.co_filename} has changed since {code.co_name} was loaded; load it again")
    try:
        trees = [node for node in ast.walk(_parsed(text)) if _is_tree_of(node, code)]
    except SyntaxError:
        raise changed from None
    if len(trees) > 1:
        raise Refusal("two lambdas share a line, and cannot be told apart")
    if not trees:
        raise changed
    is_rewritten = any(isinstance(node, ast.Assert) for node in ast.walk(trees[0]))  # as pytest does
    if not is_rewritten and _fingerprint(code) not in _fingerprints(text):
        raise changed
    assert isinstance(trees[0], FunctionTree)
    return trees[0]


def nodes_of_scope(node: ast.AST) -> Iterator[ast.AST]:
    """Those below it, without the insides of functions and comprehensions, which have scopes of their own."""
    for child in ast.iter_child_nodes(node):
        yield child
        if not isinstance(child, (ast.FunctionDef, ast.Lambda, *COMPREHENSIONS)):
            yield from nodes_of_scope(child)


def local_names(tree: ast.AST) -> set[str]:
    names = set()
    for node in nodes_of_scope(tree):
        if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
            names.add(node.id)
        elif isinstance(node, ast.arg):
            names.add(node.arg)
        elif isinstance(node, ast.FunctionDef):
            names.add(node.name)
    borrowed = [node.names for node in nodes_of_scope(tree) if isinstance(node, ast.Nonlocal | ast.Global)]
    return names.difference(*borrowed)


def makes_closures(tree: ast.AST) -> bool:
    return any(isinstance(node, FunctionTree) and node is not tree for node in ast.walk(tree))
