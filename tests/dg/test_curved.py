import csv
import math
from pathlib import Path

import numpy as np
import pytest
import torch

import torchdg
from experiments.textbook.curved import SupersonicVortex, isentropic
from tests.dg.test_viscous import Heat
from tests.helpers import close, f64, order
from torchdg import Dirichlet, InputError, Periodic, Solver, Wall, ZeroGradient

pytestmark = pytest.mark.filterwarnings("error::torchdg.TorchDGWarning")
slow = pytest.mark.slow
RING = {"bottom": Periodic(), "top": Periodic()}
BESSEL_ZERO = 2.404825557695773


class Stream(torchdg.Problem):
    equation, domain, cells = torchdg.Euler(gravity=0), ((0.0, 1.0), (0.0, 1.0)), 3
    parameters = torchdg.ParameterBox(bend=(0.0, 0.1))

    def mapping(self, xi, eta, at):
        return xi + at.bend * (5 * eta + xi).sin(), eta + at.bend * (4 * xi * eta).cos()

    def steady_state(self, at):
        return isentropic(1.0, (0.3, -0.4))


class Rotation(torchdg.Equation):
    variables = ("u",)

    def flux(self, u, at, axis):
        return ((-at.y, at.x)[axis] * u[0],)

    def wave_speeds(self, u, at, axis):
        return ((-at.y, at.x)[axis],) * 2


class Ring(torchdg.Problem):
    equation, domain, final_time = Rotation(), ((0.0, 1.0), (0.0, math.tau)), 1.0
    parameters = torchdg.ParameterBox(outer=(1.5, 2.0))
    boundaries, cells = {"left": ZeroGradient(), "right": ZeroGradient(), **RING}, (3, 12)

    def mapping(self, xi, eta, at):
        radius = 1 + (at.outer - 1) * xi
        return radius * eta.cos(), radius * eta.sin()

    def exact(self, at):
        return (at.x * at.t.cos() + at.y * at.t.sin(),)

    def initial_state(self, at):
        return self.exact(at)


class Disc(torchdg.Problem):
    equation, domain = Heat(), ((0.0, 1.0), (0.0, math.tau))
    parameters = torchdg.ParameterBox(nu=1.0, radius=(0.8, 1.2))
    boundaries = {"left": ZeroGradient(), "right": Dirichlet(0.0), **RING}

    def mapping(self, xi, eta, at):
        return at.radius * xi * eta.cos(), at.radius * xi * eta.sin()

    def initial_state(self, at):
        square = -((BESSEL_ZERO / at.radius / 2) ** 2) * (at.x**2 + at.y**2)
        return (sum(square**n / math.factorial(n) ** 2 for n in range(12)),)


def with_mapping(mapping, base=Stream):
    return type("Changed", (base,), {"mapping": lambda self, xi, eta, at: mapping(xi, eta, at)})()


@pytest.mark.parametrize(
    "options",
    [
        {"degree": 0},
        {"degree": 2},
        {"degree": 1, "quadrature": "lobatto"},
        {"degree": 3, "element": "tensor"},
        {"degree": 2, "quadrature": "lobatto", "nodes": 3, "flux": "hll"},
    ],
)
def test_a_uniform_flow_is_kept_to_round_off(options):
    assert Solver(Stream(), basis="polynomial", **options).solve([[0.05], [0.1]], 0.03).error().max() < 1e-13


@slow
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_supersonic_vortex_between_walls_has_order_q_plus_one(degree):
    problem, mu = SupersonicVortex(), [[2.25, 1.384, 0.1]]
    errors = [Solver(problem, cells=n, degree=degree, basis="polynomial").solve(mu, 0.5).error() for n in (16, 32)]
    assert order(*errors).min() > degree + 0.75


@slow
def test_an_exact_prior_keeps_it_on_every_shape():
    problem = SupersonicVortex()
    study = torchdg.gain_statistics(problem, 4, degrees=[1], bases=["shifted", "additive"], final_time=0.1)
    assert min(record["min"] for record in study.records) > 1e4


@slow
@pytest.mark.parametrize("is_mirrored", [False, True])
def test_a_wave_goes_round_a_ring_of_either_orientation(is_mirrored):
    problem = with_mapping(lambda xi, eta, at: Ring().mapping(xi, -eta if is_mirrored else eta, at), Ring)
    errors = [Solver(problem, cells=(n // 6, n)).solve([[1.5], [2.0]]).error(problem.exact) for n in (12, 24)]
    assert order(*errors).min() > 2.8 and errors[1].max() < 1e-3


def test_norms_and_averages_weigh_the_physical_area():
    solution = Solver(Ring()).solve([[1.5], [2.0]], 0.0, initial=lambda at: (at.x**2 + at.y**2,))
    area = math.pi * (f64([1.5, 2.0]) ** 2 - 1)
    close(solution.error(lambda at: (at.x**2 + at.y**2 + 1,))[:, 0, 0], area.sqrt(), 1e-8)
    close(solution.cell_averages()[1, 0, 0, 0], (1 + 16 / 9) / 2, 1e-8)


def test_points_are_physical_and_may_be_outside_some_shapes():
    solution = Solver(Ring(), degree=5).solve([[1.5], [2.0]], 0.0)
    points = f64([[1.2, -1e-4], [1.2, 1e-4], [-1.0, 0.0], [0.9, -0.9], [1.75, 0.1]])
    values = solution.evaluate(points)[:, 0]
    close(values[1], points[:, 0], 1e-7)
    assert values[0].isnan().tolist() == [False] * 4 + [True]
    close(solution.evaluate(torch.stack([points[:2], points[3:]]))[:, 0], [[1.2, 1.2], [0.9, 1.75]], 1e-7)
    with pytest.raises(InputError, match=r"x = 0\.5, y = 0\.5 is outside"):
        solution.evaluate([[1.2, 0.0], [0.5, 0.5]])


@slow
def test_heat_leaves_a_disc_at_bessel_s_rate_and_the_gradient_reaches_its_radius(device):
    mu = f64([[1.0, 0.9], [1.0, 1.1]]).requires_grad_()
    solver = Solver(Disc(), cells=(6, 3), basis="polynomial", compile="on", device=device)
    found = solver.solve(mu, 0.01).evaluate([0.2, 0.1])[:, 0, 0].cpu()
    at = torchdg.Point({"x": f64(0.2), "y": f64(0.1), "radius": mu[:, 1]})
    exact = Disc().initial_state(at)[0] * (-0.01 * (BESSEL_ZERO / mu[:, 1]) ** 2).exp()
    close(found, exact, 2e-4)
    close(*(torch.autograd.grad(value.sum(), mu)[0][:, 1] for value in (found, exact)), 2e-3)


@slow
@pytest.mark.parametrize("mode", ["off", "on"])
def test_a_shape_gradient_agrees_with_finite_differences(mode):
    solver, mu = Solver(SupersonicVortex(), cells=4, degree=1, compile=mode), f64([[2.25, 1.384, 0.1]])

    def density(mu):
        start = lambda at: isentropic(1.5, (2 * at.y, -2 * at.x))  # noqa: E731
        return solver.solve(mu, 0.1, initial=start).evaluate([0.8, 0.9])[0, 0, 0]

    density(given := mu.clone().requires_grad_()).backward()
    close(
        given.grad[0], [(density(mu + step) - density(mu - step)) / 2e-6 for step in 1e-6 * torch.eye(3).double()], 1e-6
    )
    assert given.grad[0, 1].abs() > 0.01


@slow
def test_a_shock_meets_a_ramp_at_the_angle_of_theory():
    """Mach 2 and 10 degrees: the pressure rises by the factor 1.7066."""

    class Ramp(Stream):
        boundaries = {"right": ZeroGradient(), "bottom": Wall()}

        def mapping(self, xi, eta, at):
            return xi, eta + (1 - eta) * math.tan(math.radians(10)) * (xi - 0.25).relu()

        def steady_state(self, at):
            return isentropic(1.0, (2.0, 0.0))

    solution = Solver(Ramp(), cells=32, degree=1, basis="polynomial", limiters="shock").solve([[0.0]], 1.5)
    pressure = Ramp.equation.pressure(tuple(solution.evaluate([[0.9, 0.25], [0.5, 0.6]])[0]))
    close(1.4 * pressure, [1.7066, 1.0], 0.01)


@slow
def test_gas_between_turning_cylinders_settles_to_couette_s_profile():
    class Bearing(Ring):
        equation = torchdg.NavierStokes(0.1, gas_constant=1.0)
        turning = torchdg.IsothermalWall(1.0, lambda at: (-0.01 * at.y, 0.01 * at.x))
        boundaries = {"left": turning, "right": torchdg.NoSlipWall(), **RING}

        def initial_state(self, at):
            return self.equation.state(1.0, (0.0, 0.0), 1.0)

    u = Solver(Bearing(), cells=(2, 12), basis="polynomial").solve([[1.5]], 3.0).evaluate([0.0, 1.2])[0, :, 0]
    close(u[1] / u[0], -0.01 * (2.25 / 1.2 - 1.2) / 1.25, 3e-5)


@slow
def test_the_boundaries_fix_a_steady_state_on_each_shape():
    class Pipe(Ring):
        equation, parameters = Heat(), torchdg.ParameterBox(outer=(1.5, 2.0), nu=1.0)
        boundaries = {"left": torchdg.Neumann(1.0), "right": Dirichlet(0.0), **RING}
        initial_state = torchdg.Problem.initial_state

    at = torchdg.Point({"x": f64([[1.1], [-0.3]]), "y": f64([[0.2], [1.3]]), "outer": f64([1.5, 2]), "nu": f64([1, 1])})
    close(Pipe().steady_state(at)[0], (at.outer / torch.hypot(at.x, at.y)).log(), 1e-7)


@slow
def test_a_turned_channel_gives_the_same_flow_turned():
    class Channel(torchdg.Problem):
        equation, domain, cells = torchdg.ShallowWater(dimension=2), ((0.0, 2.0), (0.0, 1.0)), 3
        parameters = torchdg.ParameterBox(angle=(0.0, 6.0))
        boundaries = dict.fromkeys(("bottom", "top"), Wall())
        boundaries |= {"left": torchdg.InflowDischarge(0.5, 0.1), "right": torchdg.OutflowDepth(1.1)}

        def initial_state(self, at):
            return 1.0, 0.0, 0.0

    def turned(x, y, at):
        return x * at.angle.cos() - y * at.angle.sin(), x * at.angle.sin() + y * at.angle.cos()

    options = {"basis": "polynomial", "quadrature": "legendre", "cfl": 0.1, "flux": "hll"}
    plain, curved = (
        Solver(problem, **options).solve([[2.0]], 0.3).cell_averages()[0, 0]
        for problem in (Channel(), with_mapping(turned, Channel))
    )
    close(curved, torch.stack([plain[0], *turned(*plain[1:], torchdg.Point({"angle": f64(2.0)}))]), 1e-11)


@slow
def test_a_conducting_wall_holds_the_force_free_plasma_whose_flux_surface_it_is():
    problem, mu = torchdg.get_problem("tokamak-d-shaped"), [[1.7, 0.3, 0.0, 0.0, 0.18]]
    solver = Solver(problem, cells=4, degree=1, prior="exact", boundaries=torchdg.ConductingWall(), compile="off")
    assert solver.solve(mu, 0.01).error().max() < 1e-7
    assert solver.solve([[1.7, 0.3, 0.6, 0.0, 0.18]], 0.01).error().max() > 1e-5


@slow
def test_gauges_stay_in_their_physical_places_as_the_shape_varies(device):
    track, mu = torchdg.Track(gauges=[(0.0, 1.4), (0.01, 1.4), (0.0, 1.8)], maps=True), [[1.5], [2.0]]
    solution = Solver(Ring(), degree=4, compile="on", device=device).solve(mu, 0.5, track=track, keep_states=False)
    expected = f64([1.4 * math.sin(0.5), 1.4 * math.sin(0.5) + 0.01 * math.cos(0.5), 1.8 * math.sin(0.5)])
    close(solution.peaks.peak["u"][1], expected, 1e-4)
    close(solution.peaks.peak["u"][0, :2], expected[:2], 1e-4)
    assert solution.peaks.peak["u"][0, 2].isnan()
    close(solution.history([0.0, 1.4])[:, 0, 0, 0], expected[0], 1e-4)
    solution.peaks.save_maps("maps.npz")
    assert np.load("maps.npz")["x"].shape == (3, 12)
    solution.peaks.save_maps("maps.png")


@slow
@pytest.mark.parametrize("samples", [1, 2])
def test_files_hold_the_physical_coordinates(samples):
    xarray = pytest.importorskip("xarray")
    solution = Solver(Ring(), degree=4).solve([[1.5], [2.0]][:samples], 0.0)
    for suffix in ("csv", "nc"):
        solution.save(f"ring.{suffix}")
    with Path("ring.csv").open() as file:
        assert max(abs(float(row["u"]) - float(row["x"])) for row in csv.DictReader(file)) < 1e-5
    with xarray.open_dataset("ring.nc") as data:
        assert float(abs(data.u - data.x).max()) < 1e-5 and "x" in data.coords
    solution.save("grid.npz", ([-1.2, 0.0, 1.2], [0.0]))
    np.testing.assert_allclose(np.load("grid.npz")["u"][0, 0, :, 0], [-1.2, np.nan, 1.2], atol=1e-5)
    solution.plot("ring.png")
    with pytest.raises(InputError, match=r"regular grid|extra"):
        solution.save("ring.tif")


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        (
            lambda xi, eta, at: (xi + 3 * at.bend * (math.tau * xi).sin(), eta),
            r"folds over near xi=0\.[456].*bend=0\.1",
        ),
        (lambda xi, eta, at: (xi, (eta - 0.3).sqrt()), "is not finite near"),
        (lambda xi, eta, at: (xi + (xi > 1 / 3), eta), "jumps near"),
        (lambda xi, eta, at: (xi, 0 * eta), "is singular near"),
        (lambda xi, eta, at: xi, "the mapping must be a tuple"),
    ],
)
def test_a_bad_mapping_is_refused_with_the_place(mapping, message):
    with pytest.raises(InputError, match=message):
        Solver(with_mapping(mapping), basis="polynomial").solve([[0.0], [0.1]])


def test_periodic_sides_that_do_not_meet_are_refused():
    with pytest.raises(InputError, match="different shapes or directions"):
        Solver(with_mapping(lambda xi, eta, at: Ring().mapping(xi, eta / 4, at), Ring)).solve([[1.5]])


def test_parts_that_mistake_an_axis_for_the_normal_are_refused():
    class Mirror(torchdg.Boundary):
        def ghost_state(self, equation, inside, data, at, face):
            return tuple(-u if index == 1 + face[0] else u for index, u in enumerate(inside))

    def flux(riemann):
        speed = (riemann.left[1 + riemann.axis] / riemann.left[0]).abs() + 2
        return [(a + b - speed * jump) / 2 for a, b, jump in zip(*riemann.fluxes(), riemann.jumps(), strict=True)]

    with pytest.raises(InputError, match=r"self\.normal"):
        Solver(Stream(), boundaries=Mirror())
    with pytest.raises(InputError, match=r"riemann\.normal"):
        Solver(Stream(), flux=flux)


def test_an_edit_to_the_shape_reaches_the_next_solve_and_not_the_last():
    class Scaled(Stream):
        width = 1.0

        def mapping(self, xi, eta, at):
            return self.width * xi, eta

    solver = Solver(problem := Scaled(), degree=1)
    first = solver.solve([[0.0]], 0.0, initial=lambda at: (1 + at.x, 0.0, 0.0, 1.0))
    problem.width = 2.0
    second = solver.solve([[0.0]], 0.0, initial=lambda at: (1 + at.x, 0.0, 0.0, 1.0))
    close(torch.cat([first.evaluate([0.5, 0.5]), second.evaluate([1.5, 0.5])])[:, 0, 0], [1.5, 2.5], 1e-12)


@slow
def test_a_stiff_source_and_diffusion_act_together_on_a_ring():
    """Two species that are in equilibrium turn together, and diffuse at the mean of their rates."""

    class Exchange(Rotation):
        variables = ("a", "b")

        def flux(self, u, at, axis):
            return [(-at.y, at.x)[axis] * value for value in u]

        def viscous_flux(self, u, gradient, at, axis):
            return 0.02 * gradient[axis][0], 0.0

        def diffusivity(self, u, at):
            return 0.02

        def stiff_source(self, u, at):
            return 1e9 * (u[1] - u[0]), 1e9 * (u[0] - u[1])

    class Mixed(Ring):
        equation = Exchange()

        def __init__(self):
            self.boundaries = {"left": Dirichlet(self.exact), "right": Dirichlet(self.exact), **RING}

        def exact(self, at):
            return (super().exact(at)[0].sin() * (-0.01 * at.t).exp(),) * 2

        def initial_state(self, at):
            return 2 * self.exact(at)[0], 0.0

    solution = Solver(Mixed(), cells=(4, 24), basis="polynomial", compile="on").solve([[1.5], [2.0]], 0.5)
    assert solution.error(Mixed().exact).max() < 2e-3


@slow
@pytest.mark.parametrize(
    "radius_and_angle",
    [
        lambda xi, eta: (1 + 1e-3 * xi, math.tau * eta),
        lambda xi, eta: ((7 * xi).exp(), math.tau * eta),
        lambda xi, eta: (xi, math.tau * eta),
        lambda xi, eta: (1 + 3 * eta + 0.5 * xi, 19 * eta),
    ],
    ids=["thin", "stretched", "disc", "spiral"],
)
def test_every_point_of_an_awkward_domain_is_found(radius_and_angle):
    def mapping(xi, eta, at):
        radius, angle = radius_and_angle(xi, eta)
        return radius * angle.cos(), radius * angle.sin()

    points = torch.stack(mapping(*torch.cartesian_prod(*[torch.linspace(0, 1, 41).double()] * 2).T, None), dim=1)
    solution = Solver(with_mapping(mapping), cells=(4, 24), degree=0).solve([[0.0]], 0.0)
    close(solution.evaluate(points)[0, 0], 1.0, 1e-12)


@slow
def test_a_product_turns_a_wave_as_the_same_flux_does():
    class AsProduct(Rotation):
        def flux(self, u, at, axis):
            return (0.0,)

        def nonconservative_product(self, u, change, at, axis):
            return super().flux(change, at, axis)

    class Skewed(Ring):
        equation = AsProduct()

        def mapping(self, xi, eta, at):
            return super().mapping(xi, eta + 0.5 * xi, at)

    errors = [Solver(Skewed(), cells=(n // 6, n)).solve([[1.5]]).error(Ring().exact) for n in (12, 24)]
    assert order(*errors) > 2.8
