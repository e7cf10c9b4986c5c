"""Random laws and states, from fixed seeds: what must leave the answer unchanged, and what it must keep."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

import torchdg
from tests.helpers import close, f64

pytestmark = pytest.mark.filterwarnings("error::torchdg.TorchDGWarning")
SEEDS = range(12)
KINDS = ("scalar", "water", "gas")
SIDES = {"periodic": torchdg.Periodic, "open": torchdg.ZeroGradient, "wall": torchdg.Wall}


class Cubic(torchdg.Equation):
    """Along each axis a cubic flux, which as a rule is not convex. `unit` is that of u."""

    variables = ("u",)

    def __init__(self, coefficients, unit):
        self.coefficients, self.unit = coefficients.tolist(), unit

    def flux(self, u, at, axis):
        (a, b, c), v = self.coefficients[axis], u[0] / self.unit
        return (u[0] * (a + v * (b + v * c)),)

    def wave_speeds(self, u, at, axis):
        (a, b, c), v = self.coefficients[axis], u[0] / self.unit
        return (a + v * (2 * b + 3 * c * v),) * 2


@dataclass(frozen=True)
class Draw:
    """One random problem, seen with its axes swapped or x reversed, and in other units."""

    seed: int
    dimension: int
    kind: str = ""
    sides: str = ""
    is_swapped: bool = False
    sign: int = 1
    length: float = 1.0
    speed: float = 1.0
    density: float = 1.0

    def __post_init__(self):
        object.__setattr__(self, "kind", self.kind or KINDS[self.seed % 3])
        choices = list(SIDES)[: 2 if self.kind == "scalar" else 3]
        object.__setattr__(self, "sides", self.sides or choices[self.seed // 3 % len(choices)])

    def ordered(self, pair):
        return list(pair)[:: -1 if self.is_swapped else 1][: self.dimension]

    def problem(self):
        random, problem = np.random.default_rng(self.seed), torchdg.Problem()
        problem.parameters, problem.boundaries = torchdg.ParameterBox(size=(0.5, 1.0)), SIDES[self.sides]()
        problem.domain = [(-self.length, self.length)] * self.dimension
        coefficients = random.uniform(-1, 1, (2, 3)) * self.speed * [[self.sign], [1]]
        gravity, gamma = random.uniform(0.5, 2) * self.speed**2 / self.density, random.uniform(1.2, 1.8)
        problem.equation = {
            "scalar": Cubic(np.array(self.ordered(coefficients)), self.density),
            "water": torchdg.ShallowWater(dimension=self.dimension, gravity=gravity),
            "gas": torchdg.Euler(dimension=self.dimension, gravity=0.0, gamma=gamma),
        }[self.kind]
        shapes = random.uniform(-1, 1, (4, 6)).tolist()

        def initial_state(at):
            x, y = self.ordered((at.x, at.y)) if self.dimension == 2 else (at.x, 0 * at.x)
            x, y = self.sign * x / self.length, y / self.length
            # A wave and an oblique jump, between −1 and 1.
            first, *velocities, last = (
                at.size * (torch.sin(4 * a * x + 4 * b * y + 3 * c) + torch.sign(d * x + e * y + 0.2 * f)) / 2
                for a, b, c, d, e, f in shapes
            )
            if self.kind == "scalar":
                return (self.density * first,)
            density = self.density * (1 + 0.6 * first)
            velocities = self.ordered([self.sign * self.speed * velocities[0], self.speed * velocities[1]])
            energy = self.density * self.speed**2 * (2.5 + last) + density * sum(v**2 for v in velocities) / 2
            return density, *(density * v for v in velocities), *[energy] * (self.kind == "gas")

        problem.initial_state = initial_state
        return problem

    def solve(self, mu=((1.0,),), times=(0.15,), **options):
        settings = {
            "cells": self.ordered((9, 7)) if self.dimension == 2 else 24,
            "degree": 1 + self.seed // 2 % (3 if self.dimension == 1 else 2),
            "flux": ("rusanov", "hll")[self.seed % 2],
            "limiters": ("shock", "positivity"),
            "compile": "off",
        }
        solver = torchdg.Solver(self.problem(), **settings | options)
        solution = solver.solve(mu, times=[time * self.length / self.speed for time in times])
        assert solution.ok.all()
        return solution

    def means(self, *arguments, **options):
        """[sample, time, variable, *cell], as the plain problem would give them."""
        means = self.solve(*arguments, **options).cell_averages() / self.density
        if self.is_swapped:
            means = means.transpose(-1, -2)[:, :, [0, 2, 1, 3][: means.shape[2]]]
        units = [1, self.sign * self.speed, *[self.speed] * (self.dimension - 1), self.speed**2][: means.shape[2]]
        means = means / f64(units).view(-1, *[1] * self.dimension)
        return means.flip(3) if self.sign < 0 else means


def draws(*dimensions, **given):
    cases = [Draw(seed, dimension, **given) for dimension in dimensions for seed in SEEDS]
    marked = [pytest.param(draw, marks=[pytest.mark.slow] * (draw.seed >= 6)) for draw in cases]
    return pytest.mark.parametrize("draw", marked, ids=lambda d: f"{d.dimension}D-{d.kind}-{d.sides}-{d.seed}")


@draws(2)
@pytest.mark.slow
def test_swapping_the_axes(draw):
    close(replace(draw, is_swapped=True).means(), draw.means(), 1e-9)


@draws(1, 2)
@pytest.mark.slow
def test_reflection(draw):
    close(replace(draw, sign=-1).means(), draw.means(), 1e-9)


@draws(1, 2)
@pytest.mark.slow
def test_a_change_of_units(draw):
    close(replace(draw, length=730.0, speed=0.0031, density=4.7e5).means(), draw.means(), 1e-9)


@draws(1, 2)
@pytest.mark.slow
def test_the_batch(draw):
    close(draw.means([[0.2], [1.0], [0.7]])[1], draw.means()[0], 1e-9)


@draws(1)
@pytest.mark.slow
def test_output_times_change_the_answer_by_no_more_than_the_time_error(draw):
    plain, finer = draw.means()[0, -1], draw.means(cfl=0.025)[0, -1]
    interrupted = draw.means(times=(0.001, 0.0437, 0.1, 0.15))[0, -1]
    # Two answers that are each within the time error are within twice that of each other.
    assert (interrupted - plain).abs().mean() <= 2 * (finer - plain).abs().mean() < 0.02


@pytest.mark.parametrize(
    "draw",
    [pytest.param(Draw(seed, 1), marks=[pytest.mark.slow] * (seed > 2)) for seed in range(6)]
    + [pytest.param(Draw(seed, 2), marks=pytest.mark.slow) for seed in (3, 4, 5)],
    ids=lambda d: f"{d.dimension}D-{d.kind}-{d.seed}",
)
@pytest.mark.slow
def test_generated_code(draw):
    assert draw.solve(compile="on").path == "C"
    close(draw.means(compile="on"), draw.means(), 1e-9)


@draws(1, 2, sides="periodic")
def test_totals_are_conserved(draw):
    before, after = draw.means(times=(0.0, 0.15))[0].flatten(2)
    assert (after - before).abs().max() > 0.01
    close(after.mean(dim=1), before.mean(dim=1), 1e-14)


@draws(1, 2, kind="scalar")
@pytest.mark.slow
def test_a_limited_scalar_keeps_its_bounds(draw):
    line = torch.linspace(-1, 1, 97, dtype=torch.float64)
    points = line if draw.dimension == 1 else torch.cartesian_prod(line, line)
    solution = draw.solve(times=(0.0, 0.02, 0.15))
    (low, high), values = solution.cell_averages()[0, 0].aminmax(), solution.history(points)
    assert low - 1e-13 <= values.min() and values.max() <= high + 1e-13
