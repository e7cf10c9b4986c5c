"""Non-conservative products and capacities, in equations that torchdg does not know."""

import math

import pytest
import torch

import torchdg
from tests.helpers import BASES, ROOT, Basin, close, order
from torchdg.problems.definition import lengths_of, on_grid
from torchdg.problems.parameters import ensemble
from torchdg.steady.residual import steady_residual

FJORD = f"{ROOT / 'examples' / 'two_layer.py'}:Fjord"
G, RATIO, TURN = 9.81, 0.98, 2 * math.pi


class Drift(torchdg.Equation):
    """κ·∂ₜu + κ·(∂ₓu + ∂u/∂y / 2) = 0, with no flux."""

    variables = ("c",)

    def fields(self, at):
        return {"weight": 2 + torch.cos(TURN * at.x)}

    def flux(self, u, at, axis):
        return (0.0,)

    def capacity_functions(self, at):
        return (at.weight,)

    def nonconservative_product(self, u, change, at, axis):
        return (at.weight * change[0] / (1 + axis),)

    def wave_speeds(self, u, at, axis):
        return 1 / (1 + axis), 1 / (1 + axis)


class Drifting(torchdg.Problem):
    equation = Drift()
    parameters = torchdg.ParameterBox(height=1.0)
    boundaries = torchdg.Periodic()

    def __init__(self, dimension):
        self.domain = (0.0, 1.0) if dimension == 1 else ((0.0, 1.0), (0.0, 1.0))

    def exact(self, at):
        return (2 + torch.sin(TURN * (at.x - at.t + (at.y - at.t / 2 if "y" in at else 0))),)

    def initial_state(self, at):
        return self.exact(at.replace(t=0 * at.x))


@pytest.mark.parametrize(
    ("dimension", "basis", "degree"), [*((1, basis, 2) for basis in BASES), (1, "polynomial", 0), (2, "polynomial", 1)]
)
def test_a_product_and_a_capacity_keep_the_order(dimension, basis, degree):
    problem, errors = Drifting(dimension), []
    for cells in (16, 32):
        solver = torchdg.Solver(
            problem, cells=cells, degree=degree, basis=basis, prior=lambda at: 2 + 0.3 * (TURN * at.x).cos()
        )
        errors.append(solver.solve([1.0], 0.05).error(problem.exact))
    assert order(*errors) == pytest.approx(degree + 1, abs=0.25)


@pytest.mark.parametrize("flux", ["rusanov", "hll"])
def test_a_pressure_written_as_a_product_moves_a_bore_as_the_flux_does(flux):
    class Split(torchdg.ShallowWater):
        def flux(self, u, at, axis):
            return u[1], u[1] ** 2 / u[0]

        def nonconservative_product(self, u, change, at, axis):
            return 0.0, G * u[0] * change[0]

    def dam_break(equation):
        problem = Basin()
        problem.equation = equation
        solver = torchdg.Solver(problem, degree=1, basis="polynomial", flux=flux, limiters="shock")
        return solver.solve([1.0], 0.05, initial=lambda at: (torch.where(at.x < 0.5, 1.0, 0.3), 0.0)).cell_averages()

    close(dam_break(Split()), dam_break(torchdg.ShallowWater()), 1e-12)


@pytest.mark.slow
def test_the_derived_flow_of_two_layers_keeps_the_head_of_each():
    problem = torchdg.get_problem(FJORD)
    at = on_grid(problem, ensemble(problem.parameters, problem.parameters.sample(3)), 40)
    (h1, q1, h2, q2), bed = problem.steady_state(at), problem.equation.fields(at)["bed"]
    for head in (h1 + h2 + bed + (q1 / h1) ** 2 / (2 * G), RATIO * h1 + h2 + bed + (q2 / h2) ** 2 / (2 * G)):
        close(head, head[0], 1e-11)
    assert (h1 - 10).abs().max() > 0.05
    for residual in steady_residual(problem.equation, problem.steady_state, at, lengths_of(problem)):
        close(residual, 0.0, 1e-9)


@pytest.mark.slow
def test_an_internal_wave_has_the_speed_of_linear_theory():
    problem, size, wavenumber = torchdg.get_problem(FJORD), 1e-5, TURN / 1000
    square = G * (40 - (40**2 - 4 * (1 - RATIO) * 10 * 30) ** 0.5) / 2
    speed, lower = square**0.5, square / (G * 10) - 1  # the lower layer's share of the upper's change

    def wave(at):
        change = size * torch.sin(wavenumber * (at.x - speed * at.t))
        return 10 + change, speed * change, 30 + lower * change, speed * lower * change

    solver = torchdg.Solver(problem, basis="polynomial", boundaries=torchdg.Periodic(), compile="on")
    solution = solver.solve([0.0, 0.0], 400, initial=lambda at: wave(at.replace(t=0 * at.x)))
    assert solution.path == "C" and solution.error(wave)[0, 0, 0] < 2e-3 * size * 1000**0.5
