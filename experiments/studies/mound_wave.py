"""A wave of 1 mm crosses the flow past the mound: what each way of seeing it costs, at the same error."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from time import perf_counter
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

import torchdg
from experiments.context import Context, Row, panels

PROBLEM: Any = torchdg.get_problem("shallow-water-mound")
HEIGHT, TIME, TARGET = 1e-3, 0.6, 0.01
# Near the coarsest mesh that can meet the target, at each degree. Degree 2 would need 12 rows, and far more work.
DEGREES_AND_ROWS = ((3, 5), (3, 6), (4, 4), (4, 5))
SPIN_UPS = {"spun up": [0.0, *(16.0 * count for count in range(1, 13))], "twin": [0.5 * count for count in range(17)]}
X, Y = ((torch.arange(count, dtype=torch.float64) + 0.5) / 20 for count in (80, 40))
POINTS = torch.cartesian_prod(X, Y)

Samples = Float[Tensor, "sample parameter"]
Wave = Float[Tensor, "sample point"]
Nodal = Float[Tensor, "sample variable node"]


def wave(at: torchdg.Point) -> tuple[Tensor, Tensor, Tensor]:
    """A ridge of water that runs downstream."""
    rise = HEIGHT * (-(((at.x - 0.9) / 0.3) ** 2)).exp()
    return rise, rise * (at.discharge + math.sqrt(9.81)), 0 * rise


def first_guess(at: torchdg.Point) -> tuple[Tensor, Tensor, Tensor]:
    """A uniform discharge, under a surface that has the slope of its friction."""
    return 1 - PROBLEM.bottom(at) + (at.manning * at.discharge) ** 2 * (4 - at.x), at.discharge, 0 * at.x


def values(function: Callable, mu: Samples, points: Float[Tensor, "point 2"]) -> Nodal:
    at = torchdg.Point(
        dict(zip(PROBLEM.parameters.names, mu.T, strict=True)) | {"x": points[:, :1], "y": points[:, 1:]}
    )
    return torch.stack(torch.broadcast_tensors(*function(at))).permute(2, 0, 1)


@dataclass(frozen=True)
class Scheme:
    basis: str
    degree: int
    rows: int
    mode: str

    @cache  # noqa: B019
    def solver(self) -> torchdg.Solver:
        inflow = {"left": torchdg.InflowDischarge(lambda at: at.discharge, tangential=0.0)}
        return torchdg.Solver(
            PROBLEM, cells=(2 * self.rows, self.rows), degree=self.degree, basis=self.basis, quadrature="legendre",
            nodes=self.degree + 1, boundaries=inflow, compile=self.mode,
            cfl=0.1 * min(1, 16 / (self.degree + 1) ** 2),
        )  # fmt: skip

    @property
    def work(self) -> float:
        """For a second of flow, in any unit: steps times points."""
        return self.rows**3 * (self.degree + 1) * (self.degree + 3) / min(1, 16 / (self.degree + 1) ** 2)

    def depth(self, mu: Samples, initial: Any, time: float = TIME) -> Wave:
        return self.solver().solve(mu, time, initial=initial).evaluate(POINTS)[:, 0]

    def spun_up(self, mu: Samples, times: list[float]) -> list[Nodal]:
        return list(self.solver().solve(mu, times=times, initial=first_guess).history(self.solver().nodes).unbind(1))

    def from_state(self, mu: Samples, state: Nodal, *, has_twin: bool) -> Wave:
        """Less the state itself, or less a twin run that has no wave."""
        with_wave = self.depth(mu, state + values(wave, mu, self.solver().nodes))
        return with_wave - self.depth(mu, state, TIME if has_twin else 0.0)

    def by(self, route: str, mu: Samples, spin_up: float) -> Wave:
        if route != "prior":
            return self.from_state(mu, self.spun_up(mu, [spin_up])[0], has_twin=route == "twin")
        start = self.solver().solve(
            mu, TIME, initial=lambda at: tuple(map(torch.add, PROBLEM.steady_state(at), wave(at)))
        )
        return start.evaluate(POINTS)[:, 0] - values(torchdg.load_prior(PROBLEM), mu, POINTS)[:, 0]


def error(found: Wave, truth: Wave) -> float:
    return float(((found - truth).norm(dim=1) / truth.norm(dim=1)).mean())


def shortest_spin_up(route: str, scheme: Scheme, mu: Samples, truth: Wave, longest: float) -> float | None:
    """After which the target is met, and stays met, if there is one."""
    if route == "prior":
        return 0.0 if error(scheme.by(route, mu, 0.0), truth) <= TARGET else None
    times = [time for time in SPIN_UPS[route] if time < longest]
    states = torch.cat(scheme.spun_up(mu, times))
    waves = scheme.from_state(mu.repeat(len(times), 1), states, has_twin=route == "twin").split(len(mu))
    misses = [time for time, found in zip(times, waves, strict=True) if error(found, truth) > TARGET]
    return min((time for time in times if time > max(misses, default=-1)), default=None)


@cache
def carries_the_wave(scheme: Scheme, mu: Samples, truth: Wave) -> bool:
    """On the true flow. If not, no spin-up would help."""
    steady = values(PROBLEM.steady_state, mu, scheme.solver().nodes)
    return error(scheme.from_state(mu, steady, has_twin=True), truth) <= TARGET


def cheapest(route: str, mu: Samples, truth: Wave) -> tuple[Scheme, float]:
    """The scheme and the spin-up that meet the target with the least work."""
    basis, runs = "shifted" if route == "prior" else "polynomial", 2 if route == "twin" else 1
    least_work, best = math.inf, None
    for scheme in sorted((Scheme(basis, *choice, "on") for choice in DEGREES_AND_ROWS), key=lambda s: s.work):
        longest = least_work / scheme.work - runs * TIME
        if longest > 0 and (route == "prior" or carries_the_wave(scheme, mu, truth)):
            spin_up = shortest_spin_up(route, scheme, mu, truth, longest)
            if spin_up is not None:
                least_work, best = scheme.work * (spin_up + runs * TIME), (scheme, spin_up)
    assert best is not None, f"no scheme meets the target by the route {route}"
    return best


@torch.no_grad()
def run(context: Context) -> None:
    mu, routes = PROBLEM.parameters.sample(context.size(256, 2)), ("prior", "spun up", "twin")
    few = mu[:8]
    if context.quick:
        chosen = {
            route: (Scheme("shifted" if route == "prior" else "polynomial", 2, 2, "off"), 0.1) for route in routes
        }
        truth = chosen["twin"][0].by("twin", few, 0.0)
    else:
        fine = Scheme("polynomial", 4, 16, "on")  # from the reference steady state: no network takes part
        truth = fine.from_state(few, values(PROBLEM.steady_state, few, fine.solver().nodes), has_twin=True)
        chosen = {route: cheapest(route, few, truth) for route in routes}
    found: dict[str, Wave] = {}
    seconds: dict[str, float] = {}
    for route, (scheme, spin_up) in chosen.items():
        start = perf_counter()
        found[route] = scheme.by(route, mu, spin_up)
        seconds[route] = perf_counter() - start
    rows: list[Row] = [
        {
            "route": route, "degree": scheme.degree, "cells": f"{2 * scheme.rows}x{scheme.rows}",
            "spin_up": spin_up, "error": error(found[route][: len(few)], truth), "samples": len(mu),
            "seconds": seconds[route], "over_prior": seconds[route] / seconds["prior"],
        }
        for route, (scheme, spin_up) in chosen.items()
    ]  # fmt: skip
    context.save_table("mound_wave", rows)
    draw(context, found["prior"], chosen["spun up"][0].by("spun up", mu[:1], 0.0)[0], seconds)


def draw(context: Context, waves: Wave, unspun: Float[Tensor, " point"], seconds: dict[str, float]) -> None:
    figure, ((with_prior, without), (band, bars)) = panels(2, 2, height=2.9)
    figure.set_figwidth(10.5)
    millimetres = 1e3 * waves.unflatten(1, (len(X), len(Y)))
    maps = {"with the prior": millimetres[0], "polynomial basis, before any spin-up": 1e3 * unspun.view(len(X), len(Y))}
    for panel, (title, field) in zip((with_prior, without), maps.items(), strict=True):
        image = panel.imshow(field.T, "RdBu_r", vmin=-1, vmax=1, origin="lower", extent=(0, 4, 0, 2))
        angles = torch.linspace(0, 2 * math.pi, 60)
        panel.plot(2 + angles.cos() / 2, 0.8 + angles.sin() / 2, ":", color="0.3")
        panel.set(title=title, xlabel="x (m)", ylabel="y (m)")
    figure.colorbar(image, ax=(with_prior, without), label=f"rise at t = {TIME} s (mm)", extend="both")
    along = millimetres[:, :, (Y - 0.8).abs().argmin()]
    band.fill_between(X, *along.quantile(along.new_tensor([0.05, 0.95]), dim=0), alpha=0.3, lw=0, label="5–95%")
    band.plot(X, along.mean(dim=0), label="mean")
    band.set(title=f"{len(waves)} samples, along the mound's centre", xlabel="x (m)", ylabel="rise (mm)")
    band.legend()
    labels = {"prior": "prior", "spun up": "spun up,\nsubtracted", "twin": "twin run\nsubtracted"}
    bars.bar_label(bars.bar([labels[route] for route in seconds], seconds.values()), fmt="%.3g")
    bars.set(title=f"for an error of {TARGET:.0%} of the wave", ylabel="seconds")
    bars.margins(y=0.12)
    context.save_figure("mound_wave", figure)
