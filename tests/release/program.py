"""A user's program, written against the release at commit f8e0a57. It must never be edited.

It uses the exports, their arguments and every hook of `Equation` and `Problem`, and prints what it finds as JSON.
"""

import json
import math

import torch

import torchdg


class Gas(torchdg.Equation):
    """An isothermal gas in a sphere, with drag and a pull from the mass further in."""

    variables = ("rho", "m")
    momentum = ("m",)

    def fields(self, at):
        return {"sound": 1 + at.heat * at.x}

    def flux(self, u, at, axis):
        return u[1], u[1] ** 2 / u[0] + at.sound**2 * u[0]

    def wave_speeds(self, u, at, axis):
        return u[1] / u[0] - at["sound"], u[1] / u[0] + at["sound"]

    def fastest_wave(self, u, at, axis):
        return abs(u[1] / u[0]) + at.sound

    def integrands(self, u, at):
        return {"inner": u[0] * at.x**2}

    def source(self, u, at):
        return 0.0, -at.drag * u[1] - u[0] * at.inner * torch.cos(3 * at.t)

    def geometric_source(self, u, at):
        return -2 * u[1], -2 * u[1] ** 2 / u[0]

    def positive(self, u, at):
        return (u[0],)

    def relaxation_rate(self, u, at):
        return at.drag


class Cloud(torchdg.Problem):
    name = "cloud"
    equation = Gas()
    domain = (0.0, 1.0)
    parameters = torchdg.ParameterBox(heat=(0.1, 0.3), drag=40.0)
    boundaries = {"left": torchdg.Wall()}  # noqa: RUF012
    study_boundaries = torchdg.Dirichlet()
    default_mu = {"heat": 0.15}  # noqa: RUF012
    final_time, cells, degrees, convergence_cells, enriched_nodes = 0.05, 6, (1,), (4, 8), 5
    network_outputs = 1
    signature = "first"

    def steady_state(self, at):
        return 1 / (1 + at.heat * at.x) ** 2, 0.0

    def initial_state(self, at):
        return self.steady_state(at)[0] * (1 + 0.1 * torch.cos(math.pi * at.x)), 0.0

    def has_steady_state(self, at):
        return at.heat > 0

    def why_no_steady_state(self, at):
        return "it is too cold"

    def network_inputs(self, at):
        return (at.heat * at.x,)

    def ansatz(self, outputs, at):
        return 1 + at.x * outputs[0], 0.0

    def residual(self, state, at):
        return (state(at)[0] - self.steady_state(at)[0],)


class Decay(torchdg.Equation):
    variables = ("c",)

    def flux(self, u, at, axis):
        return (-u[0],)

    def wave_speeds(self, u, at, axis):
        return -1.0, -1.0

    def source(self, u, at):
        return (-at.rate * u[0] * (at.x - 0.5).abs(),)


class Plume(torchdg.Problem):
    equation = Decay()
    domain = (0.0, 1.0)
    parameters = torchdg.ParameterBox(rate=(1.0, 2.0))
    anchor = "right"
    breakpoints = (0.5,)

    def boundary_value(self, at):
        return (2.0,)


class Pond(torchdg.Problem):
    equation = torchdg.ShallowWater(lambda at: (0.1 * at.x, 0.05), dimension=2, gravity=2.0, friction=True)
    domain = ((0.0, 1.0), (0.0, 0.5))
    parameters = torchdg.ParameterBox(manning=(0.02, 0.2))

    def steady_state(self, at):
        return 1 - 0.05 * at.x**2 - 0.05 * at.y, 0.0, 0.0


def rippled(problem):
    def initial(at):
        first, *rest = problem.steady_state(at)
        return first * (1 + 0.05 * torch.sin(7 * at.x + (3 * at.y if "y" in at else 0))), *rest

    return initial


def solved(problem, initial=None, **options):
    solver = torchdg.Solver(problem, **options)
    mu = problem.parameters.sample(2, seed=3).requires_grad_()
    end = problem.final_time
    solution = solver.solve(mu, end, times=[end / 2], initial=initial, progress=lambda share: None)
    x = [0.13, 0.77] if problem.dimension == 1 else [[0.13, 0.4], [0.77, 0.1]]
    solution.evaluate(x).square().sum().backward()
    return {
        "history": solution.history(x).tolist(),
        "averages": solution.cell_averages().flatten(3).mean(dim=3).tolist(),
        "errors": [solution.error(norm=norm).tolist() for norm in ("l2", "nodal")],
        "gradient": mu.grad.tolist(),
        "clocks": [value.tolist() for value in (solution.times, solution.time, solution.steps, solution.status)],
        "failures": solution.failures(),
        "nodes": list(solver.nodes.shape),
    }


def without_times(result):
    return [{key: value for key, value in record.items() if "seconds" not in key} for record in result.records]


def main(mode):
    found = {}
    both = ("shock", "positivity")
    for name, options in {
        "advection": {"basis": "multiplicative", "degree": 3, "edges": [0, 0.1, 0.35, 0.6, 1]},
        "shallow-water-subcritical": {"basis": "additive", "cells": 7, "flux": "hll", "limiters": both},
        "shallow-water-transcritical": {"basis": "polynomial", "cells": 9, "degree": 0, "cfl": 0.3},
        "euler-poisson-polytropic": {"quadrature": "lobatto", "nodes": 4, "integrator": "ssprk2", "prior": "exact"},
        "shallow-water-2d": {"basis": "additive", "cells": (5, 4), "degree": 1, "memory": 1.0, "device": "cpu"},
    }.items():
        problem = torchdg.get_problem(name)
        found[name] = solved(problem, rippled(problem), compile=mode, **options)
    found["cloud"] = solved(Cloud(), prior=torchdg.Prior(Cloud(), (4,), seed=1), compile=mode)
    pulse = torchdg.Dirichlet(lambda at: 2 + torch.sin(20 * at.t))
    found["plume"] = solved(Plume(), cells=5, boundaries={"right": pulse}, compile=mode)
    sides = {
        "left": torchdg.InflowDischarge(lambda at: 0.1 * at.t),
        "right": torchdg.OutflowDepth(0.95),
        "bottom": torchdg.Periodic(),
        "top": torchdg.Periodic(),
    }
    options = {"cells": (4, 3), "degree": 1, "limiters": both, "shock_threshold": 0.5, "boundaries": sides}
    prior = {"h": lambda at: 1 - 0.05 * at.x**2}
    found["pond"] = solved(Pond(), rippled(Pond()), prior=prior, compile=mode, **options)

    statistics = torchdg.gain_statistics(Cloud(), 5, seed=1, bases=["shifted"], prior="exact", final_time=0.02)
    found["gains"] = without_times(statistics)
    found["each gain"] = statistics.gains["shifted", 1, "rho"].tolist()
    found["convergence"] = without_times(torchdg.convergence(Cloud(), bases=["polynomial"], norm="nodal"))
    cold = torchdg.Solver(Cloud()).solve(Cloud.parameters.centre(heat=-0.1))
    found["cold"] = [torchdg.Status(int(cold.status)).name, bool(cold.ok)]
    try:
        torchdg.convergence(Cloud(), [-0.1, 40.0])
    except torchdg.NoSteadyStateError as error:
        found["refusal"] = [isinstance(error, torchdg.InputError), "too cold" in str(error)]
    at = torchdg.Point({"x": torch.tensor(0.3, dtype=torch.float64), "heat": torch.tensor(0.2, dtype=torch.float64)})
    torchdg.save_prior(torchdg.Prior(Cloud(), hidden=(3,), hard_constraint=False), "cloud.safetensors", {"by": "us"})
    found["prior"] = [float(value) for value in torchdg.load_prior(Cloud(), "cloud.safetensors")(at.replace(drag=at.x))]
    return found


if __name__ == "__main__":
    print(json.dumps(main("off"), indent=1))
