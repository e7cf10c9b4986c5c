"""Schemes that between them have every basis, flux, limiter, integrator and boundary, and the comparison with eager."""

import torch

import torchdg
from tests.helpers import NOZZLE, ROOT, Basin
from tests.release.program import Cloud, Pond, rippled

BOTH = ("shock", "positivity")
PERIODIC_IN_X = {"left": torchdg.Periodic(), "right": torchdg.Periodic(), "bottom": torchdg.Wall()}
FORCED = {
    "left": torchdg.InflowDischarge(lambda at: 0.1 * at.t * (1 + at.y)),
    "right": torchdg.OutflowDepth(0.95),
    "bottom": torchdg.Dirichlet(lambda at: (1 + at.t * at.x * at.manning, 0.0, 0.01)),
    "top": torchdg.ZeroGradient(),
}


class Duct(type(torchdg.get_problem(NOZZLE))):
    """With no steady state to integrate."""

    def steady_state(self, at):
        return self.boundary_value(at)


class Beach(torchdg.Terrain):
    def __init__(self):
        sides = {"left": torchdg.WaterLevel(0.0, lambda at: at.t), "right": torchdg.Inflow(lambda at: at.manning)}
        box, bed = torchdg.ParameterBox(manning=(0.02, 0.04)), lambda at: 14 * at.x - 10.1
        super().__init__(bed, (0, 1), initial_level=0.0, sides=sides, rain=1e-3, parameters=box, kinks=[1e-3])


SCHEMES = {
    "ten stages": ("advection", {"degree": 3, "basis": "multiplicative"}),
    "one stage": ("shallow-water-transcritical", {"degree": 0, "basis": "additive", "flux": "hll"}),
    "limited": ("shallow-water-subcritical", {"degree": 2, "nodes": 4, "basis": "additive", "limiters": BOTH}),
    "periodic": (Basin(), {"degree": 1, "basis": "polynomial", "boundaries": torchdg.Periodic(), "limiters": "shock"}),
    "gravity": ("euler-poisson-polytropic", {"degree": 1, "nodes": 3, "quadrature": "lobatto"}),
    "every hook": (Cloud(), {"degree": 1, "nodes": 3, "limiters": "positivity"}),
    "a user's equation": (Duct(), {"degree": 1, "nodes": 3, "basis": "polynomial", "flux": "hll"}),
    "a hydrograph": (ROOT / "tests/release/files/river/case.yaml", {"degree": 1, "nodes": 3}),
    "wetting and drying": (Beach(), {"degree": 1}),
    "2D": ("shallow-water-2d", {"degree": 1, "nodes": 2, "basis": "additive", "boundaries": PERIODIC_IN_X}),
    "2D, forced": (Pond(), {"degree": 1, "nodes": 2, "limiters": BOTH, "boundaries": FORCED, "flux": "hll"}),
}


def solve(scheme, mode, *, samples, cells, steps=3, gradient=True, track=None, **more):
    """The solution after about so many steps, its cell averages, and a gradient in μ."""
    problem, options = SCHEMES[scheme] if isinstance(scheme, str) else scheme
    problem = problem if isinstance(problem, torchdg.Problem) else torchdg.get_problem(problem)
    solver = torchdg.Solver(problem, cells=cells[: problem.dimension], compile=mode, **options | more)
    (low, high), mu = problem.intervals[0], problem.parameters.sample(samples).requires_grad_(gradient)
    end = 0.02 * steps * (high - low) / cells[0]
    solution = solver.solve(mu, times=[0.4 * end, end], initial=rippled(problem), track=track)
    averages = solution.cell_averages()
    return solution, averages.detach(), torch.autograd.grad(averages.pow(3).sum(), mu)[0] if gradient else None


def assert_same_as_eager(scheme, device="cpu", **options):
    """Eager code runs on the CPU."""
    ours, averages, gradient = solve(scheme, "on", device=device, **options)
    eager, *expected = solve(scheme, "off", **options)
    assert (
        (ours.path, eager.path) == ("C" if device == "cpu" else "CUDA", "eager")
        and eager.ok.all()
        and eager.steps.min() >= 2
    )
    assert torch.equal(ours.steps.cpu(), eager.steps) and torch.equal(ours.status.cpu(), eager.status)
    single = options.get("dtype") == torch.float32
    torch.testing.assert_close(averages.cpu(), expected[0], rtol=0, atol=2e-5 if single else 1e-12)
    if "track" in options:
        found, wanted = ((run.peaks.maps, run.peaks.peak, run.peaks.arrival) for run in (ours, eager))
        torch.testing.assert_close(found, wanted, rtol=0, atol=1e-9, equal_nan=True, check_device=False)
        assert eager.peaks.maps["arrival_chance"].any()
    if gradient is not None:
        tolerance = (1e-3 if single else 1e-10) * float(expected[1].abs().max())
        torch.testing.assert_close(gradient, expected[1], rtol=0, atol=tolerance)
