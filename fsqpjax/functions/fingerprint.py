"""Recognising a Python function without tracing it, when it is plain enough for that to be safe.

A fingerprint holds a function's code and everything that the code can reach. There is none if that
includes an object whose state we cannot read, or a name that reads the world outside.
"""

import builtins
import dis
import functools
import itertools
import sys
import types
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from fsqpjax.functions.layout import Layout
from fsqpjax.functions.signature import Identity, key_of

PURE_PACKAGES = ("jax", "numpy", "math", "operator", "fsqpjax")
PURE_BUILTINS = frozenset({
    "abs", "all", "any", "bool", "dict", "enumerate", "float", "int", "len", "list", "map", "max",
    "min", "pow", "range", "reversed", "round", "slice", "sorted", "sum", "tuple", "zip",
})  # fmt: skip
IMPURE_NAMES = (
    "_",
    "random",
    "load",
    "from",
    "genfrom",
    "memmap",
    "lib",
    "config",
    "datetime",
    "custom_",
)
IMPURE_OPERATIONS = ("IMPORT", "STORE_GLOBAL", "STORE_ATTR", "LOAD_NAME", "LOAD_BUILD_CLASS")
ATOMS = (type(None), bool, int, float, complex, str, type(...), range, slice)
LARGEST_ARRAY, DEEPEST = 1 << 16, 12  # a larger array would be slow to hash, or kept alive


class _Doubt(Exception):
    pass


class _Met(NamedTuple):
    """A module may pass from one function to another, so any of the names may be read of it."""

    modules: dict[types.ModuleType, None]
    attributes: dict[str, None]


def fingerprint(value: Any) -> Hashable | None:
    met, read = _Met({}, {}), dict[Hashable, Hashable]()
    try:
        own = _of(value, DEEPEST, met)
        while unread := [
            (module, name) for module in met.modules for name in met.attributes
            if name in vars(module) and (module, name) not in read
        ]:  # fmt: skip
            read |= {(m, name): _of_attribute(vars(m)[name], met) for m, name in unread}
        return own, *read.items()
    except _Doubt:
        return None


def _of_attribute(value: Any, met: _Met) -> Hashable:
    """A pure package's own objects stand for themselves. Anything else may have been put there."""
    owner = getattr(value, "__module__", None) if callable(value) else type(value).__module__
    is_own = str(owner).split(".")[0] in (*PURE_PACKAGES, "_operator", "jaxlib")
    is_data = isinstance(value, np.ndarray | np.generic)
    return Identity(value) if is_own and not is_data else _of(value, DEEPEST, met)


def _of(value: Any, depth: int, met: _Met) -> Hashable:
    kind = type(value)
    if depth < 0:
        raise _Doubt
    if kind in ATOMS or isinstance(value, np.number | np.dtype):
        return repr(value)
    if kind in (tuple, list, dict):
        items = value.items() if kind is dict else value
        return kind.__name__, *(_of(item, depth - 1, met) for item in items)
    if kind is np.ndarray and value.size <= LARGEST_ARRAY and value.dtype.kind in "biufc":
        return key_of(value)
    if isinstance(value, jax.Array):
        if isinstance(value, jax.core.Tracer) or value.size > LARGEST_ARRAY:
            raise _Doubt
        return Identity(value)
    if kind is jax.ShapeDtypeStruct:
        return value
    if kind is Layout and value.others is None and _is_plain(value.structure):
        return value
    if _is_pure_library(value):
        met.modules.update({value: None} if kind is types.ModuleType else {})
        return Identity(value)
    if kind is functools.partial:
        return "partial", _of((value.func, value.args, value.keywords), depth, met)
    if kind is types.FunctionType and not value.__dict__:
        return Identity(value.__code__), _of(_reach(value, met), depth, met)
    raise _Doubt


def _is_plain(structure: Any) -> bool:
    """Another class of pytree may have methods, which may read anything."""
    node = structure.node_data()
    plain = node is None or node[0] in (tuple, list, dict, type(None))
    return plain and all(map(_is_plain, structure.children()))


def _is_pure_library(value: Any) -> bool:
    """A module of a pure package, or something that one defines under its own name."""
    is_module = isinstance(value, types.ModuleType)
    path = value.__name__ if is_module else getattr(value, "__module__", None)
    if not isinstance(path, str) or path.split(".")[0] not in PURE_PACKAGES:
        return False
    name = getattr(value, "__name__", "_")
    if any(part.startswith(IMPURE_NAMES[1:]) for part in [*path.split("."), name]):
        return False
    return is_module or getattr(sys.modules.get(path), name, None) is value


def _reach(function: Any, met: _Met) -> list[Any]:
    """Its defaults, and the values that it closes over or reads from its module."""
    names, own = _global_names(function.__code__), function.__globals__
    if names is None or not all(name in own or name in PURE_BUILTINS for name in names):
        raise _Doubt
    try:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:
        raise _Doubt from None
    met.attributes.update(dict.fromkeys(_names(function.__code__)))
    read = [own[name] if name in own else id(getattr(builtins, name)) for name in names]
    return [function.__defaults__, function.__kwdefaults__, *cells, *read]


@functools.lru_cache(maxsize=256)
def _names(code: types.CodeType) -> tuple[str, ...]:
    inner = (_names(own) for own in code.co_consts if isinstance(own, types.CodeType))
    return *code.co_names, *itertools.chain(*inner)


@functools.lru_cache(maxsize=256)
def _global_names(code: types.CodeType) -> tuple[str, ...] | None:
    """Those that it or a function inside it reads; or None if it may do anything impure."""
    names: list[str] = []
    for step in dis.get_instructions(code):
        is_attribute = step.opname in ("LOAD_ATTR", "LOAD_METHOD")
        if step.opname.startswith(IMPURE_OPERATIONS) or (
            is_attribute and step.argval.startswith(IMPURE_NAMES)
        ):
            return None
        if step.opname == "LOAD_GLOBAL":
            names.append(step.argval)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            if (more := _global_names(inner)) is None:
                return None
            names += more
    return tuple(dict.fromkeys(names))
