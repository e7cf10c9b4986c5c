"""Reverse-mode differentiation of a graph of scalars. At kinks it takes the same side as torch."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import reduce

import torch

from torchdg.codegen.formulas import exp, log, power, sign, sqrt, truncated
from torchdg.codegen.graph import Node, apply, post_order, where

_FLAT = {"detach", "floor", "rint", "count_below", "count_up_to", "look_up"}


def _extreme(g: Node, a: Node, b: Node, a_loses: Node) -> tuple[Node, Node]:
    of_a = where(apply("eq", a, b), 0.5 * g, where(a_loses, 0, g))
    return of_a, g - of_a


def _among_ties(g: Node, y: Node, *entries: Node) -> list[Node]:
    wins = [apply("eq", entry, y) for entry in entries]
    share = g / reduce(Node.__add__, (win.to(g.dtype) for win in wins))
    return [where(win, share, 0) for win in wins]


def _power(g: Node, y: Node, a: Node, b: Node) -> tuple[Node, Node]:
    of_base = where(apply("eq", b, 0), 0, g * b * power(a, b - 1))
    return of_base, where(apply("eq", a, 0) & (b >= 0), 0, g * y * log(a))


def _angle(g: Node, y: Node, a: Node, b: Node) -> tuple[Node, Node]:
    squares = a * a + b * b
    scale = where(apply("eq", squares, 0), 0, g / squares)
    return scale * b, -scale * a


# From the result's gradient g, the result y and the arguments, to each argument's gradient.
_RULES: dict[str, Callable[..., Sequence[Node]]] = {
    "add": lambda g, y, a, b: (g, g),
    "sub": lambda g, y, a, b: (g, -g),
    "mul": lambda g, y, a, b: (g * b, g * a),
    "div": lambda g, y, a, b: (g / b, -(g / b * y)),
    "neg": lambda g, y, a: (-g,),
    "abs": lambda g, y, a: (g * sign(a),),
    "cast": lambda g, y, a: (g.to(a.dtype),),
    "where": lambda g, y, condition, a, b: (condition, where(condition, g, 0), where(condition, 0, g)),
    "maximum": lambda g, y, a, b: _extreme(g, a, b, a < b),
    "minimum": lambda g, y, a, b: _extreme(g, a, b, a > b),
    "amax": _among_ties,
    "amin": _among_ties,
    "sqrt": lambda g, y, a: (0.5 * g / y,),
    "exp": lambda g, y, a: (g * y,),
    "log": lambda g, y, a: (g / a,),
    "pow": _power,
    "sin": lambda g, y, a: (g * apply("cos", a),),
    "cos": lambda g, y, a: (-g * apply("sin", a),),
    "tan": lambda g, y, a: (g * (1 + y * y),),
    "asin": lambda g, y, a: (g / sqrt(1 - a * a),),
    "acos": lambda g, y, a: (-g / sqrt(1 - a * a),),
    "atan": lambda g, y, a: (g / (1 + a * a),),
    "sinh": lambda g, y, a: (g * apply("cosh", a),),
    "cosh": lambda g, y, a: (g * apply("sinh", a),),
    "tanh": lambda g, y, a: (g * (1 - y * y),),
    "asinh": lambda g, y, a: (g / sqrt(a * a + 1),),
    "acosh": lambda g, y, a: (g / sqrt(a * a - 1),),
    "atanh": lambda g, y, a: (g / (1 - a * a),),
    "expm1": lambda g, y, a: (g * (y + 1),),
    "log1p": lambda g, y, a: (g / (a + 1),),
    "erf": lambda g, y, a: (g * exp(-a * a) * (2 / math.sqrt(math.pi)),),
    "erfc": lambda g, y, a: (g * exp(-a * a) * (-2 / math.sqrt(math.pi)),),
    "atan2": _angle,
    "hypot": lambda g, y, a, b: (g * a / y, g * b / y),
    "fmod": lambda g, y, a, b: (g, -g * truncated(a / b)),
}


def depending_on(leaves: Collection[Node], roots: Sequence[Node]) -> set[Node]:
    """The nodes that the roots need, and that have a derivative in any of the leaves."""
    found: set[Node] = set()
    for node in post_order(roots):
        if node in leaves or (node.op not in _FLAT and node.dtype != torch.bool and found.intersection(node.args)):
            found.add(node)
    return found


def pull_back(seeds: Mapping[Node, Node], leaves: Collection[Node]) -> dict[Node, Node]:
    """The gradient of Σ seed·node, in each of the leaves that it depends on."""
    active, gradients = depending_on(leaves, list(seeds)), dict(seeds)
    for node in reversed(post_order(seeds)):
        if node in active and node in gradients and node.args:
            for arg, part in zip(node.args, _RULES[node.op](gradients[node], node, *node.args), strict=True):
                if arg in active:
                    gradients[arg] = gradients[arg] + part if arg in gradients else part
    return {leaf: gradients[leaf] for leaf in leaves if leaf in gradients}
