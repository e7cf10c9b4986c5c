import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchdg
from tests.helpers import NOZZLE, PAPER, close, f64, point
from torchdg.problems.definition import lengths_of, on_grid, steady_fields
from torchdg.problems.parameters import ensemble
from torchdg.steady.residual import steady_residual

X = torch.linspace(0, 1, 41, dtype=torch.float64)[:, None]


def on_samples(problem, count=20):
    return ensemble(problem.parameters, problem.parameters.sample(count))


@pytest.mark.parametrize("name", [name for name in (*PAPER, "atmosphere") if "poisson" not in name])
def test_the_reference_solves_the_equation_that_the_solver_advances(name):
    problem = torchdg.get_problem(name)
    at = on_grid(problem, on_samples(problem), 30)
    for residual in steady_residual(problem.equation, problem.steady_state, at, lengths_of(problem)):
        close(residual, 0.0, 1e-11)


@pytest.mark.parametrize("name", PAPER)
def test_the_reference_zeroes_the_residual_that_the_pinn_is_trained_on(name):
    problem = torchdg.get_problem(name)
    at = on_samples(problem).replace(x=0.013 + 0.97 * X, y=0.4 * X)
    # A star's residual takes two derivatives of a piecewise polynomial.
    close(problem.residual(problem.steady_state, at)[0], 0.0, 1e-8 if "poisson" in name else 1e-11)


def test_the_polytrope_of_index_one_is_a_cardinal_sine():
    problem, kappa = torchdg.get_problem("euler-poisson-polytropic"), f64([2.0, 3.3, 5.0])
    rho = problem.steady_state(point(kappa=kappa, gamma=[2.0] * 3).replace(x=X))[0]
    close(rho, torch.sinc((2 * math.pi / kappa).sqrt() * X / math.pi), 1e-13)


def test_the_temperature_star_matches_scipy():
    kappa, alpha, start = 3.5, 1.2, 1e-7

    def slope(r, y):
        return [y[0] * (alpha - y[1] / (r**2 * kappa * np.exp(-alpha * r))), 4 * np.pi * r**2 * y[0]]

    first = [1 + alpha * start, 4 / 3 * np.pi * start**3]
    expected = solve_ivp(slope, (start, 1), first, "DOP853", X[1:, 0].numpy(), rtol=1e-13, atol=1e-25).y[0]
    problem = torchdg.get_problem("euler-poisson-temperature")
    rho = problem.steady_state(point(kappa=[kappa], alpha=[alpha]).replace(x=X[1:]))[0]
    close(rho[:, 0], expected, 1e-11)


@pytest.mark.parametrize(
    ("name", "upstream", "downstream"),
    [("subcritical", True, True), ("supercritical", False, False), ("transcritical", True, False)],
)
def test_each_regime_is_on_its_branch(name, upstream, downstream):
    problem = torchdg.get_problem(f"shallow-water-{name}")
    h, discharge = steady_fields(problem, on_samples(problem).replace(x=X))
    subcritical = discharge**2 < 9.81 * h**3
    assert (subcritical[:20] == upstream).all() and (subcritical[21:] == downstream).all()


@pytest.mark.slow
def test_the_derived_nozzle_flow_keeps_mass_flow_enthalpy_and_entropy():
    problem = torchdg.get_problem(NOZZLE)
    at = on_samples(problem).replace(x=X)
    rho, momentum, energy = problem.steady_state(at)
    pressure = 0.4 * (energy - momentum**2 / (2 * rho))
    section = 1 - at.narrowing * (-30 * (X - 0.5) ** 2).exp()
    for invariant in (momentum * section, (energy + pressure) / rho, pressure / rho**1.4):
        close(invariant, invariant[0], 1e-13)
