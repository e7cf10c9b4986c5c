"""Textbook problems, against solutions that owe nothing to the solver."""

import numpy as np
import pytest
import torch

import torchdg
from experiments.studies import textbook
from experiments.textbook import exact, finite_volumes, problems
from tests.helpers import BASES, Basin, close, order

pytestmark = pytest.mark.filterwarnings("error::torchdg.TorchDGWarning")
CASES = {case.name: case for case in textbook.cases(refinement=16)}
BOTH = ("shock", "positivity")


@pytest.mark.parametrize(
    ("name", "star"),  # Toro's table 4.3
    [
        ("Toro 1", (0.30313, 0.92745)),
        ("Toro 2", (0.00189, 0)),
        ("Toro 3", (460.894, 19.5975)),
        ("Toro 5", (1691.64, 8.68975)),
    ],
)
def test_the_exact_solver_gives_toros_star_regions(name, star):
    assert exact.star_region(*problems.TORO[name][:2]) == pytest.approx(star, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("name", ["Toro 1", "Toro 3", "sonic fan"])
@pytest.mark.slow
def test_the_two_references_agree(name):
    problem, right = CASES[name].problem, CASES[name].reference()
    start = np.array(problem.primitive(textbook.centres(problem, 1000)))
    assert textbook.error(finite_volumes.advance(start, 1e-3, problem.final_time)[0], right) < 0.01 * right.max() / 2


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", [*problems.TORO, "Buckley–Leverett"])
@pytest.mark.slow
def test_a_riemann_problem_converges_to_its_exact_solution(name, degree):
    _, problem, _, reference = CASES[name]
    right = reference()
    coarse, fine = (textbook.error(textbook.solved(problem, cells, degree), right) for cells in (100, 400))
    # A contact converges at the order 2/3 under a second-order scheme. Two fans that leave a near vacuum converge
    # more slowly in any scheme that starts on the mesh: Kuznetsov's 1/2 is what holds.
    assert order(coarse, fine) / 2 > (1 / 2 if name == "Toro 2" else 2 / 3) and fine < 0.01 * np.ptp(right)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Shu–Osher", "Woodward–Colella", "four shocks"])
def test_a_flow_with_no_formula_converges_to_the_finite_volumes(name):
    _, problem, meshes, reference = CASES[name]
    right = reference()
    coarse, fine = (textbook.error(textbook.solved(problem, cells, 1), right) for cells in meshes[:3:2])
    assert order(coarse, fine) / 2 > 2 / 3 and fine < 0.01 * np.ptp(right)


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_swirl_unwinds_at_the_schemes_order(degree):
    problem = problems.Swirl()
    solutions = [torchdg.Solver(problem, cells=n, degree=degree).solve([1.5], times=[0.75, 1.5]) for n in (40, 80)]
    coarse, fine = (solution.error(problem.initial_state)[0, :, 0] for solution in solutions)
    assert fine[0] > 0.1 and order(coarse[1], fine[1]) > degree + 0.9


@pytest.mark.parametrize(
    "options",
    [{"degree": degree, "flux": flux} for degree in (1, 2, 3) for flux in ("rusanov", "hll")]
    + [{"basis": basis, "prior": {"h": lambda at: 1 + 0.1 * at.x}} for basis in BASES[1:]],
)
@pytest.mark.slow
def test_a_transonic_fan_has_no_step(options):
    x = torch.linspace(0.4001, 0.5101, 111, dtype=torch.float64)
    solver = torchdg.Solver(Basin(), cells=200, limiters=BOTH, **options)
    solution = solver.solve([1.0], 0.08, initial=lambda at: (torch.where(at.x < 0.5, 1.0, 0.1), 0.0))
    close(solution.evaluate(x)[0, 0], (2 - (x - 0.5) / 0.08 / 9.81**0.5) ** 2 / 9, 0.01)


@pytest.mark.parametrize("flux", ["rusanov", "hll"])
@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize(
    ("law", "slope", "left", "right"),
    [
        (lambda u: (u**2 - 1) * (u**2 - 4) / 4, lambda u: u**3 - 2.5 * u, 2.0, -2.0),
        (lambda u: u**3, lambda u: 3 * u**2, 0.5, -0.5),
        (torch.sin, torch.cos, np.pi / 4, 3.5 * np.pi),
        (torch.sin, torch.cos, 3.5 * np.pi, np.pi / 4),
    ],
    ids=["quartic", "cubic", "sine up", "sine down"],
)
@pytest.mark.slow
def test_a_flux_that_is_not_convex_gets_the_entropy_solution(law, slope, left, right, degree, flux):
    problem = problems.BuckleyLeverett()
    problem.equation, problem.domain = problems.TwoPhases(), (-1.0, 1.0)
    problem.equation.flux = lambda u, at, axis: (law(u[0]),)
    problem.equation.wave_speeds = lambda u, at, axis: (slope(u[0]),) * 2
    solver = torchdg.Solver(problem, cells=400, degree=degree, flux=flux)
    solution = solver.solve([0.5], 0.8, initial=lambda at: torch.where(at.x < 0, left, right))
    xi = textbook.centres(problem, 2000).x.numpy() / 0.8
    reference = exact.scalar(lambda u: law(torch.from_numpy(u)).numpy(), left, right, xi)
    assert textbook.error(solution.cell_averages()[0, 0, 0].numpy(), reference) < abs(left - right) * (
        0.003 if degree else 0.01
    )


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("drive", ["jump", "inflow"])
@pytest.mark.slow
def test_a_planar_shock_stays_planar_along_open_boundaries(drive, axis, degree):
    def state(is_behind):
        one = torch.ones_like(is_behind, dtype=torch.float64)
        return one + is_behind, *[1.5 * one * is_behind, 0 * one][:: 1 - 2 * axis], 2.5 * one + 5 * is_behind

    problem = problems.FourShocks()
    sides = {("left", "bottom")[axis]: torchdg.Dirichlet(lambda at: state(at.t > 0.02))} if drive == "inflow" else None
    solver = torchdg.Solver(problem, cells=(20, 3)[:: 1 - 2 * axis], degree=degree, boundaries=sides, compile="off")
    solution = solver.solve([0.0], 0.15, initial=lambda at: state(at["xy"[axis]] < (0.52 if drive == "jump" else -1)))
    means = solution.cell_averages()[0, 0].movedim(1 + axis, 1)
    assert solution.ok and means[0].max() - means[0].min() > 0.5
    close(means, means[..., :1], 1e-11)
    close(means[2 - axis], 0.0, 1e-11)


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize(("axis", "below"), [(0, 0.3), (1, 0.3), (0, 0.0)])
@pytest.mark.slow
def test_a_dam_break_stays_planar_along_a_terrains_open_boundaries(axis, below, degree):
    def level(at):
        return torch.where(at["xy"[axis]] < 0.5, 1.0, below)

    land = torchdg.Terrain(
        lambda at: 0 * (at.x + at.y), [(0, 1)] * 2, initial_level=level, sides=torchdg.ZeroGradient()
    )
    solver = torchdg.Solver(land, cells=(20, 3)[:: 1 - 2 * axis], degree=degree, compile="off")
    means = solver.solve([0.0], 0.05).cell_averages()[0, 0].movedim(1 + axis, 1)
    assert means[1 + axis].max() > 0.5
    close(means, means[..., :1], 1e-9)
    close(means[2 - axis], 0.0, 1e-9)


@pytest.mark.slow
def test_kernels_serve_a_tube_of_one_row():
    solver = torchdg.Solver(problems.FourShocks(), cells=(20, 1), degree=1, compile="on")
    assert solver.solve([0.0], 0.1, initial=lambda at: (torch.where(at.x < 0.5, 1.0, 0.125), 0.0, 0.0, 2.5)).path == "C"
