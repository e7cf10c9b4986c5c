"""What a user's physics may do, and its comparison with torch, on ordinary numbers and on awkward ones."""

import math

import torch

from torchdg._utils.trees import map_tensors
from torchdg.codegen.loops import GeneratedLoops

KNOTS = torch.tensor([-1.0, 0.0, 0.5, 2.0], dtype=torch.float64)
GRID = torch.arange(20, dtype=torch.float64).reshape(5, 4).sin()


def in_place(a, b):
    pair = torch.stack([a, b])
    pair[0] *= b
    pair[1:].add_(1).clamp_(max=2)
    return pair[0] - pair[1]


def without_gradient(a, b):
    with torch.no_grad():
        factor = a * b
    return a * factor


def method(name):
    return lambda a, b: getattr(torch, name)(a)


UNARY = """abs neg sqrt rsqrt reciprocal square exp exp2 log log2 log10 sin cos tanh erf sigmoid relu
sign floor ceil trunc frac"""
COMMON = {
    **{name: method(name) for name in UNARY.split()},
    **{name: getattr(torch, name) for name in "add sub mul div maximum minimum fmax fmin".split()},
    **{name: getattr(torch, name) for name in "lt le gt ge eq ne logical_and logical_or logical_xor".split()},
    "scaled sums": lambda a, b: a.add(b, alpha=3).addcmul(a, b, value=2).addcdiv(a, b.abs() + 1) - (2 - a),
    "small powers": lambda a, b: a**3 - b**-2,
    "half powers": lambda a, b: a.abs() ** 1.5,
    "lerp": lambda a, b: a.lerp(b, a),
    "clamp": lambda a, b: a.clamp(min=0) + a.clamp(max=0.5) + a.clamp(-1, 2) + a.clamp(min=b),
    "where": lambda a, b: torch.where((a > 0) & ~(b > 1) | (a == b), a, 0.1).masked_fill(b < -1, 3),
    "float32 of numbers": lambda a, b: torch.where(a > 0, 0.1, 0.7) * b,
    "flags": lambda a, b: a.isnan() * 1 + a.isinf() * 2 + a.isfinite() * 4,
    "nan_to_num": lambda a, b: a.nan_to_num(1, 2, 3),
    "whole numbers": lambda a, b: a.nan_to_num(0, 0, 0).clamp(-9, 9).long() + 1,
    "reductions": lambda a, b: torch.stack([a, b, a], dim=-1).mean(-1) + torch.stack([a, b]).sum(0, keepdim=True)[0],
    "ties": lambda a, b: torch.stack([a, b, b.abs()]).amax(dim=0) - torch.stack([a, b]).amin(dim=0),
    "max": lambda a, b: torch.stack([a, b + 0.123]).max(dim=0).values,
    "place of min": lambda a, b: torch.stack([a, b]).nan_to_num(0).min(dim=0).indices,
    "norm": lambda a, b: torch.stack([a, b]).clamp(-1e9, 1e9).norm(dim=0),
    "matrix": lambda a, b: (torch.stack([a, b], dim=-1) @ GRID[1:3].to(a)).flip(-1)[..., 1],
    "einsum": lambda a, b: torch.einsum("i...,i->...", torch.stack([a, b]), KNOTS[2:].to(a)),
    "in place": in_place,
    "detach": lambda a, b: a * a.detach(),
    "no_grad": without_gradient,
    "search": lambda a, b: torch.searchsorted(KNOTS, a.double()) + 9 * torch.bucketize(b.double(), KNOTS, right=True),
    "table": lambda a, b: GRID[torch.bucketize(a.double(), KNOTS), -(b > 0).long()] * a,
}
FROM_THE_LIBRARY = "tan asin acos atan sinh cosh asinh acosh atanh expm1 log1p erfc round"
ALL = {
    **COMMON,
    **{name: method(name) for name in FROM_THE_LIBRARY.split()},
    **{name: getattr(torch, name) for name in ("pow", "atan2", "hypot")},
    "powers": lambda a, b: a ** (7 / 3) + 2**b,
    "remainders": lambda a, b: a.clamp(-9, 9) % 0.75 + torch.fmod(b.clamp(-9, 9), 0.75),
    "floor division": lambda a, b: (a.clamp(-9, 9) // 0.75).detach(),
    "softplus": lambda a, b: torch.nn.functional.softplus(a),
}

ORDINARY = [-2.0, -0.7, 0.0, 0.3, 0.5, 1.0, 1.7, 30.0]
AWKWARD = [math.nan, math.inf, -math.inf, 1e-310, 1e-40, 709.5, -744.0, 800.0]


def assert_like_torch(functions, dtype, device="cpu"):
    def there(*trees):
        return map_tensors(lambda tensor: tensor.to(device), trees)

    def body(constants, state):
        a, b = constants[0]
        return (torch.stack([function(a, b).to(dtype) for function in functions.values()]),), a[0] > 0

    def pairs(numbers):
        return torch.cartesian_prod(*[torch.tensor(numbers, dtype=dtype)] * 2).T[:, None]

    def compare(found, expected, name):
        tolerance = 400 * torch.finfo(dtype).eps
        options = {"rtol": tolerance, "atol": torch.finfo(dtype).eps, "equal_nan": True}
        torch.testing.assert_close(found.cpu(), expected, **options, msg=lambda text: f"{name}: {text}")

    x = pairs(ORDINARY + AWKWARD)
    (expected,), _ = body((x,), ())
    loops = GeneratedLoops([body], *there((x,), (expected,)))
    for name, ours, theirs in zip(functions, *loops.repeat(body, *there((x,), (expected,)), 1), expected, strict=True):
        compare(ours, theirs, name)

    # One kernel, with its own copy of the arguments for each function, gives every gradient.
    def apart(constants, state):
        results = [f(*arguments).to(dtype) for f, arguments in zip(functions.values(), state[0].split(2), strict=True)]
        return (torch.stack(results).repeat(2, 1, 1),), constants[0] > 0

    x, flag = pairs(ORDINARY).repeat(len(functions), 1, 1).requires_grad_(), (torch.ones(1, dtype=dtype),)
    (values,), _ = apart(flag, (x,))
    seeds = torch.ones_like(values)
    (gradients,) = torch.autograd.grad(values, x, seeds)
    x, flag, seeds = there(x.detach(), flag, seeds)
    _, (found,) = GeneratedLoops([apart], flag, (x,)).pull_back(apart, flag, (x,), 1, (seeds,), [])
    for name, ours, theirs in zip(functions, found.split(2), gradients.split(2), strict=True):
        compare(ours.cpu()[theirs.isfinite()], theirs[theirs.isfinite()], f"the gradient of {name}")
