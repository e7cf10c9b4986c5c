import math

import pytest
import torch

import torchdg
from tests.helpers import Basin, Transport, close, order


def hump(at):
    return 1 + 0.1 * (-50 * at.x**2).exp(), 0.0


@pytest.mark.slow
def test_time_dependent_data_are_taken_at_the_stage_times():
    problem, errors = Transport(), []
    sides = {"left": torchdg.Dirichlet(problem.exact), "right": torchdg.ZeroGradient()}
    for cells in (10, 20):
        solver = torchdg.Solver(problem, cells=cells, basis="polynomial", boundaries=sides)
        errors.append(solver.solve([1.0], 0.5).error(problem.exact))
    assert order(*errors) > 2.9


def test_a_wall_is_a_mirror():
    class Doubled(Basin):
        domain = (-1.0, 1.0)

    half = torchdg.Solver(Basin(), cells=10, basis="polynomial").solve([1.0], 0.2, initial=hump)
    whole = torchdg.Solver(Doubled(), cells=20, basis="polynomial", boundaries=torchdg.Periodic())
    x = [0.03, 0.55, 0.97]
    close(half.evaluate(x), whole.solve([1.0], 0.2, initial=hump).evaluate(x), 1e-13)


@pytest.mark.slow
def test_an_inflow_fills_a_closed_basin_by_its_integral():
    inflow = torchdg.InflowDischarge(lambda at: 0.01 * torch.sin(math.pi * at.t / 0.25) ** 2)
    misses = []
    for cells in (10, 20):
        solution = torchdg.Solver(Basin(), cells=cells, boundaries={"left": inflow}).solve([1.0], 0.25)
        misses.append(abs(solution.cell_averages()[0, 0, 0].mean() - 1 - 0.01 * 0.25 / 2))
    assert misses[1] < 1e-6 and order(*misses) > 2.5


def test_an_outflow_holds_its_depth():
    outflow = torchdg.OutflowDepth(lambda at: 1 - at.t**2)
    solution = torchdg.Solver(Basin(), boundaries={"right": outflow}).solve([1.0], 0.1)
    close(solution.evaluate([1.0])[0, 0], 0.99, 1e-5)


def test_a_pulse_leaves_through_a_zero_gradient_boundary():
    sides = {"left": torchdg.Dirichlet(), "right": torchdg.ZeroGradient()}
    solver = torchdg.Solver(Transport(), basis="polynomial", boundaries=sides)
    solution = solver.solve([1.0], 0.6, initial=lambda at: 2 + (-100 * (at.x - 0.8) ** 2).exp())
    assert solution.error() < 1e-5


@pytest.mark.parametrize(
    ("problem", "sides", "message"),
    [
        (Basin(), {"left": torchdg.Periodic()}, "both be Periodic"),
        (Basin(), {"top": torchdg.Wall()}, "unknown boundary 'top'"),
        (Basin(), "wall", "a condition such as"),
        (Transport(), torchdg.Wall(), "needs Advection.momentum"),
        (Transport(), torchdg.OutflowDepth(1.0), "for shallow water"),
    ],
)
def test_a_condition_that_does_not_fit_is_refused(problem, sides, message):
    with pytest.raises(torchdg.InputError, match=message):
        torchdg.Solver(problem, boundaries=sides)
