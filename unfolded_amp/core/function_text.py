"""The text of a function, and what it names outside itself."""

import ast
import linecache
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

CHANGING = {"append", "extend", "add", "update", "setdefault"}  # methods


class Key(NamedTuple):
    value: Any


Path = tuple[Any, ...]  # a name, then any attributes and constant keys


class Text(NamedTuple):
    dump: str  # without comments and layout
    imports: list[ast.Import | ast.ImportFrom]
    read: set[Path]  # which begin with a global, a variable of an outer function, or an import
    written: set[Path]


def text_of(code: CodeType) -> Text:
    linecache.checkcache(code.co_filename)
    return _text(code, "".join(linecache.getlines(code.co_filename)))


@lru_cache(1024)
def _text(code: CodeType, file: str) -> Text:
    outer = {*_names(code), *code.co_freevars}
    if not (found := _functions(file).get((code.co_name, code.co_firstlineno))):
        return Text("", [], {(name,) for name in outer}, set())
    nodes = [node for each in found for node in ast.walk(each)]
    imports = [each for each in nodes if isinstance(each, ast.Import | ast.ImportFrom)]
    outer -= {*code.co_varnames, *code.co_cellvars}
    outer |= {(x.asname or x.name).partition(".")[0] for each in imports for x in each.names}
    read = {path for each in found for path in _paths(each) if path[0] in outer}
    written = {_path(each)[0] for each in map(_target, nodes) if each}
    return Text(" ".join(map(ast.dump, found)), imports, read, written)


@lru_cache(64)
def _functions(file: str) -> dict[tuple[str, int], list[ast.AST]]:
    """By their names and first lines, as compiled code knows them."""
    found: dict[tuple[str, int], list[ast.AST]] = {}
    try:
        tree = ast.parse(file)
    except SyntaxError:  # it is being edited
        return found
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.Lambda):
            first = min(each.lineno for each in (node, *getattr(node, "decorator_list", ())))
            found.setdefault((getattr(node, "name", "<lambda>"), first), []).append(node)
    return found


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, CodeType) else ()


def _path(node: ast.AST) -> tuple[Path, list[ast.AST]]:
    """The one that an expression spells, and the other expressions inside it.

    Its name is None where it begins with no name, as `type(self).calls` does.
    """
    match node:
        case ast.Name():
            return (node.id,), []
        case ast.Attribute(inner, name):
            step: Any = name
        case ast.Subscript(inner, ast.Constant(key)):
            step = Key(key)
        case ast.Call(ast.Attribute(inner, "get"), [ast.Constant(key), *rest]):
            path, others = _path(inner)
            return (*path, Key(key)), others + rest
        case _:
            return (None,), list(ast.iter_child_nodes(node))
    path, others = _path(inner)
    return (*path, step), others


def _paths(node: ast.AST) -> Iterator[Path]:
    path, others = _path(node)
    yield path
    for each in others:
        yield from _paths(each)


def _target(node: ast.AST) -> ast.AST | None:
    """What a node assigns to, or adds to."""
    match node:
        case ast.Subscript(inner, key, ast.Store()) if not isinstance(key, ast.Constant):
            return inner
        case ast.Name(ctx=ast.Store()) | ast.Attribute(ctx=ast.Store()):
            return node
        case ast.Subscript(ctx=ast.Store()):
            return node
        case ast.Call(ast.Attribute(inner, method)) if method in CHANGING:
            return inner
    return None
