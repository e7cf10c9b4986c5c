"""A wave of 1 mm crosses the flow past the mound: what each way of seeing it costs, at the same error."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

import torchdg
from experiments.context import Context, Row, panels
from experiments.timing import best_times

PROBLEM: Any = torchdg.get_problem("shallow-water-mound")
HEIGHT, TIME, TARGET = 1e-3, 0.6, 0.01
SPIN_UPS = [0.0, *(2 ** (power / 2) for power in range(-2, 17))]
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
    nodes: int
    mode: str

    @cache  # noqa: B019
    def solver(self) -> torchdg.Solver:
        inflow = {"left": torchdg.InflowDischarge(lambda at: at.discharge, tangential=0.0)}
        return torchdg.Solver(
            PROBLEM, cells=(2 * self.rows, self.rows), degree=self.degree, basis=self.basis, quadrature="legendre",
            nodes=self.nodes, boundaries=inflow, compile=self.mode,
        )  # fmt: skip

    @property
    def work(self) -> float:
        """For a second of flow, in any unit: stages times points."""
        return self.rows**3 * self.nodes * (self.nodes + 2) * {2: 5 / 2.65}.get(self.degree, 10 / 3)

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


def trials(route: str, scheme: Scheme, mu: Samples, most_work: float) -> Iterator[tuple[float, float, Wave]]:
    """The work, the spin-up and the wave, for each spin-up that could be the cheapest so far."""
    runs = 2 if route == "twin" else 1
    spin_ups = [
        t for t in (SPIN_UPS[:1] if route == "prior" else SPIN_UPS) if scheme.work * (t + runs * TIME) < most_work
    ]
    if route == "prior" and spin_ups:
        yield scheme.work * TIME, 0.0, scheme.by(route, mu, 0.0)
    elif spin_ups:
        for time, state in zip(spin_ups, scheme.spun_up(mu, spin_ups), strict=True):
            yield scheme.work * (time + runs * TIME), time, scheme.from_state(mu, state, has_twin=route == "twin")


def cheapest(route: str, mu: Samples, truth: Wave) -> tuple[Scheme, float]:
    """Of degrees 2 to 4, meshes, quadratures and spin-ups, the one with the least work that meets the target."""
    basis, extra_nodes = ("shifted", (1, 2, 3)) if route == "prior" else ("polynomial", (1,))
    choices = product((2, 3, 4), (4, 5, 6, 7, 8, 10, 12), extra_nodes)
    best: tuple[float, Scheme | None, float] = (math.inf, None, 0.0)
    for scheme in sorted((Scheme(basis, q, rows, q + extra, "on") for q, rows, extra in choices), key=lambda s: s.work):
        if scheme.work * TIME >= best[0]:
            break
        # No spin-up helps a mesh that cannot carry the wave on the true flow.
        steady = values(PROBLEM.steady_state, mu, scheme.solver().nodes)
        if route != "prior" and error(scheme.from_state(mu, steady, has_twin=True), truth) > 1.2 * TARGET:
            continue
        for work, spin_up, found in trials(route, scheme, mu, best[0]):
            if error(found, truth) <= TARGET:
                best = work, scheme, spin_up
                break
    assert best[1] is not None, f"no scheme meets the target by the route {route}"
    return best[1], best[2]


@torch.no_grad()
def run(context: Context) -> None:
    mu, routes = PROBLEM.parameters.sample(context.size(256, 2)), ("prior", "spun up", "twin")
    few = mu[:8]
    if context.quick:
        chosen = {
            route: (Scheme("shifted" if route == "prior" else "polynomial", 2, 2, 3, "off"), 0.1) for route in routes
        }
        truth = chosen["twin"][0].by("twin", few, 0.0)
    else:
        fine = Scheme("polynomial", 4, 16, 5, "on")  # from the reference steady state: no network takes part
        truth = fine.from_state(few, values(PROBLEM.steady_state, few, fine.solver().nodes), has_twin=True)
        chosen = {route: cheapest(route, few, truth) for route in routes}
    jobs = [partial(scheme.by, route, mu, spin_up) for route, (scheme, spin_up) in chosen.items()]
    seconds = dict(zip(routes, best_times(jobs, context.size(2, 1)), strict=True))
    rows: list[Row] = [
        {
            "route": route, "degree": scheme.degree, "cells": f"{2 * scheme.rows}x{scheme.rows}", "nodes": scheme.nodes,
            "spin_up": spin_up, "error": error(scheme.by(route, few, spin_up), truth), "samples": len(mu),
            "seconds": seconds[route], "over_prior": seconds[route] / seconds["prior"],
        }
        for route, (scheme, spin_up) in chosen.items()
    ]  # fmt: skip
    context.save_table("mound_wave", rows)
    draw(context, jobs[0](), chosen["spun up"][0].by("spun up", mu[:1], 0.0)[0], seconds)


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
