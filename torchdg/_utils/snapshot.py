"""A copy of objects as they are now, which no later edit to the originals reaches.

`copy.deepcopy` would share what physics most often reads: class attributes, closures and global variables. It also
refuses tensors that have a gradient.
"""

import copy
import dis
import sys
import sysconfig
from collections.abc import Iterator
from enum import Enum
from functools import cache, lru_cache, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import TypeVar, cast

import numpy as np
import torch

Thing = TypeVar("Thing")

OURS = __name__.partition(".")[0]
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_UNCHANGING = (type(None), int, float, str, bytes, type, ModuleType, Enum, frozenset, torch.jit.ScriptModule)


def snapshot(thing: Thing, shared: tuple[type, ...] = ()) -> Thing:
    """Gradients reach the originals. Not copied are `shared` types, those that say `is_cache`, and other libraries'."""
    with torch.enable_grad():
        return cast(Thing, _Copier(shared).copy(thing))


def is_left_alone(thing: object, shared: tuple[type, ...]) -> bool:
    """A subclass of a shared type opts out by saying `reads_user_code`."""
    is_shared = isinstance(thing, shared) and not getattr(type(thing), "reads_user_code", False)
    return is_shared or getattr(type(thing), "is_cache", False)


class _Copier:
    def __init__(self, shared: tuple[type, ...]) -> None:
        # Each original is kept beside its copy, so that its id is not used again.
        self.shared, self.copies = _UNCHANGING + shared, dict[int, tuple[object, object]]()

    def copy(self, thing: object) -> object:
        if is_left_alone(thing, self.shared):
            return thing
        if id(thing) not in self.copies:
            self.copies[id(thing)] = thing, self._new(thing)
        return self.copies[id(thing)][1]

    def _new(self, thing: object) -> object:
        if isinstance(thing, torch.Tensor):
            return thing.clone()
        if isinstance(thing, np.ndarray):
            return thing.copy()
        if isinstance(thing, tuple) and (type(thing) is tuple or hasattr(thing, "_make")):
            return getattr(thing, "_make", tuple)(map(self.copy, thing))
        if isinstance(thing, MethodType):
            return MethodType(cast(FunctionType, self.copy(thing.__func__)), self.copy(thing.__self__))
        if isinstance(thing, partial):
            keywords = {name: self.copy(value) for name, value in thing.keywords.items()}
            return partial(cast(FunctionType, self.copy(thing.func)), *map(self.copy, thing.args), **keywords)
        if isinstance(thing, FunctionType):
            return self._function(thing)
        if isinstance(thing, list | dict):
            twin = self._noted(thing, copy.copy(thing))
            for key, value in enumerate(thing) if isinstance(thing, list) else thing.items():
                twin[key] = self.copy(value)
            return twin
        is_open = isinstance(thing, torch.nn.Module | SimpleNamespace)
        if hasattr(thing, "__dict__") and (is_open or not all(is_library(c.__module__) for c in type(thing).__mro__)):
            return self._instance(thing)
        return thing

    def _noted(self, thing: object, twin: Thing) -> Thing:
        """Before its parts are copied, since they may lead back to it."""
        self.copies[id(thing)] = thing, twin
        return twin

    def _instance(self, thing: object) -> object:
        twin, parts = self._noted(thing, copy.copy(thing)), dict[str, object]()
        for kind in reversed(type(thing).__mro__):
            for name, value in vars(kind).items():
                parts.pop(name, None)
                if name.startswith(("__", "_abc_")) or is_library(kind.__module__):
                    continue
                if isinstance(value, FunctionType) and _is_users(value):
                    parts[name] = MethodType(value, thing)
                elif not hasattr(value, "__get__"):
                    parts[name] = value
        vars(twin).update({name: self.copy(value) for name, value in (parts | vars(thing)).items()})
        if isinstance(twin, torch.nn.Module):  # these refer weakly to the original, and no copy is loaded into
            twin._load_state_dict_pre_hooks.clear()
        return twin

    def _function(self, function: FunctionType) -> FunctionType:
        names = global_names(function.__code__) if _is_users(function) else ()
        read = {name: function.__globals__[name] for name in names if name in function.__globals__}
        is_fixed = not function.__closure__ and all(isinstance(value, type | ModuleType) for value in read.values())
        if is_fixed or is_library(function.__module__):
            return function
        space = {"__name__": function.__module__, **read} if _is_users(function) else function.__globals__
        cells = tuple(CellType() for _ in function.__closure__ or ())
        twin = self._noted(function, FunctionType(function.__code__, space, function.__name__, None, cells))
        twin.__defaults__ = cast(tuple[object, ...], self.copy(function.__defaults__))
        twin.__kwdefaults__, twin.__dict__ = function.__kwdefaults__, function.__dict__
        space.update({name: self.copy(value) for name, value in read.items()})
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            if original != CellType():
                cell.cell_contents = self.copy(original.cell_contents)
        return twin


@cache
def is_library(module: str | None) -> bool:
    """Installed, and not this package."""
    package = (module or "").partition(".")[0]
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    return package not in (OURS, "__main__") and (package in sys.stdlib_module_names or path.startswith(_INSTALLED))


def _is_users(function: FunctionType) -> bool:
    return not is_library(function.__module__) and (function.__module__ or "").partition(".")[0] != OURS


@lru_cache(1024)
def global_names(code: CodeType) -> tuple[str, ...]:
    return tuple(step.argval for step in instructions_of(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))


def instructions_of(code: CodeType) -> Iterator[dis.Instruction]:
    """With those of the functions inside it."""
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        yield from instructions_of(inner) if isinstance(inner, CodeType) else ()
