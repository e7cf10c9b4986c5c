"""Torch's elementwise operations, by their ATen names, in terms of the few that the targets print."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import torch

from torchdg.codegen.graph import Node, apply, where

# As C and Python both write them.
OPERATOR_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|"}
COMPARISON_SIGNS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}

LIBRARY_FUNCTIONS = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "asinh", "acosh", "atanh"),
    *("expm1", "log1p", "erf", "erfc", "floor", "rint", "atan2", "hypot", "fmod"),
)
"""Named as in C, and taken from the target's own library."""

exp, log, sqrt, floor = (partial(apply, name) for name in ("exp", "log", "sqrt", "floor"))


def is_nan(x: Node) -> Node:
    return apply("ne", x, x)


def sign(x: Node) -> Node:
    return (x > 0).to(x.dtype) - (x < 0).to(x.dtype)


def truncated(x: Node) -> Node:
    return where(x < 0, -floor(-x), floor(x))


def power(x: Node, exponent: Node) -> Node:
    if exponent.value in (0, 1, 2):
        return (x.graph.constant(1, x.dtype), x, x * x)[int(exponent.value)]
    return apply("pow", x, exponent)


def euclidean_norm(*entries: Node) -> Node:
    """With no gradient at zero, as in torch."""
    squares = reduce(Node.__add__, [entry * entry for entry in entries])
    is_zero = apply("eq", squares, 0)
    return where(is_zero, 0, sqrt(where(is_zero, 1, squares)))


def determinant(*entries: Node) -> Node:
    """Of a square matrix, given row by row, by Laplace's expansion."""
    size = math.isqrt(len(entries))
    if size == 1:
        return entries[0]
    minors = ([x for place, x in enumerate(entries[size:]) if place % size != column] for column in range(size))
    return reduce(Node.__add__, (entries[i] * determinant(*minor) * (-1) ** i for i, minor in enumerate(minors)))


def first_place_of(value: Node, entries: Sequence[Node]) -> Node:
    found = value.graph.constant(0, value.dtype)
    for place, entry in reversed(list(enumerate(entries))):
        found = where(apply("eq", entry, value), place, found)
    return found


def _clamp(x: Node, min: Node | None = None, max: Node | None = None) -> Node:
    # Not maximum and minimum, which would halve the gradient on a bound.
    x = x if min is None else where((x < min) | is_nan(min), min, x)
    return x if max is None else where((x > max) | is_nan(max), max, x)


def _divide(a: Node, b: Node, rounding_mode: str | None = None) -> Node:
    if rounding_mode is None:
        return a / b
    # By the remainder, as torch does: a rounded quotient can land on the wrong side of a whole number.
    rest = _remainder(a, b) if rounding_mode == "floor" else apply("fmod", a, b)
    return apply("rint", (a - rest) / b)


def _remainder(a: Node, b: Node) -> Node:
    rest = apply("fmod", a, b)
    return where(sign(rest) * b < 0, rest + b, rest)


def _lerp(start: Node, end: Node, weight: Node) -> Node:
    """Exact at both ends."""
    return where(abs(weight) < 0.5, start + weight * (end - start), end - (end - start) * (1 - weight))


def _softplus(x: Node, beta: Node | float = 1, threshold: Node | float = 20) -> Node:
    is_linear = x * beta > threshold
    return where(is_linear, x, apply("log1p", exp(where(is_linear, 0, x * beta))) / beta)


def _sigmoid(x: Node) -> Node:
    small = exp(where(x < 0, x, -x))
    return where(x < 0, small, 1) / (1 + small)


def _elu(x: Node, alpha: Node | float = 1, scale: Node | float = 1, input_scale: Node | float = 1) -> Node:
    return scale * where(x > 0, x, apply("expm1", where(x > 0, 0, x * input_scale)) * alpha)


def _gelu(x: Node, approximate: str = "none") -> Node:
    if approximate == "tanh":
        return x * _sigmoid(math.sqrt(8 / math.pi) * (x + 0.044715 * x * x * x))
    return 0.5 * x * (1 + apply("erf", x / math.sqrt(2)))


def _hardtanh(x: Node, low: Node | float = -1, high: Node | float = 1) -> Node:
    return where(x <= low, low, where(x >= high, high, x))


def _nan_to_num(x: Node, nan: Node | None = None, posinf: Node | None = None, neginf: Node | None = None) -> Node:
    largest = torch.finfo(x.dtype).max
    x = where(apply("eq", x, math.inf), posinf or largest, where(apply("eq", x, -math.inf), neginf or -largest, x))
    return where(is_nan(x), nan or 0, x)


FORMULAS: dict[str, Callable[..., Node]] = {
    **{name: partial(apply, name) for name in LIBRARY_FUNCTIONS},
    **{
        name: partial(apply, name) for name in ("mul", "neg", "abs", "sqrt", "exp", "log", "tanh", "maximum", "minimum")
    },
    **{name: partial(apply, name) for name in ("lt", "le", "eq", "ne")},
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "div": _divide,
    "floor_divide": partial(_divide, rounding_mode="floor"),
    "remainder": _remainder,
    "addcmul": lambda x, a, b, value=1: x + a * b * value,
    "addcdiv": lambda x, a, b, value=1: x + a / b * value,
    "lerp": _lerp,
    "pow": power,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / sqrt(x),
    "exp2": lambda x: exp(x * math.log(2)),
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "sigmoid": _sigmoid,
    "softplus": _softplus,
    "relu": lambda x: where(x <= 0, 0, x),
    "leaky_relu": lambda x, slope=0.01: where(x > 0, x, x * slope),
    "_prelu_kernel": lambda x, slope: where(x > 0, x, x * slope),
    "elu": _elu,
    "celu": lambda x, alpha=1: _elu(x, alpha, 1, 1 / alpha),
    "gelu": _gelu,
    "silu": lambda x: x * _sigmoid(x),
    "mish": lambda x: x * apply("tanh", _softplus(x)),
    "hardtanh": _hardtanh,
    "hardsigmoid": lambda x: _hardtanh(x + 3, 0, 6) / 6,
    "hardswish": lambda x: x * _hardtanh(x + 3, 0, 6) / 6,
    "sign": sign,
    "sgn": sign,
    "heaviside": lambda x, at_zero: where(apply("eq", x, 0), at_zero, (x > 0).to(x.dtype)),
    "ceil": lambda x: -floor(-x),
    "trunc": truncated,
    "frac": lambda x: x - truncated(x),
    "round": partial(apply, "rint"),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, max: _clamp(x, max=max),
    "fmax": lambda a, b: where((a >= b) | is_nan(b), a, b),
    "fmin": lambda a, b: where((a <= b) | is_nan(b), a, b),
    "nan_to_num": _nan_to_num,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "isnan": is_nan,
    "isinf": lambda x: apply("eq", abs(x), math.inf),
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
}

LOGIC: dict[str, Callable[..., Node]] = {
    "and": lambda a, b: a & b,
    "or": lambda a, b: a | b,
    "xor": lambda a, b: (a | b) & ~(a & b),
    "not": lambda a: ~a,
}
"""After `logical_` or `bitwise_`."""
