"""Tensors nested in named tuples, tuples and dicts."""

from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar, cast

from torch import Tensor

Tree = TypeVar("Tree")


def map_tensors(function: Callable[[Tensor], Tensor], tree: Tree) -> Tree:
    """The same tree, with the function applied to each tensor."""
    mapped: object = tree
    if isinstance(tree, tuple):
        mapped = tuple.__new__(type(tree), [map_tensors(function, item) for item in tree])
    elif isinstance(tree, dict):
        mapped = {key: map_tensors(function, value) for key, value in tree.items()}
    elif tree is not None and isinstance(tree, Tensor):
        mapped = function(tree)
    return cast(Tree, mapped)


def tensors_of(tree: object) -> list[Tensor]:
    found: list[Tensor] = []
    _gather((tree,), found)
    return found


def _gather(items: Iterable[object], found: list[Tensor]) -> None:
    for item in items:
        if isinstance(item, (tuple, dict)):
            _gather(item.values() if isinstance(item, dict) else item, found)
        elif item is not None and isinstance(item, Tensor):
            found.append(item)


def structure_of(tree: object, describe: Callable[[Tensor], Hashable]) -> Hashable:
    """Its keys, its plain values, a description of each tensor, and the type of anything else."""
    found: list[Hashable] = []
    pending = [tree]
    for item in pending:
        if item is None:
            found.append(None)
        elif isinstance(item, tuple):
            found.append(len(item))
            pending += item
        elif isinstance(item, dict):
            found.append(tuple(item))
            pending += item.values()
        elif isinstance(item, Tensor):
            found.append(describe(item))
        else:
            found.append(repr(item) if isinstance(item, str | int | float) else type(item).__name__)
    return tuple(found)


def with_tensors(tree: Tree, tensors: Iterable[Tensor]) -> Tree:
    """The same tree with other tensors, given in the order of `tensors_of`."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), tree)
