"""The README's picture: a small wave without and with a prior, a river's flood, and a bay's."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import torchdg
from experiments.context import Context, Row
from experiments.studies.perturbed_vortex import DEPTH_OF_DIP, deviations, show

EXAMPLES = Path(__file__).parents[2] / "examples"
GAUGES = (100, 450, 800)


def run(context: Context) -> None:
    figure = Figure(figsize=(13.5, 3.1), layout="constrained")
    *vortices, river, bay = figure.subplots(1, 4, width_ratios=(1, 1, 1.4, 1.6))
    for panel, basis, title in zip(vortices, ("polynomial", "additive"), ("plain DG", "with a prior"), strict=True):
        show(panel, deviations(context, basis, [context.size(1.2, 0.002)], DEPTH_OF_DIP)[0])
        panel.set(title=f"A wave on a vortex, {title}", xticks=[], yticks=[], xlabel="16² cells, degree 1")
    rows = [draw_river(context, river), draw_bay(context, bay)]
    for panel in (*vortices, river, bay):
        panel.title.set_fontsize(11)
    context.save_table("overview", rows)
    context.save_figure("overview", figure)


def draw_river(context: Context, panel: Axes) -> Row:
    river, samples = torchdg.get_problem(EXAMPLES / "river" / "case.yaml"), context.size(1000, 2)
    times = np.linspace(0, context.size(900, 1), context.size(181, 2))
    solution = torchdg.Solver(river, degree=1).solve(river.parameters.sample(samples), times=times.tolist())
    depths = solution.history(GAUGES)[:, :, 0].numpy()
    for x, rise in zip(GAUGES, 1000 * (depths - depths[:, :1]).transpose(2, 0, 1), strict=True):
        panel.plot(times, rise.mean(axis=0), label=f"x = {x} m")
        panel.fill_between(times, *np.quantile(rise, [0.05, 0.95], axis=0), alpha=0.3, linewidth=0)
    panel.set(title=f"A flood in a river: {samples} roughness values", xlabel="time (s)", ylabel="rise (mm)")
    panel.margins(x=0)
    panel.legend(fontsize="small")
    return {"case": "river", "samples": samples, "failed": int((~solution.ok).sum())}


def draw_bay(context: Context, panel: Axes) -> Row:
    bay, samples = torchdg.get_problem(EXAMPLES / "bay" / "case.yaml"), context.size(16, 1)
    mu, track = bay.parameters.sample(samples, sampling="sobol"), torchdg.Track(maps=True)
    solution = torchdg.Solver(bay).solve(mu, context.size(480, 0.1), track=track)
    x, y = ((line - low) / 1000 for line, (low, _) in zip(solution.peaks.axes.values(), bay.intervals, strict=True))
    mesh = panel.pcolormesh(x, y, solution.peaks.maps["peak_level_p95"].T, cmap="YlGnBu")
    panel.figure.colorbar(mesh, label="peak level, 95% quantile (m)", pad=0.02)
    panel.set(title=f"A tsunami in a bay: {samples} samples", xlabel="km", facecolor="#cbb994", aspect=1)
    return {"case": "bay", "samples": samples, "failed": int((~solution.ok).sum())}
