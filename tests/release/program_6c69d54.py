"""A user's program, written against the release at commit 6c69d54. It must never be edited.

It uses what that release added: `Track`, `Terrain`, `calibrate`, distributions and the further hooks of `Equation` and
`Problem`. It prints what it finds as JSON.
"""

import json
import math
from pathlib import Path

import torch

import torchdg


class Porous(torchdg.Equation):
    """Water in a porous bed, driven by the slope of its surface."""

    variables = ("h", "q")
    momentum = ("q",)
    long_names = {"h": "depth", "head": "total head"}

    def fields(self, at):
        return {"floor": at.bump * torch.sin(3 * at.x), "porosity": 0.5 + 0.2 * at.x}

    def capacity_functions(self, at):
        return at.porosity, 1.0

    def flux(self, u, at, axis):
        return u[1], 0.0

    def product_variables(self, u, at):
        return (u[0] + at.floor,)

    def nonconservative_product(self, u, change, at, axis):
        return 0.0, u[0] * change[0]

    def wave_speeds(self, u, at, axis):
        speed = (u[0] / at.porosity).sqrt()
        return -speed, speed

    def positive(self, u, at):
        return (u[0],)

    def derived_quantities(self, u, at):
        return {"head": u[0] + at.floor + u[1] ** 2 / 2}


class Aquifer(torchdg.Problem):
    equation = Porous()
    domain = (0.0, 1.0)
    parameters = torchdg.ParameterBox(bump=torchdg.Triangular(0.05, 0.1, 0.2), height=torchdg.Normal(0.1, 0.01))
    boundaries = torchdg.Wall()
    default_flux, default_limiters = "hll", ("positivity",)
    final_time, cells = 0.3, 8

    def steady_state(self, at):
        return 1 - at.bump * torch.sin(3 * at.x), 0.0

    def initial_state(self, at):
        return self.steady_state(at)[0] + at.height * torch.cos(math.pi * at.x), 0.0

    def output_fields(self, u, at):
        return {"table": u[0] + at.floor, "place": 2 * at.x}


class Burgers(torchdg.Equation):
    variables = ("u",)

    def flux(self, u, at, axis):
        return (u[0] ** 2 / 2,)

    def wave_speeds(self, u, at, axis):
        return u[0], u[0]


class StandingShock(torchdg.Problem):
    equation = Burgers()
    domain = (0.0, 1.0)
    parameters = torchdg.ParameterBox(speed=torchdg.LogNormal(1.0, 0.1, low=0.8, high=1.3))
    breakpoints = (0.43,)

    def steady_state(self, at):
        return (at.speed + self.steady_jumps(at)[0],)

    def steady_jumps(self, at):
        return (-2 * at.speed * (at.x > 0.43),)


class Fading(torchdg.Equation):
    variables = ("c",)

    def flux(self, u, at, axis):
        return (u[0],)

    def wave_speeds(self, u, at, axis):
        return 1.0, 1.0

    def source(self, u, at):
        return (-at.rate * u[0] ** 2,)

    def positive(self, u, at):
        return (u[0],)


class Pipe(torchdg.Problem):
    """Its boundaries fix its steady state."""

    equation = Fading()
    domain = (0.0, 1.0)
    parameters = torchdg.ParameterBox(rate=(0.5, 1.0))
    boundaries = {"left": torchdg.Dirichlet(lambda at: 1.0), "right": torchdg.ZeroGradient()}
    reference_cells = 8
    cells = 4


def plain(value):
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return value.detach().nan_to_num(-1.0).tolist()


def hooks(mode):
    problem, x = Aquifer(), [0.2, 0.7]
    mu = problem.parameters.sample(4, seed=1, sampling="sobol").requires_grad_()
    track = torchdg.Track(["table", "head"], gauges={"well": 0.9}, maps=True, thresholds=1.0, arrival=0.01)
    solver = torchdg.Solver(problem, degree=1, compile=mode)
    solution = solver.solve(mu, times=[0.1, 0.3], track=track)
    peaks = solution.peaks
    peaks.peak["head"].sum().backward()
    shock = torchdg.Solver(StandingShock(), cells=5, compile=mode).solve(StandingShock.parameters.sample(2), 0.1)
    pipe = torchdg.Solver(Pipe(), basis="polynomial", degree=1, compile=mode).solve([[0.7]])
    return {
        "history": plain(solution.history(x)),
        "fields": plain(solution.fields(x)),
        "averages": plain(solution.cell_averages()),
        "peaks": plain({"peak": peaks.peak, "time": peaks.peak_time, "arrival": peaks.arrival, "maps": peaks.maps}),
        "records": peaks.records,
        "gauges": peaks.gauges,
        "gradient": plain(mu.grad),
        "is eager": (solution.path == "eager") == (mode == "off"),
        "needs a steady state": solver.needs_steady_state(),
        "shock": plain(shock.evaluate([0.42, 0.44])),
        "pipe": [plain(pipe.evaluate(x)), plain(pipe.error())],
    }


def terrains(mode):
    x = (torch.arange(12, dtype=torch.float64) + 0.5) / 1.2
    bed = (0.2 * x - 1.2).requires_grad_()
    sea = torchdg.WaterLevel(0.0, wave=lambda at: at.height * at.t.sin())
    box = torchdg.ParameterBox(manning=0.03, height=(0.05, 0.1), level_shift=0.01)
    beach = torchdg.Terrain(bed, (0, 10), initial_level=0.0, sides={"left": sea}, parameters=box, drag=0.01)
    track = torchdg.Track(gauges=[2.0], thresholds={"h": 0.85}, quantiles=[0.5], deviation=True, maps=True)
    wave = torchdg.Solver(beach, compile=mode).solve(box.sample(2, sampling="latin"), final_time=1.5, track=track)
    wave.evaluate([3.0])[:, 0].mean().backward()

    inflow = torchdg.Inflow(0.2, between=(0, 1), typical=0.3) + torchdg.Inflow(lambda at: 0.05 * at.t, between=(1, 2))
    field = torchdg.Terrain(
        lambda at: -0.02 * at.x + 0.01 * at.y,
        ((0, 4), (0, 2)),
        initial_level=0.3,
        sides={"left": inflow, "top": torchdg.Wall()},
        rain=lambda at: 1e-3 * (1 - at.t).relu(),
        manning=0.05,
        kinks=[1.0],
        gravity=9.8,
    )
    flood = torchdg.Solver(field, cells=(4, 2), compile=mode).solve([0.0], 1.2, times=[0.6])
    balance = flood.volume_balance()
    return {
        "wave": [plain(wave.evaluate([1.0, 5.0])), plain(wave.fields([1.0])), plain(bed.grad)],
        "peaks": [wave.peaks.records, plain(wave.peaks.maps)],
        "flood": plain(flood.history([[1.3, 0.4], [3.1, 1.6]])),
        "volumes": [plain(getattr(balance, name)) for name in ("initial", "stored", "inflow", "outflow", "rain")],
        "is balanced": bool(balance.error.abs().max() < 1e-12),
    }


def studies():
    problem, truth = Aquifer(), [[0.12, 0.095]]
    options = {"degree": 0, "cells": 4, "compile": "off"}
    times = [0.05, 0.1, 0.15]
    history = torchdg.Solver(problem, **options).solve(truth, times=times).history([0.2, 0.6])[0, :, 0].tolist()
    rows = [
        f"{time},{x},{h + 1e-4 * math.sin(40 * time + 9 * x)}\n"
        for time, row in zip(times, history, strict=True)
        for x, h in zip((0.2, 0.6), row, strict=True)
    ]
    Path("readings.csv").write_text("time,x,h\n" + "".join(rows))
    fit = torchdg.calibrate(problem, "readings.csv", starts=2, seed=1, noise={"h": 1e-4}, **options)
    gains = torchdg.gain_statistics(
        Pipe(), 2, sampling="latin", degrees=[0], bases=["shifted"], prior=lambda at: 1 / (1 + at.rate * at.x) + 1e-3
    )
    return {
        "fit": [[record["parameter"], round(record["estimate"], 4), record["determined"]] for record in fit.records],
        "of the fit": [list(fit.mu.shape), list(fit.covariance.shape), fit.noise, len(fit.notes)],
        "gains": [plain(gains.gains["shifted", 0, "c"]), gains.is_lower_bound["shifted", 0, "c"].tolist()],
    }


def main(mode):
    air = torchdg.get_problem("warm-bubble")
    bubble = torchdg.Solver(air, cells=4, degree=1, prior="exact", compile=mode).solve(air.parameters.centre(), 0.5)
    gas = torchdg.Euler(dimension=1, gravity=0, gamma=5 / 3)
    return {
        "hooks": hooks(mode),
        "terrains": terrains(mode),
        "studies": studies(),
        "bubble": plain(bubble.evaluate([[480.0, 360.0]])),
        "gas": list(gas.variables),
        "samples": plain(StandingShock.parameters.sample(3, seed=2, sampling="latin")),
        "is an error": issubclass(torchdg.TrainingError, RuntimeError),
    }


if __name__ == "__main__":
    print(json.dumps(main("off"), indent=1))
