import pytest
import torch

import torchdg
from tests.helpers import BASES, Basin, Transport, close

BOTH = ("shock", "positivity")
X = torch.linspace(0, 1, 301)


def dam(low):
    return lambda at: (torch.where(at.x < 0.5, 1.0, low), *[0.0] * (2 if "y" in at else 1))


def test_the_shock_limiter_removes_the_overshoot_of_a_step():
    def overshoot(limiters):
        solver = torchdg.Solver(Transport(), cells=40, degree=1, basis="polynomial", limiters=limiters)
        solution = solver.solve([1.0], 0.2, initial=lambda at: torch.where(at.x < 0.5, 1.0, 0.0))
        return (solution.evaluate(X) - 0.5).abs().max() - 0.5

    assert overshoot(()) > 0.05 and overshoot("shock") < 1e-14


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.slow
def test_a_limited_dam_break_does_not_oscillate(degree):
    solver = torchdg.Solver(Basin(), cells=60, degree=degree, basis="polynomial", flux="hll", limiters="shock")
    depth = solver.solve([1.0], 0.1, initial=dam(0.2)).cell_averages()[0, 0, 0]
    assert depth.diff().abs().sum() < 1.05 * 0.8  # the exact depth falls throughout, by 0.8


def test_the_threshold_spares_a_smooth_extremum():
    problem = Transport()
    plain, spared, clipped = (
        torchdg.Solver(problem, basis="polynomial", **options).solve([1.0], 0.1).error(problem.exact)
        for options in ({}, {"limiters": "shock", "shock_threshold": 40}, {"limiters": "shock"})
    )
    assert spared == pytest.approx(plain, rel=1e-9) and clipped > 10 * plain


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.slow
def test_limiters_carry_a_dam_break_onto_shallow_water_and_conserve_it(dimension):
    def solve(limiters):
        solver = torchdg.Solver(Basin(dimension=dimension), cells=(20, 2)[:dimension], limiters=limiters)
        return solver.solve([1.0], 0.04, initial=dam(1e-3))

    assert solve(()).status == torchdg.Status.INADMISSIBLE
    assert solve(BOTH).ok
    close(solve(BOTH).cell_averages()[0, 0, 0].mean(), (1 + torch.tensor(1e-3).double()) / 2, 1e-14)


def test_the_positivity_limiter_alone_keeps_the_depth_positive():
    solver = torchdg.Solver(Basin(), degree=1, basis="polynomial", limiters="positivity")
    solution = solver.solve([1.0], 0.04, initial=dam(1e-3))
    assert solution.ok and solution.evaluate(X)[0, 0].min() > 0


@pytest.mark.parametrize("level", [1.0, 0.993])
def test_no_limiter_stirs_a_lake_over_a_shoal(level):
    def bed(at):
        return 0.99 * (-50 * (at.x - 0.5) ** 2).exp()

    def lake(level):
        return lambda at: (level - bed(at), 0.0)

    problem = Basin(slope=lambda at: (-100 * (at.x - 0.5) * bed(at),))
    solver = torchdg.Solver(problem, prior=lake(1.0), limiters=BOTH)
    close(solver.solve([1.0], 0.02, initial=lake(level)).error(lake(level)), 0.0, 1e-13)


@pytest.mark.slow
def test_the_front_limiter_limits_a_bore_and_spares_a_smooth_wave():
    def depths(initial, limiters):
        solver = torchdg.Solver(Basin(), cells=40, degree=1, basis="polynomial", flux="hll", limiters=limiters)
        return solver.solve([1.0], 0.06, initial=initial).evaluate(X)[0, 0]

    def swell(at):
        return 1 + 0.05 * torch.cos(6.283 * at.x), 0.0

    assert torch.equal(depths(swell, "front"), depths(swell, ()))
    plain, tamed = (0.3 - depths(dam(0.3), limiters).min() for limiters in ((), "front"))
    assert tamed < plain / 3


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_jump_on_a_face_is_read_from_both_sides(dimension):
    def step(at):
        return torch.where((at.x <= 0.3) | (at.x >= 0.7), 2.0, 1.0), *[0.0] * dimension

    solver = torchdg.Solver(Basin(dimension=dimension), cells=(10, 2)[:dimension], degree=1, basis="polynomial")
    averages = solver.solve([1.0], 0.0, initial=step).cell_averages()[0, 0, 0].view(10, -1)
    close(averages[:, 0], [2, 2, 2, 1, 1, 1, 1, 2, 2, 2], 1e-14)


def test_dry_land_gets_a_status():
    solution = torchdg.Solver(Basin(), limiters=BOTH).solve([1.0], 0.04, initial=dam(0.0))
    assert solution.status == torchdg.Status.INADMISSIBLE and "ran dry" in solution.failures()[0]


@pytest.mark.parametrize("basis", BASES[1:])
@pytest.mark.slow
def test_steady_gains_survive_the_limiters(basis):
    problem = torchdg.get_problem("shallow-water-subcritical")
    mu = problem.parameters.sample(4)
    limited = torchdg.Solver(problem, basis=basis, limiters=BOTH).solve(mu, 0.02).error()
    polynomial = torchdg.Solver(problem, basis="polynomial").solve(mu, 0.02).error()
    assert (polynomial / limited).min() > 1e4
