"""2D shallow water: a small dip spreads over the steady vortex, on 16² cells of degree 1."""

import torch
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from torch import Tensor

import torchdg
from experiments.context import Context, panels

DEPTH_OF_DIP = 0.02


def deviations(context: Context, basis: str, times: list[float], dip: float) -> Float[Tensor, "time x y"]:
    """The depth less the steady depth."""
    problem, count = torchdg.get_problem("shallow-water-2d"), context.size(192, 16)
    mu, line = problem.parameters.centre(), (torch.arange(count, dtype=torch.float64) + 0.5) * 6 / count - 3
    points = torch.cartesian_prod(line, line)
    at = torchdg.Point(dict(zip((*problem.parameters.names, "x", "y"), (*mu[0], *points.T), strict=True)))

    def initial(at: torchdg.Point) -> tuple[Tensor | float, ...]:
        depth, *discharge = problem.steady_state(at)
        return depth - dip * (-2 * ((at.x + 2) ** 2 + (at.y + 2) ** 2)).exp(), *discharge

    solution = torchdg.Solver(problem, cells=16, degree=1, basis=basis).solve(mu, times=times, initial=initial)
    return (solution.history(points)[0, :, 0] - problem.steady_state(at)[0]).view(-1, count, count)


def show(panel: Axes, wave: Float[Tensor, "x y"]) -> AxesImage:
    return panel.imshow(wave.T, "RdBu_r", vmin=-0.003, vmax=0.003, origin="lower", extent=(-3, 3, -3, 3))


def run(context: Context) -> None:
    times = context.size([0.1, 0.6, 1.2], [0.002, 0.004, 0.006])
    figure, grid = panels(2, 3, height=2.9, sharex=True, sharey=True)
    figure.set_figwidth(9.8)
    rows = []
    for row, basis in zip(grid, ("polynomial", "additive"), strict=True):
        waves, noise = (deviations(context, basis, times, dip) for dip in (DEPTH_OF_DIP, 0.0))
        for panel, time, wave, error in zip(row, times, waves, noise, strict=True):
            image = show(panel, wave)
            panel.set(title=f"{'with' if basis == 'additive' else 'without'} the prior, t = {time:g}")
            rows.append({"basis": basis, "time": time, "largest_error_without_the_dip": error.abs().max().item()})
    figure.colorbar(image, ax=grid, label="depth less the steady depth", extend="both", shrink=0.8)
    context.save_table("perturbed_vortex", rows)
    context.save_figure("perturbed_vortex", figure)
