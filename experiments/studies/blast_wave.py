"""Euler–Poisson without gravity: a spherical blast wave, where a star's prior must do no harm."""

import torch

import torchdg
from experiments.context import Context, Row, panels


class Blast(torchdg.Problem):
    equation = torchdg.EulerPoisson("ideal-gas", gravity=0, gamma=1.4)
    domain = (0.0, 0.4)
    parameters = torchdg.ParameterBox(kappa=2.0, gamma=2.5)  # they choose the prior's star
    boundaries = {"left": torchdg.Wall(), "right": torchdg.ZeroGradient()}  # noqa: RUF012

    def initial_state(self, at: torchdg.Point) -> tuple:
        density = torch.where(at.x < 0.2, 2.0, 1.0).to(at.x)
        return density, 0.0, density / 0.4


def run(context: Context) -> None:
    problem, final_time = Blast(), context.size(0.1, 0.003)
    star = torchdg.load_prior(torchdg.get_problem("euler-poisson-polytropic"))
    solvers = {
        "reference": torchdg.Solver(
            problem, cells=context.size(800, 50), degree=1, basis="polynomial", limiters="shock", cfl=0.3
        ),
        "polynomial": torchdg.Solver(problem, cells=25, basis="polynomial"),
        "additive": torchdg.Solver(problem, cells=25, basis="additive", prior=star.forward),
    }
    r = (torch.arange(800, dtype=torch.float64) + 0.5) * 0.4 / 800
    figure, grid = panels(1, 3)
    values, rows = {}, []
    for (name, solver), style in zip(solvers.items(), ("k-", "C0-", "C1--"), strict=True):
        rho, momentum, energy = solver.solve(problem.parameters.centre(), final_time).evaluate(r)[0]
        values[name] = torch.stack([rho, momentum / rho, 0.4 * (energy - momentum**2 / (2 * rho))])
        row: Row = {"basis": name}
        for panel, label, value, exact in zip(
            grid[0], ("density", "velocity", "pressure"), values[name], values["reference"], strict=True
        ):
            panel.plot(r, value, style, label=name, linewidth=1)
            panel.set(xlabel="r", ylabel=label)
            row[f"{label}_mean_error"] = (value - exact).abs().mean().item()
        rows.append(row)
    grid[0, 0].legend()
    context.save_table("blast_wave", rows[1:])
    context.save_figure("blast_wave", figure)
