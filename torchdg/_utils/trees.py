"""Tensors nested in named tuples, tuples and dicts."""

from collections.abc import Callable, Iterable
from typing import TypeVar, cast

from torch import Tensor

Tree = TypeVar("Tree")


def map_tensors(function: Callable[[Tensor], Tensor], tree: Tree) -> Tree:
    """The same tree, with the function applied to each tensor."""
    mapped: object = tree
    if isinstance(tree, Tensor):
        mapped = function(tree)
    elif isinstance(tree, dict):
        mapped = {key: map_tensors(function, value) for key, value in tree.items()}
    elif isinstance(tree, tuple):
        mapped = getattr(tree, "_make", tuple)(map_tensors(function, item) for item in tree)
    return cast(Tree, mapped)


def tensors_of(tree: object) -> list[Tensor]:
    if isinstance(tree, dict | tuple):
        return [tensor for item in (tree.values() if isinstance(tree, dict) else tree) for tensor in tensors_of(item)]
    return [tree] if isinstance(tree, Tensor) else []


def with_tensors(tree: Tree, tensors: Iterable[Tensor]) -> Tree:
    """The same tree with other tensors, given in the order of `tensors_of`."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), tree)
