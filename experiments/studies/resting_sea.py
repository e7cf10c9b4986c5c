"""Thacker's bowl with water at rest, and with a seiche of 0.1 mm. Its shore cuts the cells anyhow."""

import math

import torch

import torchdg
from experiments.context import Context, Row
from experiments.studies.analytic_wet_dry import THACKER_TIME, bowl

TILT, PERIOD = 1e-4, THACKER_TIME / 3


def run(context: Context) -> None:
    problem = torchdg.Terrain(
        lambda at: bowl(at.x, at.y),
        ((0, 4), (0, 4)),
        initial_level=lambda at: 0.003 + at.tilt * (at.x - 2),
        parameters=torchdg.ParameterBox(tilt=(0, TILT)),
    )
    rows: list[Row] = []
    periods, ends = context.size(10, 1), torch.tensor([[1.5, 2.03], [2.5, 2.03]], dtype=torch.float64)
    for cells in context.size([25, 50, 100], [5]):
        solver = torchdg.Solver(problem, cells=cells, compile=context.size("on", "off"))
        solution = solver.solve([[0.0], [TILT]], times=[periods * PERIOD, (periods + 0.25) * PERIOD])
        # The two ends have the same bed. A quarter of a period apart, their differences give the amplitude and phase.
        cosine, sine = (solution.history(ends)[1, :, 0].diff()[:, 0] / TILT).tolist()
        rows.append({
            "cells": cells,
            "discharge_at_rest": float(solution.cell_averages()[0, :, 1:].abs().max()),
            "amplitude_lost_per_period": 1 - math.hypot(cosine, sine) ** (1 / periods),
            "frequency_error": -math.atan2(sine, cosine) / (2 * math.pi * periods),
        })  # fmt: skip
    context.save_table("resting_sea", rows)
