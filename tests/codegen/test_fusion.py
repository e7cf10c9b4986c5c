"""Assembly and norms on generated kernels: the same as eager code, or else left to it."""

import math

import numpy as np
import pytest
import torch

import torchdg
from tests.helpers import close
from torchdg.codegen.cpu.maps import GeneratedMap
from torchdg.dg.fusion import Fusion, at_points, fuse
from torchdg.timestepping import engine

EPS = torch.finfo(torch.float64).eps


@pytest.fixture
def launches(monkeypatch):
    """Makes every job large enough. It lists the calls that ran on a kernel."""
    monkeypatch.setattr(engine, "_FUSED_NODES", 0)
    found, call = [], GeneratedMap.__call__
    monkeypatch.setattr(GeneratedMap, "__call__", lambda *arguments: (found.append(arguments[0]), call(*arguments))[1])
    return found


def noise(*shape):
    return torch.arange(1.0, math.prod(shape) + 1, dtype=torch.float64).square().sin().view(shape)


def of_a_cell(arguments):
    modes, weights, speed = arguments
    return {
        "all": (modes * weights).flip(0) * speed.exp(),
        "places": weights[:1] ** 2,
        "samples": modes.new_ones(1, 1, 1, 1) * speed,
    }


@pytest.mark.parametrize("samples", [2, 7, 8, 19, 300, 601])
def test_a_map_takes_any_strides_and_any_number_of_samples(samples, vector_bytes, threads):
    threads(2)
    arguments = noise(3, 9, 8, samples)[:, 1:, ::2], noise(3, 8, 1, 1), noise(samples)
    kernels = GeneratedMap(of_a_cell, arguments)
    torch.testing.assert_close(kernels(arguments), of_a_cell(arguments), rtol=4 * EPS, atol=0)
    alone = kernels((arguments[0][..., -2:], arguments[1], arguments[2][-2:]))
    assert torch.equal(alone["all"], kernels(arguments)["all"][..., -2:])


def fused_point(samples=20):
    x = torch.linspace(0, 1, 60, dtype=torch.float64).view(12, 5).T[..., None]
    at = torchdg.Point({"x": x, "height": torch.linspace(0, 1, samples, dtype=torch.float64)})
    fuse(at, Fusion())
    return at


def narrow_bump(at):
    return at.height * (1 - (8 * at.x - 3).square()).relu()


KNOTS = torch.linspace(0, 1, 5, dtype=torch.float64)
LEFT_TO_TORCH = {
    "a mean of neighbours": lambda at: (narrow_bump(at) + narrow_bump(at).roll(1, 1)) / 2,
    "a running sum": lambda at: narrow_bump(at).cumsum(1),
    "its largest value": lambda at: narrow_bump(at) - narrow_bump(at).amax(dim=(0, 1), keepdim=True),
    "a count of points": lambda at: at.height * at.x / len(at.x),
    "NumPy": lambda at: torch.from_numpy(np.interp(at.x.numpy(), [0, 1], [2, 3])) * at.height,
    "a branch": lambda at: at.x * at.height if at.x.max() > 0.5 else at.x,
    "its own batch": lambda at: at.x * torch.arange(20.0, dtype=torch.float64),
    "a table": lambda at: KNOTS[torch.bucketize(at.x.contiguous(), KNOTS)] * at.height,
}


@pytest.mark.parametrize("function", LEFT_TO_TORCH.values(), ids=LEFT_TO_TORCH)
def test_a_function_may_still_do_anything(function):
    at = fused_point()
    for _ in range(2):
        assert torch.equal(at_points(at, function, function), function(at))


def test_a_pointwise_function_is_fused_unless_its_kernel_is_wrong(launches, misprint):
    def function(at):
        return (at.height * at.x).exp(), at.height, at.x.new_tensor(2.0)

    at = fused_point()
    for found, expected in zip(at_points(at, function, function), function(at), strict=True):
        close(found, expected, 8 * EPS)
        assert found.numel() == expected.numel()
    assert len(launches) == 1
    misprint("exp", "1.000000001 * exp_f64({0})")
    assert torch.equal(at_points(fused_point(), function, function)[0], function(at)[0])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("shallow-water-subcritical", {"degrees": [1], "bases": ["multiplicative"], "norm": "nodal"}),
        pytest.param("shallow-water-2d", {"degrees": [0, 2], "cells": 5}, marks=pytest.mark.slow),
        pytest.param("euler-poisson-polytropic", {"degrees": [1]}, marks=pytest.mark.slow),
    ],
)
def test_a_fused_study_has_the_gains_of_an_eager_one(name, options, launches):
    problem, options = torchdg.get_problem(name), options | {"final_time": 0.01}
    expected = torchdg.gain_statistics(problem, 19, compile="off", **options)
    assert not launches
    found = torchdg.gain_statistics(problem, 19, **options)
    assert len(set(launches)) >= 8
    for key, gains in expected.gains.items():  # a large gain's error is near round-off
        torch.testing.assert_close(1 / found.gains[key], 1 / gains, rtol=1e-6, atol=1e-10)


class Decay(torchdg.Equation):
    variables = ("u",)
    rate = 1.0

    def flux(self, u, at, axis):
        return u

    def wave_speeds(self, u, at, axis):
        return 1.0, 1.0

    def fields(self, at):
        return {"decay": self.rate * at.a * at.x}

    def source(self, u, at):
        return (-at.decay * u[0],)


class Decaying(torchdg.Problem):
    domain = (0.0, 1.0)
    parameters = torchdg.ParameterBox(a=(0.5, 1.0))
    final_time = 0.05

    def __init__(self):
        self.equation = Decay()

    def steady_state(self, at):
        return (-self.equation.rate * at.a * at.x**2 / 2).exp()


def test_an_edit_to_a_field_is_not_missed(launches):
    problem = Decaying()
    solver, mu = torchdg.Solver(problem, degree=3, basis="polynomial"), problem.parameters.sample(16)
    for problem.equation.rate in (1.0, 3.0):
        launches.clear()
        assert solver.solve(mu).error().max() < 1e-6
        assert launches


@pytest.mark.parametrize("leaf", ["mu", "weight"])
def test_a_gradient_passes_as_it_does_eagerly(leaf, launches):
    problem, gradients = Decaying(), []
    mu, problem.equation.rate = problem.parameters.sample(16), torch.tensor(1.0, dtype=torch.float64)
    leaf = (mu if leaf == "mu" else problem.equation.rate).requires_grad_()
    for mode in ("off", "auto"):
        solution = torchdg.Solver(problem, degree=1, basis="polynomial", compile=mode).solve(mu)
        gradients += torch.autograd.grad(solution.cell_averages().sum(), leaf)
    assert gradients[0].abs().min() > 0.1
    torch.testing.assert_close(*gradients, rtol=1e-12, atol=0)
