import math

import pytest
import torch

import torchdg
from tests.helpers import BASES, PAPER, Basin, Transport, admitted, close, f64, order


def wavy(at):
    """A prior that has nothing to do with the solution."""
    return (2 + 0.3 * torch.cos(2 * math.pi * at.x),)


def transport_error(final_time=0.05, **options):
    problem = Transport()
    solution = torchdg.Solver(problem, prior=wavy, **options).solve([1.0], final_time)
    return solution.error(problem.exact).item()


@pytest.mark.parametrize("degree", range(6))
@pytest.mark.parametrize("basis", BASES)
def test_every_basis_has_order_q_plus_one_on_a_moving_solution(basis, degree):
    cfl = 0.01 if degree > 3 else None  # no integrator has an order above 4
    errors = [transport_error(cells=cells, degree=degree, basis=basis, cfl=cfl) for cells in (16, 32)]
    assert order(*errors) == pytest.approx(degree + 1, abs=0.2)


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize(("quadrature", "flux"), [("lobatto", "hll"), ("legendre", "rusanov")])
def test_the_order_holds_on_a_non_uniform_mesh(basis, quadrature, flux):
    errors = []
    for cells in (20, 40):
        s = torch.linspace(0, 1, cells + 1, dtype=torch.float64)
        edges = s + 0.08 * torch.sin(2 * math.pi * s)
        errors.append(transport_error(edges=edges, basis=basis, quadrature=quadrature, flux=flux))
    assert order(*errors) == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize(("name", "basis"), [(name, basis) for name in PAPER for basis in admitted(name)[1:]])
def test_the_exact_prior_is_kept_to_round_off(name, basis, device):
    problem = torchdg.get_problem(name)
    # The compact bump is not analytic, so its quadrature error falls slowly.
    cells, nodes = (80, 64) if "compact" in name else (10, 12) if "2d" in name else (20, 14)
    solver = torchdg.Solver(problem, cells=cells, nodes=nodes, basis=basis, prior="exact", device=device)
    solution = solver.solve(problem.parameters.sample(3), problem.final_time / 10)
    close(solution.error(), 0.0, 2e-13)


class ForcedGas(torchdg.EulerPoisson):
    """Forced so that ρ = 2 + cos(t)·r², v = sin(1 + t)·r(1 + r)/5 and E = 6 + r·t + r³ solve it."""

    def exact(self, at):
        rho = 2 + at.t.cos() * at.x**2
        return rho, rho * (1 + at.t).sin() * at.x * (1 + at.x) / 5, 6 + at.x * at.t + at.x**3

    def source(self, u, at):
        def conserved_and_flux(r, t):
            moved = at.replace(x=r, t=t)
            rho, momentum, energy = self.exact(moved)
            pressure = self.pressure((rho, momentum, energy), moved.replace(**self.fields(moved)))
            v = momentum / rho
            return rho, momentum, energy, momentum, momentum * v + pressure, v * (energy + pressure)

        r, t = (value.clone() for value in torch.broadcast_tensors(at.x, at.t))
        one, zero = torch.ones_like(r), torch.zeros_like(r)
        (rho, momentum, energy, *_), in_time = torch.func.jvp(conserved_and_flux, (r, t), (zero, one))
        in_space = torch.func.jvp(conserved_and_flux, (r, t), (one, zero))[1]
        # v/r and m/r² in closed form, so that they are right at the centre whatever the solver does there.
        v_over_r, pull = (1 + t).sin() * (1 + r) / 5, 4 * math.pi * (2 * r / 3 + t.cos() * r**3 / 5)
        pressure = self.pressure((rho, momentum, energy), at)
        rest = (
            2 * v_over_r * rho,
            2 * v_over_r * momentum + rho * pull,
            2 * v_over_r * (energy + pressure) + momentum * pull,
        )
        terms = zip(super().source(u, at), in_time[:3], in_space[3:], rest, strict=True)
        return [sum(parts) for parts in terms]


class MovingStar(torchdg.Problem):
    domain = (0.0, 1.0)
    parameters = torchdg.ParameterBox(kappa=2.0, gamma=2.0, alpha=0.5)

    def __init__(self, law):
        self.equation = ForcedGas(law)
        self.boundaries = {"left": torchdg.Wall(), "right": torchdg.Dirichlet(self.equation.exact)}

    def initial_state(self, at):
        return self.equation.exact(at.replace(t=0 * at.x))


@pytest.mark.parametrize(
    ("law", "degree", "quadrature"),
    [
        *(("ideal-gas", degree, quadrature) for degree in (0, 1, 2) for quadrature in ("lobatto", "legendre")),
        ("ideal-gas", 3, "lobatto"),
        ("polytropic", 1, "lobatto"),
        ("temperature", 1, "lobatto"),
    ],
)
@pytest.mark.slow
def test_a_moving_star_converges_at_order_q_plus_one(law, degree, quadrature):
    problem, errors = MovingStar(law), []
    cfl = 0.01 if degree == 3 else None  # boundary data that depend on time lower a Runge–Kutta method's order
    for cells in (16, 32):
        solver = torchdg.Solver(problem, cells=cells, degree=degree, basis="polynomial", quadrature=quadrature, cfl=cfl)
        errors.append(solver.solve(problem.parameters.centre(), 0.02).error(problem.equation.exact))
    assert order(*errors).min() > degree + 1 - 0.2


@pytest.mark.parametrize(("basis", "degree"), [("polynomial", 1), ("shifted", 2), ("additive", 2)])
@pytest.mark.slow
def test_a_standing_wave_in_a_rectangular_basin_converges(basis, degree):
    """So small that linear theory is exact to far below the scheme's error."""
    size, kx, ky = 1e-7, math.pi, 2 * math.pi
    frequency = (9.81 * (kx**2 + ky**2)) ** 0.5

    def wave(at):
        x, y, swing = kx * at.x, ky * at.y, size * 9.81 / frequency * (frequency * at.t).sin()
        depth = 1 + size * x.cos() * y.cos() * (frequency * at.t).cos()
        return depth, swing * kx * x.sin() * y.cos(), swing * ky * x.cos() * y.sin()

    errors = []
    for cells in ((8, 6), (16, 12)):
        prior = {"h": lambda at: 1 + size * at.x * at.y}
        solver = torchdg.Solver(Basin(dimension=2), cells=cells, degree=degree, basis=basis, prior=prior)
        errors.append(solver.solve([1.0], 0.03, initial=lambda at: wave(at.replace(t=f64(0.0)))).error(wave))
    assert order(*errors).min() > degree + 1 - 0.3


def test_float32_stays_float32_and_agrees_with_float64(device):
    problem = torchdg.get_problem("shallow-water-subcritical")
    mu, x = problem.parameters.sample(3), [0.1, 0.5]
    single, double = (
        torchdg.Solver(problem, basis="additive", dtype=dtype, device=device).solve(mu, 0.01).evaluate(x)
        for dtype in (torch.float32, torch.float64)
    )
    assert (single.dtype, double.dtype, single.device.type) == (torch.float32, torch.float64, device)
    close(single.double(), double, 2e-5)


def test_a_prior_for_one_variable_serves_that_variable():
    problem = torchdg.get_problem("shallow-water-subcritical")
    solver = torchdg.Solver(problem, prior={"h": lambda at: problem.steady_state(at)[0]}, nodes=12)
    close(solver.solve(problem.parameters.sample(2), 0.01).error(), 0.0, 1e-12)
