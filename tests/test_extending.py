"""A user's own flux, limiter, boundary condition and Runge–Kutta method: those of docs/extending.md."""

import re
from types import SimpleNamespace

import pytest
import torch

import torchdg
from tests.helpers import RIVER, ROOT, Transport, close, order, rippled

BLOCKS = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "extending.md").read_text(encoding="utf-8"), re.DOTALL)
exec("\n".join(BLOCKS[:-1]), names := {"__name__": __name__})
own = SimpleNamespace(**names)
RK4 = torchdg.ButcherTableau([[], [1 / 2], [0, 1 / 2], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6])
BOGACKI_SHAMPINE = torchdg.ButcherTableau([[], [1 / 2], [0, 3 / 4], [2 / 9, 1 / 3, 4 / 9]], [2 / 9, 1 / 3, 4 / 9, 0])
pytestmark = pytest.mark.filterwarnings("error::torchdg.TorchDGWarning")


def test_each_takes_under_thirty_lines():
    assert len(BLOCKS) == 6 and max(block.count("\n") for block in BLOCKS) < 30


def test_the_pistons_shock_meets_rankine_and_hugoniot():
    solver = torchdg.Solver(own.Tube(), cells=100, basis="polynomial", compile="on", **own.options)
    solution = solver.solve([[1.0]], 0.3)
    speed = 0.6 + (0.6**2 + 1.4) ** 0.5  # of the shock, for γ = 1.4 and a piston at the speed 1
    rho, momentum, energy = solution.evaluate([0.42, 0.3 * speed - 0.04, 0.3 * speed + 0.04])[0]
    assert solution.path == "C"
    close(rho / torch.tensor([speed / (speed - 1), speed / (speed - 1), 1.0]), 1.0, 0.02)
    close((momentum / rho)[:2], 1.0, 0.02)
    close((0.4 * (energy - momentum**2 / (2 * rho)))[:2] / (1 + speed), 1.0, 0.02)


@pytest.mark.slow
def test_kernels_and_their_gradients_agree_with_eager_code():
    found = []
    for mode in ("on", "off"):
        mu = torch.tensor([[0.3], [0.6]], dtype=torch.float64, requires_grad=True)
        solver = torchdg.Solver(own.Tube(), cells=8, degree=1, basis="polynomial", compile=mode, **own.options)
        values = solver.solve(mu, 0.05, initial=lambda at: (1 + at.x**2, 0.1 * at.x, 2.5 + at.x)).evaluate([0.1, 0.3])
        found.append((values.detach(), *torch.autograd.grad(values.sum(), mu)))
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-12)


def test_hllc_keeps_a_contact_that_hll_smears():
    def error(flux):
        solver = torchdg.Solver(own.Tube(), cells=10, degree=0, basis="polynomial", flux=flux)
        solution = solver.solve([[0.0]], 0.1, initial=lambda at: (1.0 + (at.x > 0.5), 0.0, 2.5))
        return (solution.evaluate([0.45, 0.55])[0, 0] - torch.tensor([1, 2])).abs().max()

    assert error(own.HLLC()) < 1e-13 and error("hll") > 0.1


def test_the_moment_limiter_takes_the_overshoot_off_a_step():
    def highest(limiters):
        solver = torchdg.Solver(Transport(), cells=40, basis="polynomial", limiters=limiters)
        solution = solver.solve([[1.0]], 0.2, initial=lambda at: 1.0 * ((at.x - 0.5).abs() < 0.25))
        return solution.cell_averages().max()

    assert highest(own.MomentLimiter()) < 1.002 and highest(()) > 1.02


class Careless(torchdg.Limiter):
    def __call__(self, modes, stencil):
        return [c.mul_(0) for c in modes]


@pytest.mark.parametrize("basis", ["polynomial", "shifted", "additive", "multiplicative"])
@pytest.mark.parametrize("name", ["shallow-water-subcritical", RIVER], ids=["plain", "with a width"])
def test_no_limiter_can_change_a_cells_mean(name, basis):
    problem = torchdg.get_problem(name)
    plain, limited = (
        torchdg.Solver(problem, cells=7, basis=basis, limiters=limiters).solve(
            problem.parameters.centre(),
            0.0,
            initial=lambda at: [u * (1 + 0.1 * (9 * at.x).sin()) for u in problem.steady_state(at)],
        )
        for limiters in ((), Careless())
    )
    close(limited.cell_averages(), plain.cell_averages(), 1e-13)
    assert (limited.error() - plain.error()).abs().max() > 1e-3


@pytest.mark.parametrize(("tableau", "expected"), [(own.SSPRK33, 3), (BOGACKI_SHAMPINE, 3), (RK4, 4)])
@pytest.mark.slow
def test_a_tableau_has_its_order_with_data_that_change_in_time(tableau, expected):
    problem, inflow = torchdg.get_problem("advection"), {"left": torchdg.Dirichlet(lambda at: at.u0 * (1 + at.t.sin()))}

    def values(step):
        options = {"integrator": tableau, "max_step": step, "boundaries": inflow}
        solver = torchdg.Solver(problem, cells=4, degree=1, basis="polynomial", **options)
        return solver.solve(problem.parameters.centre(), 0.25, initial=rippled(problem, 0.5)).evaluate([0.1, 0.8])

    coarse, middle, fine = (values(0.25 / n) for n in (32, 64, 128))
    assert tableau.order == expected
    assert order((coarse - middle).norm(), (middle - fine).norm()) == pytest.approx(expected, abs=0.15)


def test_an_unstable_tableau_draws_a_warning():
    solver = torchdg.Solver(Transport(), basis="polynomial", integrator=torchdg.ButcherTableau([[]], [1]))
    with pytest.warns(torchdg.TorchDGWarning, match="unstable with this tableau"):
        solver.solve([[1.0]], 1.0)


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        ([[0.5]], [1], "explicit"),
        ([[], [1]], [0.5, 0.4], "sum to 1"),
        ([[], [1]], [1 / 3] * 3, "for each stage"),
        ([[], ["x"]], [0.5, 0.5], "finite numbers"),
        ([[], [1], [1, 0]], [0.5, 0.25, 0.25], "stage 3 does not"),
    ],
)
def test_a_bad_tableau_is_refused(a, b, message):
    with pytest.raises(torchdg.InputError, match=message):
        torchdg.ButcherTableau(a, b)


class Short(torchdg.Boundary):
    def ghost_state(self, equation, inside, data, at, face):
        return inside[:2]


class Late(torchdg.Boundary):
    def ghost_state(self, equation, inside, data, at, face):
        return [u * (1 + at.t) for u in inside]


class Stacked(torchdg.Limiter):
    def __call__(self, modes, stencil):
        return torch.cat(modes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flux": lambda riemann: [a + b for a, b in zip(*riemann.fluxes(), strict=True)]}, "not consistent"),
        ({"flux": lambda riemann: riemann.fluxes()[0][:2]}, "one value for each of rho, Q, E"),
        ({"flux": own.HLLC}, "unknown flux"),
        ({"limiters": [own.MomentLimiter]}, "unknown kind of limiters"),
        ({"limiters": Stacked()}, "Stacked must return a tuple"),
        ({"boundaries": Short()}, "a ghost state must be a tuple"),
        ({"boundaries": Late()}, "there is no at.t"),
    ],
)
def test_a_part_of_the_wrong_form_is_refused(options, message):
    with pytest.raises((torchdg.InputError, AttributeError), match=message):
        torchdg.Solver(own.Tube(), basis="polynomial", **options).solve([[0.5]], 0.01)


@pytest.mark.parametrize("options", [{"flux": lambda riemann: riemann.fluxes()[0]}, {"limiters": Careless()}])
def test_wetting_and_drying_refuses_a_part_that_it_would_ignore(options):
    with pytest.raises(torchdg.InputError, match="must be built-in"):
        torchdg.Solver(torchdg.Terrain(0.0, (0, 1), initial_level=1.0), **options)


def test_a_condition_that_overrides_outside_is_not_ignored():
    class Mirror(torchdg.Boundary):
        def outside(self, equation, inside, data, at, axis):
            return [-u if index == 1 + axis else u for index, u in enumerate(inside)]

    mirror, wall = (
        torchdg.Solver(own.Tube(), cells=5, basis="polynomial", boundaries={"right": boundary})
        .solve([[0.0]], 0.1, initial=lambda at: (1.0, 0.3, 2.5))
        .evaluate([0.95])
        for boundary in (Mirror(), torchdg.Wall())
    )
    assert torch.equal(mirror, wall) and abs(wall[0, 1]) < 0.1


class Fixed(torchdg.Boundary):
    def ghost_state(self, equation, inside, data, at, face):
        return 2.0


class Growth(torchdg.Problem):
    equation, domain = torchdg.Advection(), (0.0, 1.0)
    parameters = torchdg.ParameterBox(alpha=(0.5, 1.0), beta=0.0)
    boundaries = {"left": Fixed(), "right": torchdg.ZeroGradient()}


def test_a_condition_that_returns_a_plain_number_fixes_a_steady_state_and_its_prior():
    close(torchdg.Solver(Growth()).solve([[1.0, 0.0]]).evaluate([1.0]), 2 * torch.e, 1e-9)
    torchdg.save_prior(torchdg.Prior(Growth()), "prior.safetensors")
    torchdg.load_prior(Growth(), "prior.safetensors")


def upwind(riemann):
    return riemann.fluxes()[0]


@pytest.mark.parametrize("flux", [upwind, staticmethod(upwind), lambda self, riemann: upwind(riemann)])
def test_a_function_can_be_a_problems_default_flux(flux):
    class Tube(own.Tube):
        default_flux = flux

    given, default, built_in = (
        torchdg.Solver(problem, cells=10, degree=0, basis="polynomial", **options)
        .solve([[0.0]], 0.02, initial=lambda at: (1.0 + at.x, 0.5, 2.5))
        .cell_averages()
        for problem, options in [(own.Tube(), {"flux": upwind}), (Tube(), {}), (own.Tube(), {})]
    )
    assert torch.equal(default, given) and not torch.allclose(default, built_in)
