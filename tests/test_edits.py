"""What becomes of a solver and its solutions when the problem is edited; and the default basis."""

import math
import pickle

import pytest
import torch

import torchdg
from tests.helpers import RIVER, close

RATE = 1.0


class Decay(torchdg.Equation):
    variables = ("u",)
    factor = 1.0

    def __init__(self, rate=1.0):
        self.rate, self.table = rate, torch.ones(1, dtype=torch.float64)

    def flux(self, u, at, axis):
        return u

    def source(self, u, at):
        return (-self.rate * self.factor * self.table * RATE * u[0],)

    def wave_speeds(self, u, at, axis):
        return 1.0, 1.0


class Pipe(torchdg.Problem):
    domain, parameters = (0.0, 1.0), torchdg.ParameterBox(inlet=(0.5, 1.5))

    def __init__(self):
        self.equation = Decay()

    def boundary_value(self, at):
        return (at.inlet,)


EDITS = {
    "attribute": lambda pipe, patch: setattr(pipe.equation, "rate", 2.0),
    "class attribute": lambda pipe, patch: patch.setattr(Decay, "factor", 2.0),
    "tensor": lambda pipe, patch: pipe.equation.table.mul_(2),
    "global": lambda pipe, patch: patch.setitem(globals(), "RATE", 2.0),
    "equation": lambda pipe, patch: setattr(pipe, "equation", Decay(2.0)),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.slow
def test_an_edit_reaches_the_next_solve_and_no_finished_one(edit, monkeypatch):
    solver = torchdg.Solver(pipe := Pipe())
    first = solver.solve([1.0], 1.0)
    EDITS[edit](pipe, monkeypatch)
    close(first.evaluate([0.5]), math.exp(-0.5), 1e-8)
    close(first.error(), 0.0, 1e-8)
    close(solver.solve([1.0], 1.0).evaluate([0.5]), math.exp(-1), 1e-8)
    assert first.problem is pipe


@pytest.mark.slow
def test_replaced_boundaries_are_honoured():
    solver = torchdg.Solver(pipe := Pipe())
    solver.solve([1.0])
    pipe.boundaries = {"left": torchdg.Dirichlet(lambda at: 2.0)}
    close(solver.solve([1.0], 1.5).evaluate([0.5]), 2 * math.exp(-0.5), 1e-4)
    pipe.boundaries["left"] = torchdg.Dirichlet(lambda at: 3.0)
    close(solver.solve([1.0], 1.5).evaluate([0.5]), 3 * math.exp(-0.5), 1e-4)


def test_a_finished_solution_keeps_its_prior():
    problem, scale = torchdg.get_problem("advection"), [1.0]
    network = torchdg.load_prior(problem)
    for prior in network, lambda at: scale[0] * at.x.exp():
        solution = torchdg.Solver(problem, prior=prior).solve(problem.parameters.centre())
        before = solution.evaluate([0.51])
        with torch.no_grad():
            next(network.parameters()).add_(0.1)
        scale[0] *= 2
        assert torch.equal(solution.evaluate([0.51]), before)


def test_a_finished_solution_keeps_its_bed():
    bed = torch.linspace(0, 1, 10, dtype=torch.float64)
    solution = torchdg.Solver(torchdg.Terrain(bed, (0, 1), initial_level=2.0)).solve([0.0], 0.01)
    bed += 0.5
    close(solution.fields([0.45])["level"], 2.0, 1e-12)


def test_a_solution_can_be_pickled():
    solution = torchdg.Solver(torchdg.get_problem("advection")).solve([0.7, 0.7, 0.15])
    assert torch.equal(pickle.loads(pickle.dumps(solution)).evaluate([0.5]), solution.evaluate([0.5]))


@pytest.mark.parametrize("name", ["problem", "equation", "boundaries", "degree", "cfl"])
def test_a_solvers_own_settings_cannot_be_replaced(name):
    with pytest.raises(torchdg.InputError, match="Make a new Solver"):
        setattr(torchdg.Solver(Pipe()), name, None)


def test_water_with_its_own_physics_refuses_another_equation():
    for problem in torchdg.Terrain(lambda at: at.x, (0, 1)), torchdg.get_problem(RIVER):
        solver, problem.equation = torchdg.Solver(problem), torchdg.ShallowWater(gravity=1.0)
        with pytest.raises(torchdg.InputError, match=r"equation .* cannot be replaced"):
            solver.solve(problem.parameters.centre())


@pytest.mark.filterwarnings("error::torchdg.TorchDGWarning")
@pytest.mark.parametrize(
    ("sides", "basis"),
    [
        (torchdg.Periodic(), "polynomial"),
        (torchdg.ZeroGradient(), "polynomial"),
        ({"left": torchdg.Dirichlet(lambda at: 1.0), "right": torchdg.ZeroGradient()}, "shifted"),
    ],
)
def test_the_default_basis_is_polynomial_where_there_is_no_steady_state(sides, basis):
    class Plain(torchdg.Problem):
        equation, domain, parameters, boundaries = Decay(), Pipe.domain, Pipe.parameters, sides

        def initial_state(self, at):
            return (torch.cos(2 * math.pi * at.x),)

    solver = torchdg.Solver(Plain())
    assert solver.basis == basis
    values = solver.solve([1.0], 0.25).evaluate([0.75])
    close(values, -math.exp(-0.25), 1e-3)
    assert not values.requires_grad
