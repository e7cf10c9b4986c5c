import math
import warnings

import numpy as np
import pytest
import torch

import torchdg
from experiments.textbook.viscous import BurgersWave, Couette, Manufactured, WavyManufactured
from experiments.training import example
from tests.helpers import close, f64, order
from torchdg import Dirichlet, InputError, Neumann, Periodic, Solver, TorchDGWarning
from torchdg.timestepping import step_size
from torchdg.timestepping.runge_kutta import decay_limit

pytestmark = pytest.mark.filterwarnings("error::torchdg.TorchDGWarning")
slow = pytest.mark.slow
BoundaryLayer = example("boundary_layer.py")["BoundaryLayer"]


class Heat(torchdg.Equation):
    variables = ("u",)

    def flux(self, u, at, axis):
        return (0.0,)

    def wave_speeds(self, u, at, axis):
        return 0.0, 0.0

    def viscous_flux(self, u, gradient, at, axis):
        return (self.diffusivity(u, at) * gradient[axis][0],)

    def diffusivity(self, u, at):
        return at.nu


class Rod(torchdg.Problem):
    equation, domain, boundaries, final_time = Heat(), (0.0, 1.0), Dirichlet(0.0), 0.05
    parameters = torchdg.ParameterBox(nu=(0.5, 1.0))

    def exact(self, at):
        return ((math.pi * at.x).sin() * (-at.nu * math.pi**2 * at.t).exp(),)

    def initial_state(self, at):
        return self.exact(at)


def layer(at):
    peclet = at.speed / at.nu
    return ((at.x - ((peclet * (at.x - 1)).exp() - (-peclet).exp()) / (1 - (-peclet).exp())) / at.speed,)


class KnownLayer(BoundaryLayer):
    def steady_state(self, at):
        return layer(at)


def error(problem, reference=None, **options):
    solution = Solver(problem, **{"basis": "polynomial"} | options).solve(problem.parameters.centre())
    assert solution.ok.all()
    return solution.error(reference)[0, -1]


@pytest.mark.parametrize("degree", [0, *(pytest.param(q, marks=slow) for q in (1, 2, 3, 4))])
def test_viscous_burgers_has_order_q_plus_one(degree):
    problem = BurgersWave()
    assert order(*(error(problem, problem.exact, cells=n, degree=degree) for n in (20, 40))) > degree + 0.85


@slow
@pytest.mark.parametrize("degree", [0, 1, 2])
def test_a_mesh_of_alternating_widths_keeps_the_order(degree):
    def edges(cells):
        return np.arange(cells + 1) / cells + 0.6 / cells * (np.arange(cells + 1) % 2)

    problem = Rod()
    assert order(*(error(problem, problem.exact, edges=edges(n), degree=degree) for n in (12, 24))) > degree + 0.85


@slow
@pytest.mark.parametrize("cells", [1, 2, 7])
@pytest.mark.parametrize("degree", [0, 1, 3, 6])
def test_the_default_step_damps_noise_and_is_near_its_limit(cells, degree, monkeypatch):
    def size():
        solver = Solver(Rod(), cells=cells, degree=degree, basis="polynomial", compile="off")
        noise = torch.arange(len(solver.nodes)).double().square().cos()
        step = 0.05 / int(solver.solve([[1.0]], initial=noise[None]).steps)
        return solver.solve([[1.0]], 40 * step, initial=noise[None]).error(lambda at: (0.0,)).nan_to_num(torch.inf)

    assert size() < 1
    if cells == 7 and degree:
        monkeypatch.setattr(step_size, "decay_limit", lambda method: 1.15 * decay_limit(method))
        with pytest.warns(TorchDGWarning, match="grown far past"):
            solver = Solver(Rod(), cells=8, degree=degree, basis="polynomial", compile="on")
            solver.solve([[1.0]], 2.0 / (degree + 1) ** 3, initial=lambda at: (1.0,))


def test_heat_crosses_two_materials_as_resistors_in_series():
    class Layers(Heat):
        def diffusivity(self, u, at):
            return torch.where(at.x < 0.5, 0.1 * at.nu, at.nu)

    class Slab(Rod):
        equation, boundaries = Layers(), {"left": Dirichlet(0.0), "right": Dirichlet(1.0)}

    solution = Solver(Slab(), cells=2, degree=1, basis="polynomial", compile="on").solve([[1.0]], 25.0)
    close(solution.evaluate([0.25, 0.75])[0, 0], [5 / 11, 10.5 / 11], 1e-9)


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_given_flux_enters_exactly(side):
    boundaries = {"left": Neumann(), "right": Neumann(), side: Neumann(lambda at: 2 * at.t)}
    solution = Solver(Rod(), cells=3, degree=1, boundaries=boundaries).solve([[0.5]], 0.1, initial=lambda at: (1.0,))
    close(solution.cell_averages().mean(), 1.01, 1e-13)
    assert (solution.evaluate([0.0]) > solution.evaluate([1.0])) == (side == "left")


@slow
def test_a_porous_medium_spreads_as_barenblatt_found():
    class Porous(Heat):
        def diffusivity(self, u, at):
            return 2 * u[0].relu()

    class Spreading(Rod):
        equation, domain, final_time = Porous(), (-6.0, 6.0), 1.0

        def exact(self, at):
            time = 1 + at.t
            return (time ** (-1 / 3) * (1 - at.x**2 / (12 * time ** (2 / 3))).relu(),)

    assert error(Spreading(), Spreading().exact, cells=60, degree=2) < 3e-3


@slow
@pytest.mark.parametrize("degree", [1, 2, 4])
@pytest.mark.parametrize("element", ["total", "tensor"])
def test_strongly_anisotropic_diffusion_is_stable_and_right(degree, element):
    class Tilted(Heat):
        def viscous_flux(self, u, gradient, at, axis):
            return (0.5 * gradient[axis][0] + 0.499 * gradient[1 - axis][0],)

        def diffusivity(self, u, at):
            return 1.0

    class Plate(Rod):
        equation, domain, final_time = Tilted(), ((0.0, 1.0), (0.0, 1.0)), 0.3

        def __init__(self):
            self.boundaries = Dirichlet(self.exact)

        def exact(self, at):
            return ((2 * at.x + at.y).sin() * (-(2.5 + 4 * 0.499) * at.t).exp(),)

    errors = [error(Plate(), Plate().exact, cells=n, degree=degree, element=element) for n in (4, 8)]
    assert order(*errors) > degree + 0.7


@slow
@pytest.mark.parametrize(("problem", "degree"), [(Manufactured(), 3), (WavyManufactured(), 2)])
def test_navier_stokes_keeps_a_manufactured_solution_to_order_q_plus_one(problem, degree):
    errors = [error(problem, cells=n, degree=degree, compile="on") for n in (8, 16)]
    assert order(*errors).min() > degree + 0.75


@slow
def test_that_solution_tells_a_wrong_conductivity(monkeypatch):
    right = error(Manufactured(), cells=12, degree=3, compile="on")[-1]
    monkeypatch.setattr(Manufactured.equation, "prandtl", 0.9)
    with warnings.catch_warnings(action="ignore"):  # that it is not steady
        assert error(Manufactured(), cells=12, degree=3, compile="on")[-1] > 10 * right


@slow
@pytest.mark.parametrize("is_adiabatic", [False, True])
def test_couette_flow_settles_to_its_exact_profile(is_adiabatic):
    problem, fraction = Couette(is_adiabatic=is_adiabatic), torch.linspace(0.05, 0.95, 7).double()
    y, temperature = problem.profile(fraction, 2.0)
    solution = Solver(problem, cells=(1, 4), degree=2, basis="polynomial").solve([[2.0]])
    u = tuple(solution.evaluate(torch.stack([0 * y + 0.3, y], dim=1))[0])
    close(u[1] / u[0], 2 * fraction, 2e-3)
    close(problem.equation.temperature(u), temperature, 2e-3)
    close(solution.cell_averages()[0, 0, 0].mean(), 1.0, 1e-12)


@pytest.mark.parametrize(
    ("wall", "heat"),
    [
        (torchdg.NoSlipWall(), 0),
        (torchdg.Wall(), 0),
        (torchdg.AdiabaticWall(), 0),
        (torchdg.AdiabaticWall(heat_flux=3), 3),
    ],
)
def test_a_closed_box_of_gas_gains_only_the_heat_that_is_given(wall, heat):
    class Box(torchdg.Problem):
        equation, domain = torchdg.NavierStokes(0.05, gas_constant=1.0), ((0.0, 1.0), (0.0, 1.0))
        parameters, boundaries = torchdg.ParameterBox(speed=0.3), wall

        def initial_state(self, at):
            return self.equation.state(1 + 0.2 * at.x, (at.speed * at.y, -at.speed * at.x), 1 + 0.1 * at.y)

    totals = (
        Solver(Box(), cells=2, degree=1, basis="polynomial")
        .solve([[0.3]], times=[0, 0.01])
        .cell_averages()[0]
        .mean(dim=(2, 3))
    )
    close(totals.diff(dim=0)[0, [0, 3]], [0, 4 * heat * 0.01], 1e-13)


@slow
@pytest.mark.parametrize(("wall", "decay"), [(torchdg.NoSlipWall(), math.exp(-0.1 * math.pi**2)), (torchdg.Wall(), 1)])
def test_a_shear_flow_sticks_to_a_no_slip_wall_and_slides_along_another(wall, decay):
    class Channel(torchdg.Problem):
        equation, domain = torchdg.NavierStokes(0.1, gas_constant=1.0), ((0.0, 1.0), (0.0, 1.0))
        parameters = torchdg.ParameterBox(speed=1e-3)
        boundaries = {"left": Periodic(), "right": Periodic(), "bottom": wall, "top": wall}

        def initial_state(self, at):
            return self.equation.state(1.0, (at.speed * (1 if decay == 1 else (math.pi * at.y).sin()), 0.0), 1.0)

    solution = Solver(Channel(), cells=(1, 3), degree=3, basis="polynomial", compile="off").solve([[1e-3]], 1.0)
    close(solution.evaluate([0.5, 0.5])[0, 1] / 1e-3, decay, 1e-3)


@slow
@pytest.mark.parametrize("basis", ["shifted", "additive"])
def test_an_exact_prior_holds_a_layer_that_the_mesh_does_not_resolve(basis):
    assert error(KnownLayer(), basis=basis, degree=1) < 1e-5 * error(KnownLayer(), degree=1)


@slow
@pytest.mark.parametrize("basis", ["additive", "multiplicative"])
def test_a_basis_that_a_steep_prior_weighs_keeps_the_order(basis):
    def prior(at):
        return (1 + (8 * (at.x - 1)).exp(),)

    problem = Rod()
    assert order(*(error(problem, problem.exact, cells=n, basis=basis, prior=prior) for n in (12, 24))) > 2.7


@slow
def test_the_boundaries_fix_the_steady_layer():
    at = torchdg.Point(
        {"x": torch.linspace(0, 1, 41).double()[:, None], "speed": f64([1, 1.5]), "nu": f64([0.04, 0.02])}
    )
    close(BoundaryLayer().steady_state(at)[0], layer(at)[0], 1e-8)


@slow
def test_a_gradient_in_the_viscosity_is_the_exact_one(device):
    for mode in ("off", "on"):
        nu = f64([[0.5], [1.0]]).requires_grad_()
        Solver(Rod(), cells=6, degree=3, compile=mode, device=device).solve(nu, 0.02).evaluate([0.4]).sum().backward()
        close(nu.grad, -0.02 * math.pi**2 * (-0.02 * math.pi**2 * nu.detach()).exp() * math.sin(0.4 * math.pi), 2e-5)


@slow
def test_kernels_agree_with_eager_code_on_a_curved_viscous_flow(device):
    problem = Couette(is_adiabatic=True)
    problem.mapping = lambda xi, eta, at: (xi, eta + 0.02 * at.speed * (math.tau * xi).sin())
    eager, generated = (
        Solver(problem, cells=5, degree=1, basis="polynomial", compile=mode, device=device).solve([[1.0], [2.0]], 0.01)
        for mode in ("off", "on")
    )
    assert generated.path != "eager"
    close(generated.cell_averages(), eager.cell_averages(), 1e-12)


def changed(**methods):
    return type("Changed", (Rod,), {"equation": type("Law", (Heat,), methods)()})()


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"diffusivity": torchdg.Equation.diffusivity}, "needs a method diffusivity"),
        ({"diffusivity": 0.1}, "needs a method diffusivity"),
        ({"viscous_flux": lambda self, u, gradient, at, axis: gradient[axis][0]}, "viscous flux must be a tuple"),
    ],
)
def test_a_viscous_law_of_the_wrong_form_is_refused(methods, message):
    with pytest.raises(InputError, match=message):
        Solver(changed(**methods))


@pytest.mark.parametrize(("factor", "message"), [(-1, "ill posed"), (3, "diffuses at")])
def test_a_wrong_sign_or_bound_draws_a_warning(factor, message):
    problem = changed(viscous_flux=lambda self, u, gradient, at, axis: (factor * at.nu * gradient[axis][0],))
    with pytest.warns(TorchDGWarning, match=message):
        Solver(problem, cells=2, basis="polynomial").solve([[1.0]], 1e-6)


def test_conditions_that_do_not_suit_diffusion_are_refused():
    class Own(torchdg.Boundary):
        def ghost_state(self, equation, inside, data, at, face):
            return (-inside[0],)

    with pytest.raises(InputError, match="does not say what diffuses"):
        Solver(Rod(), boundaries=Own())
    with pytest.raises(InputError, match="has none"):
        Solver(torchdg.get_problem("advection"), boundaries=Neumann())
    with pytest.raises(InputError, match="Use a Wall"):
        Solver(torchdg.get_problem("atmosphere"), boundaries=torchdg.NoSlipWall())
    with pytest.raises(InputError, match="value at one end"):
        Solver(type("OneEnd", (Rod,), {"boundary_value": lambda self, at: (1.0,)})())


def test_degree_zero_says_that_it_misses_cross_diffusion():
    with pytest.warns(TorchDGWarning, match="at degree 0"):
        Solver(Couette(is_adiabatic=True), cells=2, degree=0, basis="polynomial").solve([[1.0]], 1e-3)
