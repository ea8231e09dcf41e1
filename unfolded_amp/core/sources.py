"""A digest of the text of the code behind some classes and functions.

Of a user's files it takes the definitions that this code names, so that the rest of a script can
change. No reading of a text finds all that a result depends on: whoever reuses a result must also
compute some of it again.
"""

import ast
import hashlib
import inspect
import linecache
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from importlib import import_module
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from unfolded_amp.core.package_text import PACKAGE, package_digests

LIBRARIES = {PACKAGE, "torch", "numpy", "scipy", "pydantic", *sys.stdlib_module_names}
DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)

Names = Mapping[str, Any]  # a module's, or those that a function sees


def code_digest(*things: Any) -> str:
    """Of classes, functions, and modules or folders of this package by their dotted names."""
    reader = _Reader({_home(_module_of(each)) for each in things})
    for each in things:
        reader.value(each)
    ours = frozenset(reader.ours | {each for each in things if isinstance(each, str)})
    return hashlib.sha256(repr(sorted(reader.texts | package_digests(ours))).encode()).hexdigest()


def is_users(thing: Any) -> bool:
    return _home(_module_of(thing)) not in LIBRARIES


def _module_of(thing: Any) -> str:
    if isinstance(thing, FunctionType):  # whose __module__ a decorator may have copied
        return str(thing.__globals__.get("__name__"))
    return (thing if isinstance(thing, type) else type(thing)).__module__


def _home(module: str) -> str:
    return module.partition(".")[0]


class _Reader:
    """Gathers texts. It stays out of installed libraries, but for the `homes` that it starts in."""

    def __init__(self, homes: set[str]) -> None:
        self.homes, self.texts, self.ours = homes, set[str](), set[str]()
        self.seen = dict[Any, Any]()  # which keeps its objects alive, so that no id is used twice

    def follows(self, module: str) -> bool:
        installed = "-packages" in str(getattr(sys.modules.get(module), "__file__", ""))
        return _home(module) not in LIBRARIES and (_home(module) in self.homes or not installed)

    def value(self, value: Any) -> None:
        if id(value) in self.seen:
            return
        self.seen[id(value)] = value
        if _home(module := _module_of(value)) == PACKAGE:
            self.ours.add(module)
        match value:
            case type():
                self.values(value.__bases__)
                if self.follows(module):
                    self.class_(value)
            case FunctionType() if self.follows(module):
                self.function(value)
            case MethodType() | staticmethod() | classmethod():
                self.values([value.__func__, getattr(value, "__self__", None)])
            case partial() | cached_property():
                self.value(value.func)
            case property():
                self.value(value.fget)
            case _:  # an instance, or a library's wrapper around a function
                self.values([type(value), inspect.getattr_static(value, "__wrapped__", None)])

    def values(self, values: Iterable[Any]) -> None:
        for each in list(values):
            self.value(each)

    def class_(self, kind: type) -> None:
        self.values(vars(kind).values())
        # In a notebook, only its methods know the cell that it came from.
        methods = [inspect.unwrap(x) for x in vars(kind).values() if isinstance(x, FunctionType)]
        own = [x for x in methods if _module_of(x) == kind.__module__]
        names = own[0].__globals__ if own else _names_of(kind.__module__)
        file = own[0].__code__.co_filename if own else _file(names)
        for node in _definitions(_tree(file)):
            if isinstance(node, ast.ClassDef) and node.name == kind.__name__:
                self.statement(node, file, names)

    def function(self, function: FunctionType) -> None:
        # A file may have been edited since it was imported, and a prompt leaves no text at all.
        code, names = function.__code__, dict(function.__globals__)
        self.texts.add(repr(_compiled(code)))
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not yet assigned
                names[name] = cell.cell_contents
        nodes = [each for each in _definitions(_tree(code.co_filename)) if _defines(each, code)]
        for node in nodes:
            self.statement(node, code.co_filename, names)
        for name in () if nodes else (*code.co_names, *code.co_freevars):
            self.path([name], code.co_filename, names)

    def statement(self, node: ast.AST, file: str, names: Names) -> None:
        text, imports, local, paths = _read(node)
        self.texts.add(text)
        for path in paths:
            for each in imports:
                self.imported(each, path, names)
            if path[0] not in local:
                self.path(path, file, names)

    def path(self, path: Sequence[str], file: str, names: Names) -> None:
        """What a name, with any attributes after it, stands for."""
        name, rest = path[0], path[1:]
        if name not in names or (key := (file, *path, id(names[name]))) in self.seen:
            return
        value = self.seen[key] = names[name]
        if not isinstance(value, ModuleType):
            self.value(value)
        elif rest and _home(value.__name__) == PACKAGE:
            self.value(getattr(value, rest[0], None))
        elif self.follows(value.__name__):
            for inner in [rest] if rest else [[each] for each in vars(value) if each[0] != "_"]:
                self.path(inner, _file(vars(value)), vars(value))
        if _is_constant(value):  # a loop or another cell may have set it
            self.texts.add(f"{name} = {value!r}")
        for node in _statements(_tree(file)):
            if isinstance(node, ast.ImportFrom):
                self.imported(node, path, names)
            elif name in _assigned(node):
                self.statement(node, file, names)

    def imported(self, node: ast.Import | ast.ImportFrom, path: Sequence[str], to: Names) -> None:
        for alias in node.names:
            if (alias.asname or _home(alias.name)) != path[0]:
                continue
            source = isinstance(node, ast.ImportFrom) and "." * node.level + (node.module or "")
            if _home(source or alias.name) in LIBRARIES - {PACKAGE}:
                continue
            with suppress(ImportError):  # in a branch that this machine does not take
                module = import_module(source or alias.name, to.get("__package__"))
                if source and not hasattr(module, alias.name):
                    import_module(f"{module.__name__}.{alias.name}")
                if not (source or alias.asname):
                    module = sys.modules[path[0]]
                inner = [alias.name] * bool(source)
                self.path(["", *inner, *path[1:]], "", {"": module})


def _names_of(module: str) -> Names:
    return vars(sys.modules[module]) if module in sys.modules else {}


def _file(names: Names) -> str:
    return str(names.get("__file__"))


def _tree(file: str) -> ast.Module:
    linecache.checkcache(file)
    return _parsed("".join(linecache.getlines(file)))


@lru_cache(64)
def _parsed(text: str) -> ast.Module:
    try:
        return ast.parse(text)
    except SyntaxError:  # it is being edited
        return ast.parse("")


@lru_cache(64)
def _definitions(tree: ast.Module) -> list[ast.AST]:
    return [each for each in ast.walk(tree) if isinstance(each, (*DEFINITIONS, ast.Lambda))]


@lru_cache(1024)
def _read(
    node: ast.AST,
) -> tuple[str, list[ast.Import | ast.ImportFrom], set[str], list[list[str]]]:
    """Its text without comments and layout, its imports, its own variables, and its names."""
    inside = list(ast.walk(node))
    imports = [each for each in inside if isinstance(each, ast.Import | ast.ImportFrom)]
    local = {name for each in inside for name in _bound(each)}
    return ast.dump(node), imports, local, list(_paths(node))


def _compiled(value: Any) -> Any:
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, [_compiled(each) for each in value.co_consts]
    return sorted(map(repr, value)) if isinstance(value, frozenset) else value


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return value is None or isinstance(value, int | float | complex | str)


def _defines(node: ast.AST, code: CodeType) -> bool:
    if not isinstance(node, ast.FunctionDef | ast.Lambda):
        return False
    first = min(each.lineno for each in (node, *getattr(node, "decorator_list", ())))
    return (getattr(node, "name", "<lambda>"), first) == (code.co_name, code.co_firstlineno)


@lru_cache(1024)
def _statements(node: ast.AST) -> list[ast.AST]:
    """Those of a module, inside its branches and loops too."""
    children = [each for each in ast.iter_child_nodes(node) if not isinstance(each, ast.expr)]
    return children + [
        x for y in children if not isinstance(y, DEFINITIONS) for x in _statements(y)
    ]


def _assigned(node: ast.AST) -> set[str]:
    """The names that a statement defines, or whose entries or attributes it sets."""
    match node:
        case ast.FunctionDef() | ast.ClassDef():
            return {node.name}
        case ast.Assign():
            return set().union(*map(_roots, node.targets))
        case ast.AugAssign() | ast.AnnAssign():
            return _roots(node.target)
    return set()


def _roots(target: ast.expr) -> set[str]:
    match target:
        case ast.Tuple() | ast.List():
            return set().union(*map(_roots, target.elts))
        case ast.Attribute() | ast.Subscript() | ast.Starred():
            return _roots(target.value)
    return {target.id} if isinstance(target, ast.Name) else set()


def _bound(node: ast.AST) -> list[str]:
    """A function's own variables. A counter that it declares `global` is as good as one."""
    if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
        return [node.id]
    return [node.arg] if isinstance(node, ast.arg) else []


def _paths(node: ast.AST) -> Iterator[list[str]]:
    """Each name that is used, with the attributes that follow it."""
    attributes = list[str]()
    while isinstance(node, ast.Attribute):
        attributes, node = [node.attr, *attributes], node.value
    if isinstance(node, ast.Name):
        yield [node.id, *attributes]
    for child in ast.iter_child_nodes(node):
        yield from _paths(child)
