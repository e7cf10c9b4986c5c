"""Guards, as a tracing compiler has them: quick checks that nothing which some code can read has been edited.

They cover attributes, classes, closures, the globals that a user's function names, and the numbers in small arrays.
Whatever else is within reach, such as a file, a module or another library's object, makes them fail at once.
"""

from collections import OrderedDict
from collections.abc import Callable, Collection, Hashable, Iterator
from contextlib import suppress
from dataclasses import is_dataclass
from enum import Enum
from functools import cached_property, lru_cache, partial
from itertools import chain
from operator import call, is_
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace

import numpy as np
import torch
from torch import Tensor

from torchdg._utils.snapshot import OURS, global_names, instructions_of, is_left_alone, is_library

_MOST_NUMBERS = 100_000  # in one array, of which a copy is kept; beside more, the time saved is nothing
_IMMUTABLE = (type(None), int, float, complex, str, bytes, range, Enum, np.generic, torch.dtype, torch.device)
_CONTAINERS = (tuple, frozenset, list, set, dict, OrderedDict)
_PURE_PACKAGES = {"math", "torch", "_operator", "abc", "typing", OURS}
_PURE_BUILTINS = {
    "abs", "all", "any", "bool", "dict", "enumerate", "float", "int", "isinstance", "len", "list", "map", "max", "min",
    "object", "pow", "range", "reversed", "round", "sorted", "sum", "super", "tuple", "zip",
}  # fmt: skip
# What in those packages reads a file, a random state or a setting, or leads to another module.
_IMPURE = ("load", "from_file", "get_", "is_grad", "rand", "normal", "seed", "initial_seed", "os", "sys", "__")
# Python writes these for dataclasses and named tuples.
_GENERATED = {
    "__repr__",
    "__eq__",
    "__hash__",
    "__setattr__",
    "__delattr__",
    "__getnewargs__",
    "_make",
    "_replace",
    "_asdict",
}
_WRAPPED = {
    MethodType: ("__func__", "__self__"), partial: ("func", "args", "keywords"), property: ("fget",),
    cached_property: ("func",), staticmethod: ("__func__",), classmethod: ("__func__",),
}  # fmt: skip


class GuardedCache(dict[Hashable, object]):
    """What was derived from an object. `refresh` forgets it all, unless the object is sure to be as it was."""

    is_cache = True

    def __init__(self) -> None:
        self._guards: _Guards | None = None
        self._can_guard = True

    def refresh(self, thing: object, unchanging: tuple[type, ...]) -> None:
        if self._guards is not None and self._guards.thing is thing and self._guards.hold():
            return
        self.clear()
        try:
            self._guards = _Guards(thing, unchanging) if self._can_guard else None
        except (_OutOfReachError, RecursionError):
            self._guards, self._can_guard = None, False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return GuardedCache, ()


class _OutOfReachError(Exception):
    """Something may change in a way that no guard would see."""


class _Guards:
    def __init__(self, thing: object, unchanging: tuple[type, ...]) -> None:
        self.thing, self._unchanging, self._seen = thing, _IMMUTABLE + unchanging, dict[int, object]()
        self._views: list[Collection[object]] = []
        self._getters: list[Callable[[], object]] = [torch.get_default_dtype, torch.is_inference_mode_enabled]
        self._arrays: list[Tensor | np.ndarray] = []
        self._visit(thing)
        self._filled = list(filter(len, self._views))  # an empty one's length tells all
        self._objects, self._values = list(self._objects_now()), self._values_now()

    def hold(self) -> bool:
        try:
            return self._values_now() == self._values and all(map(is_, self._objects_now(), self._objects))
        except (_OutOfReachError, ValueError):  # a tensor was moved, or a closure's variable deleted
            return False

    def _objects_now(self) -> Iterator[object]:
        return chain(*self._filled, map(call, self._getters))

    def _values_now(self) -> list[object]:
        return [*map(len, self._views), *map(_contents, self._arrays)]

    def _visit(self, thing: object) -> None:
        if id(thing) in self._seen or is_left_alone(thing, self._unchanging):
            return
        self._seen[id(thing)] = thing
        for part in self._parts(thing):
            self._visit(part)

    def _parts(self, thing: object) -> Iterator[object]:
        """It adds the guards on the thing itself."""
        if names := _WRAPPED.get(type(thing)):
            yield from (getattr(thing, name) for name in names)
        elif isinstance(thing, torch.nn.modules.module._WrappedHook):  # those run only as weights are loaded
            return
        elif isinstance(thing, ModuleType):
            _require(thing.__name__.partition(".")[0] in _PURE_PACKAGES)
        elif isinstance(thing, type):
            yield from self._of_class(thing)
        elif isinstance(thing, FunctionType | BuiltinFunctionType):
            yield from self._of_function(thing)
        elif type(thing) in (Tensor, torch.nn.Parameter, np.ndarray):
            assert isinstance(thing, Tensor | np.ndarray)
            self._arrays.append(thing)
            yield getattr(thing, "__dict__", None)
        else:
            yield from self._of_instance(thing)

    def _watched(self, owner: object, *names: str) -> list[object]:
        self._getters += (getters := [partial(getattr, owner, name) for name in names])
        return [getter() for getter in getters]

    def _of_instance(self, thing: object) -> Iterator[object]:
        _require(isinstance(thing, _CONTAINERS) or hasattr(thing, "__dict__"))
        if isinstance(thing, _CONTAINERS):
            views: list[Collection[object]] = [thing.keys(), thing.values()] if isinstance(thing, dict) else [thing]
            self._views += [] if isinstance(thing, tuple | frozenset) else views
            yield from chain(*views)
        if type(thing) not in _CONTAINERS:
            with suppress(TypeError):
                object.__getstate__(thing)  # as a copy would, this caches the names of the slots in the class
            yield from self._watched(thing, "__class__", *["__dict__"] * hasattr(thing, "__dict__"))

    def _of_class(self, kind: type) -> Iterator[object]:
        if is_library(kind.__module__):
            is_plain = kind in (*_CONTAINERS, SimpleNamespace) or _is_pure(kind.__module__, kind.__name__)
            _require(is_plain and not issubclass(kind, torch.jit.ScriptModule))
            return
        members, is_ours = vars(kind), kind.__module__.partition(".")[0] == OURS
        _require(not members.get("__slots__"))
        self._views += [members.keys(), members.values()]
        yield from self._watched(kind, "__bases__")
        is_record = is_dataclass(kind) or issubclass(kind, tuple)
        generated = {*_GENERATED, *getattr(kind, "_fields", ())} if is_record else ()
        for name, value in members.items():
            is_special = name.startswith(("__", "_abc_")) and (is_ours or not isinstance(value, FunctionType))
            if not (is_special or name in generated):
                yield value

    def _of_function(self, function: FunctionType | BuiltinFunctionType) -> Iterator[object]:
        if isinstance(function, BuiltinFunctionType):
            _require(_is_pure(function.__module__, function.__name__))
            return
        # A decorator gives its own function the module of the one that it wraps.
        module = function.__globals__.get("__name__", "")
        _require(not is_library(module) or _is_pure(module, function.__name__))
        for cell in function.__closure__ or ():
            _require(cell != CellType())
            yield from self._watched(cell, "cell_contents")
        if is_library(module) or module.partition(".")[0] == OURS:
            return
        yield from self._watched(function, "__code__", "__defaults__", "__kwdefaults__", "__dict__")[1:]
        _require(_is_self_contained(function.__code__))
        for name in global_names(function.__code__):
            self._getters.append(partial(function.__globals__.get, name))
            _require(name in function.__globals__ or name in _PURE_BUILTINS or name.endswith("Error"))
            yield function.__globals__.get(name)


def _require(condition: bool) -> None:
    if not condition:
        raise _OutOfReachError


def _is_pure(module: str | None, name: str) -> bool:
    if module == "builtins":
        return name in _PURE_BUILTINS
    return (module or "").partition(".")[0] in _PURE_PACKAGES and not name.startswith(_IMPURE)


@lru_cache(1024)
def _is_self_contained(code: CodeType) -> bool:
    steps = list(instructions_of(code))
    attributes = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")} - {"__init__"}
    return all(step.opname != "IMPORT_NAME" for step in steps) and not any(a.startswith(_IMPURE) for a in attributes)


def _contents(array: Tensor | np.ndarray) -> object:
    if isinstance(array, np.ndarray):
        _require(array.size <= _MOST_NUMBERS and not array.dtype.hasobject)
        return array.shape, array.dtype, array.tobytes()
    try:
        _require(array.is_cpu and array.grad_fn is None)
        return array.requires_grad, _contents(array.detach().numpy())
    except (TypeError, RuntimeError):  # NumPy has no such type or layout
        raise _OutOfReachError from None
