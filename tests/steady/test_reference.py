"""Steady states from boundaries alone, against closed forms and SciPy."""

import math
import os
from pathlib import Path

import pytest
import torch
from scipy.integrate import quad, solve_ivp

import torchdg
from tests.helpers import ROOT, close, f64, order
from tests.strangers import Duct, Reach, Smoke, in_scipy
from torchdg.problems.computed import Computed
from torchdg.problems.definition import on_grid
from torchdg.problems.parameters import ensemble
from torchdg.steady import search


def on_points(problem, mu, count=33):
    return on_grid(problem, ensemble(problem.parameters, f64(mu)), count)


def variant(kind, **changes):
    return type(kind.__name__, (kind,), changes)()


@pytest.fixture
def empty_cache(monkeypatch):
    monkeypatch.setenv("TORCHDG_CACHE", "cache")


@pytest.mark.slow
def test_only_the_incoming_part_of_a_dirichlet_state_counts():
    at = on_points(Duct(), [[1.0], [2.2], [3.0]])
    close(torch.stack(Duct().steady_state(at)), torch.stack(Duct().truth(at)), 1e-10)


@pytest.mark.parametrize("mode", ["off", "on"])
@pytest.mark.slow
def test_the_solver_keeps_that_state_and_its_order(mode):
    def error(**options):
        solution = torchdg.Solver(Duct(), degree=1, compile=mode, **options).solve([2.0])
        assert solution.path == {"off": "eager", "on": "C"}[mode]
        return solution.error(Duct().truth).max()

    assert error(prior="exact") < 1e-10
    assert order(error(basis="polynomial"), error(basis="polynomial", cells=20)) == pytest.approx(2, abs=0.15)


def test_a_run_that_needs_no_steady_state_keeps_its_whole_dirichlet_values():
    with_formula = variant(Duct, steady_state=Duct.truth)
    solvers = [torchdg.Solver(problem, basis="polynomial") for problem in (Duct(), with_formula)]
    first, second = (solver.solve([2.0], initial=lambda at: (1.0, 0.0)).evaluate([0.01, 0.5]) for solver in solvers)
    assert torch.equal(first, second)
    assert solvers[0].solve([[1.0], [2.0]], 0, initial=lambda at: (at.rate[1], 0.0)).ok.all()
    assert solvers[0].needs_steady_state(solvers[0].problem.steady_state)


@pytest.mark.slow
def test_a_reach_with_a_condition_at_each_end_meets_the_backwater_equation():
    mu = [[0.2, 0.02], [3.0, 0.04], [3.0, 0.02], [1.0, 0.03]]
    at = on_points(Reach(), mu)
    depth, discharge = Reach().steady_state(at)
    for sample, (inflow, manning) in enumerate(mu):

        def slope(x, h, q=inflow, n=manning):
            return (1e-3 - 4e-3 * math.sin(x / 80) - n**2 * q**2 / h ** (10 / 3)) / (1 - q**2 / (9.81 * h**3))

        expected = solve_ivp(slope, (1000, 0), [2.5], "DOP853", at.x[:, 0].flip(0), rtol=1e-13, atol=1e-13).y[0]
        close(depth[:, sample].flip(0), expected, 1e-9)
        close(discharge[:, sample], f64(inflow), 1e-9)


@pytest.mark.parametrize("cells", [(1, 2), (3, 2), (4, 7)])
@pytest.mark.filterwarnings("ignore::torchdg.TorchDGWarning")
@pytest.mark.slow
def test_in_2d_the_estimate_bounds_the_error_along_characteristics(cells):
    problem = variant(Smoke, reference_cells=cells)
    at = on_points(problem, [[0.2], [0.37]], 101)
    error = (problem.steady_state(at)[0] - problem.truth(at)[0]).square().mean(dim=0).sqrt()
    estimate = Computed(problem).reference(at).error[0]
    assert (error < estimate).all() and (estimate < 300 * error).all()
    assert error.max() < 1e-7 or cells != (4, 7)


@pytest.mark.parametrize("bank", [torchdg.ZeroGradient(), torchdg.Dirichlet(lambda at: 7.0)])
@pytest.mark.slow
def test_nothing_enters_through_a_boundary_along_which_the_flow_runs(bank):
    outfall = type(torchdg.get_problem(f"{ROOT / 'examples' / 'outfall.py'}:Outfall"))
    problem = variant(outfall, boundaries=outfall.boundaries | {"bottom": bank, "top": bank}, reference_cells=(6, 6))
    at = ensemble(problem.parameters, f64([[0.3, 0.01]])).replace(x=f64(45.0), y=f64(20.0))
    transit = quad(lambda x: 2 / (1 - 0.3 * math.sin(math.pi * x / 40)), 0, 45)[0]
    # Along the bank, c′ = −0.01·c² in time.
    close(problem.steady_state(at)[0], f64(1 / (0.01 * transit + 1 / (0.1 + math.exp(-(2.4**2))))), 1e-5)


@pytest.mark.slow
def test_a_poor_reference_draws_a_warning():
    with pytest.warns(torchdg.TorchDGWarning, match="set reference_cells higher"):
        variant(Smoke, reference_cells=1).steady_state(on_points(Smoke(), [[0.3]]))


@pytest.mark.slow
def test_a_sample_does_not_depend_on_its_batch_however_wide_the_box(empty_cache, monkeypatch):
    problem, mu = variant(Duct, parameters=torchdg.ParameterBox(rate=(0.01, 12.0))), [[0.01], [12.0], [0.5]]
    together = problem.steady_state(at := on_points(problem, mu))[0]
    close(together, problem.truth(at)[0], 1e-9)
    monkeypatch.setenv("TORCHDG_CACHE", "another")
    close(problem.steady_state(on_points(problem, mu[2:]))[0], together[:, 2:], 1e-10)


@pytest.mark.slow
def test_the_cache_spares_the_solve_and_is_never_stale(empty_cache, monkeypatch):
    first = Duct().steady_state(on_points(Duct(), [[1.5]]))[0]
    with monkeypatch.context() as patch:
        patch.setattr(search, "pseudo_transient", None), patch.setattr(search, "anderson", None)
        assert torch.equal(Duct().steady_state(on_points(Duct(), [[1.5]]))[0], first)
    edited = variant(Duct, boundaries=Duct.boundaries | {"left": torchdg.Dirichlet(lambda at: (3.0 + 1e-7, 1.0))})
    assert edited.name == Duct.name
    change = edited.steady_state(at := on_points(edited, [[1.5]]))[0] - first
    close(change, 0.5e-7 * (-1.5 * at.x).exp(), 1e-10)


@pytest.mark.parametrize("harm", ["damaged", "a file in the folder's place"])
def test_a_cache_that_cannot_be_used_only_costs_time(empty_cache, harm):
    path = Path("cache/references/steady-states.sqlite" if harm == "damaged" else "cache")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(os.urandom(5000))
    at = on_points(Duct(), [[1.5]])
    close(Duct().steady_state(at)[0], Duct().truth(at)[0], 1e-10)


@pytest.mark.slow
def test_a_solution_is_differentiable_through_the_reference():
    mu = f64([[1.7]]).requires_grad_()
    torchdg.Solver(Duct(), degree=1).solve(mu, 0.1).evaluate([0.3])[0, 0, 0].backward()
    close(mu.grad, -0.6 * math.exp(-0.3 * 1.7) - 0.7 * math.exp(-0.7 * 1.7), 1e-6)


@pytest.mark.parametrize(
    ("boundaries", "message"),
    [
        (torchdg.Wall(), "many steady states, as in a closed basin"),
        (Reach.boundaries | {"right": torchdg.ZeroGradient()}, "enters through the right boundary"),
        (Reach.boundaries | {"right": torchdg.Wall()}, "no smooth steady state was found"),
        ({"left": Reach.boundaries["left"]}, "for each of these boundaries: right"),
    ],
)
@pytest.mark.slow
def test_boundaries_that_fix_no_one_steady_state_are_refused_with_the_cause(boundaries, message):
    with pytest.raises(torchdg.InputError, match=message):
        torchdg.Solver(variant(Reach, boundaries=boundaries))


@pytest.mark.slow
def test_a_sample_whose_wave_enters_through_an_open_boundary_fails_alone():
    class Wind(torchdg.Advection):
        def flux(self, u, at, axis):
            return (at.speed * u[0],)

        def wave_speeds(self, u, at, axis):
            return at.speed, at.speed

    sides = {"left": torchdg.Dirichlet(lambda at: 1.0), "right": torchdg.ZeroGradient()}
    box = torchdg.ParameterBox(speed=(-1.0, 3.0), alpha=0.0, beta=0.0)
    problem = variant(Duct, equation=Wind(), boundaries=sides, parameters=box)
    solution = torchdg.Solver(problem, degree=1).solve([[speed, 0, 0] for speed in (1.0, -1.0, 2.0)], 0.1)
    assert solution.status.tolist() == [torchdg.Status.OK, torchdg.Status.NO_STEADY_STATE, torchdg.Status.OK]


@pytest.mark.slow
def test_a_flux_in_scipy_is_refused_where_it_must_be_differentiated_and_the_remedy_works():
    class Widening(torchdg.Advection):
        def flux(self, u, at, axis):
            return ((1 + in_scipy(at.x)) * u[0],)

        def wave_speeds(self, u, at, axis):
            return 1 + in_scipy(at.x), 1 + in_scipy(at.x)

    sides = {"left": torchdg.Dirichlet(lambda at: 1.0), "right": torchdg.ZeroGradient()}
    parts = {"equation": Widening(reaction=False), "boundaries": sides, "breakpoints": [k / 29 for k in range(30)]}
    at = on_points(Duct(), [[1.0]])
    with pytest.raises(torchdg.InputError, match="give both ends a condition"):
        variant(Duct, **parts, boundary_value=lambda self, at: 1.0).steady_state(at)
    close(variant(Duct, **parts).steady_state(at)[0], 1 / (1 + in_scipy(at.x)), 1e-10)
