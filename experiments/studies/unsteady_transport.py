"""Advection of a pulse with no source, where the prior is of no use: it must do no harm."""

import torch

import torchdg
from experiments import paper
from experiments.context import Context, Row


def pulse(at: torchdg.Point) -> torch.Tensor:
    return 0.1 * (1 + (-100 * (at.x - 0.5) ** 2).exp())


def compare(degree: int, cells: int) -> Row:
    """After one period, in the paper's norm and with its nodes."""
    problem = torchdg.get_problem("advection")
    problem.equation = torchdg.Advection(reaction=False)
    row: Row = {"degree": degree, "cells": cells}
    for basis in ("polynomial", "additive"):
        nodes = degree + 2 if basis == "polynomial" else max(degree + 2, 3)
        solver = torchdg.Solver(
            problem,
            cells=cells,
            degree=degree,
            basis=basis,
            boundaries=torchdg.Periodic(),
            quadrature="lobatto",
            nodes=nodes,
        )
        row[basis] = solver.solve(problem.parameters.centre(), 1.0, initial=pulse).error(pulse, "nodal").item()
        row[f"paper_{basis}"] = paper.errors("advection-unsteady", basis)[degree, cells, "u"]
    return row | {"gain": row["polynomial"] / row["additive"]}


def run(context: Context) -> None:
    meshes = context.size([10, 20, 40, 80, 160], [10])
    context.save_table("unsteady_transport", [compare(q, k) for q in range(context.size(4, 2)) for k in meshes])
