"""The default time step: near the limit of stability, inside it, and at no cost in order."""

import math

import numpy as np
import pytest
import torch

import torchdg
from tests.helpers import PAPER, close, order
from torchdg.timestepping.runge_kutta import METHODS, default_method, stability_limit

pytestmark = pytest.mark.filterwarnings("error::torchdg.TorchDGWarning")


class Drift(torchdg.Equation):
    """The velocity is (a, b), and `bound` times that is what Rusanov's flux is told."""

    variables, convex = ("u",), True

    def flux(self, u, at, axis):
        return ((at.a, at.b)[axis] * u[0],)

    def wave_speeds(self, u, at, axis):
        speed = (at.a, at.b)[axis] * at.bound
        return -speed, speed


def drift(dimension):
    class Box(torchdg.Problem):
        equation, domain, boundaries = Drift(), ((0.0, 1.0),) * 2 if dimension == 2 else (0.0, 1.0), torchdg.Periodic()
        parameters = torchdg.ParameterBox(a=(0, 1), b=(0, 1), bound=(1, 10))

        def initial_state(self, at):
            return (2 + torch.sin(2 * math.pi * at.x),)

    return Box()


# Cockburn and Shu (2001), doi:10.1023/A:1012873910884.
@pytest.mark.parametrize(
    ("degree", "stages", "limit"),
    [(0, 1, 1.0), (1, 2, 0.333), (1, 3, 0.409), (2, 3, 0.209), (2, 4, 0.235), (3, 4, 0.145)],
)
def test_the_limits_are_the_published_ones(degree, stages, limit):
    method = [
        METHODS["euler"],
        METHODS["ssprk2"],
        torchdg.ButcherTableau([[], [1], [1 / 4, 1 / 4]], [1 / 6, 1 / 6, 2 / 3]),
        torchdg.ButcherTableau([[], [1 / 2], [0, 1 / 2], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]),
    ][stages - 1]
    assert stability_limit(degree, method) == pytest.approx(limit, abs=1.2e-3)


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("degree", [0, 1, 2, 3, 4, 6])
def test_noise_does_not_grow_at_the_default_step_in_any_direction(dimension, degree):
    solver = torchdg.Solver(drift(dimension), cells=6, degree=degree, compile="off")
    noise = torch.randn(1, len(solver.nodes), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    mu = [[1, b, bound] for b in (0, 0.3, 1) for bound in (1, 1.5)]
    limit = stability_limit(degree, METHODS[default_method(degree, needs_only_stability=True)])
    solution = solver.solve(mu, times=[0, 30 * limit / 6], initial=noise)
    assert solution.ok.all() and solution.steps[0] == math.ceil(30 / 0.9)
    before, after = solution.history(torch.rand(500, dimension).squeeze(1)).square().mean(dim=(2, 3)).T
    assert (after < before).all()


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5, pytest.param(8, marks=pytest.mark.slow)])
def test_in_two_dimensions_the_weight_of_the_slower_axis_keeps_every_fourier_mode_stable(degree):
    """The upwind operator along each axis, restricted to the total degree."""
    row, column = np.ogrid[: degree + 1, : degree + 1]
    phases = np.exp(-1j * np.linspace(0, 2 * np.pi, 12, endpoint=False))[:, None, None]
    line = (2 * row + 1) * (2.0 * ((column < row) & ((row - column) % 2 == 1)) - 1 + (-1.0) ** row * phases)
    x, y = np.transpose([(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)])
    along_x, along_y = (line[:, a[:, None], a] * (b[:, None] == b) for a, b in ((x, y), (y, x)))
    stepper = torchdg.Solver(drift(2), degree=degree)._engine.stepper

    def growth(slower, weight):
        z = stepper.courant / (1 + weight * slower) * np.linalg.eigvals(along_x[:7, None] + slower * along_y)
        stages = [np.ones_like(z)]
        for weights in stepper.method.tableau()[1:]:
            stages.append(1 + z * sum(w * stage for w, stage in zip(weights, stages, strict=False)))
        return abs(stages[-1]).max()

    assert all(growth(slower, stepper.rule.weights.slower_axis) < 1 + 1e-9 for slower in (0.3, 1))
    assert growth(1, -0.2) > 1.01


@pytest.mark.parametrize("compile", ["off", pytest.param("on", marks=pytest.mark.slow)])
@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5, 6])
def test_the_default_step_keeps_the_order(degree, compile):
    x, errors = torch.linspace(0, 1, 499, dtype=torch.float64), []
    for cells in (8, 16):
        solution = torchdg.Solver(drift(1), cells=cells, degree=degree, compile=compile).solve([1, 0, 1], 0.25)
        errors.append((solution.evaluate(x) - 2 + torch.cos(2 * math.pi * x)).square().mean().sqrt())
    assert order(*errors) > degree + 0.8


def test_a_step_that_a_source_sets_leaves_the_gradient_exact():
    problem = drift(1)
    problem.equation = type("Decay", (Drift,), {"source": lambda self, u, at: (-at.b * u[0] ** 2,)})()
    solver, mu = (
        torchdg.Solver(problem, cells=20, degree=0, compile="off"),
        torch.tensor([1, 0.53, 1], dtype=torch.float64),
    )
    assert solver.solve(mu, 0.5).steps > 1.5 * solver.solve([1, 0, 1], 0.5).steps
    assert torch.autograd.gradcheck(
        lambda mu: solver.solve(mu, 0.5).evaluate([0.3]), mu.requires_grad_(), atol=1e-8, rtol=0
    )


def test_a_given_cfl_and_the_papers_problems_keep_the_papers_rule():
    assert torchdg.Solver(drift(2), cells=10, degree=4, cfl=0.05).solve([1, 0.5, 1], 0.1).steps == 10
    for name in PAPER:
        assert torchdg.Solver(torchdg.get_problem(name), degree=1)._engine.stepper.courant == 0.1


@pytest.mark.parametrize("is_declared", [False, True])
@pytest.mark.parametrize("degree", [0, 1, 2])
def test_a_fast_source_keeps_its_short_steps(degree, is_declared):
    problem = drift(1)
    hooks = {"source": lambda self, u, at: (-400 * u[0],)}
    problem.equation = type("Decay", (Drift,), hooks | ({"relaxation_rate": lambda *_: 400.0} if is_declared else {}))()
    steps = [
        torchdg.Solver(problem, cells=4, degree=degree, cfl=cfl).solve([0, 0, 1], 0.021).steps for cfl in (None, 0.1)
    ]
    close(*steps, 0)
