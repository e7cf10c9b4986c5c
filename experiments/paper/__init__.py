"""The figures of the paper's tables in section 5.

Source: E. Franck, V. Michel-Dansac and L. Navoret, "Approximately well-balanced Discontinuous Galerkin
methods using bases enriched with Physics-Informed Neural Networks", arXiv:2310.14754.
"""

import csv
from pathlib import Path


def errors(problem: str, basis: str) -> dict[tuple[int, int, str], float]:
    """By degree, cells and variable, in the nodal norm."""
    return {
        (int(row["degree"]), int(row["cells"]), row["variable"]): float(row["error"])
        for row in _rows("errors.csv", problem)
        if row["basis"] == basis
    }


def gains(problem: str) -> dict[tuple[str, int, str], dict[str, float]]:
    """The `min`, `mean` and `max`, by basis, degree and variable."""
    return {
        (row["basis"], int(row["degree"]), row["variable"]): {k: float(row[k]) for k in ("min", "mean", "max")}
        for row in _rows("gains.csv", problem)
    }


def _rows(name: str, problem: str) -> list[dict[str, str]]:
    with (Path(__file__).parent / name).open(newline="") as file:
        return [row for row in csv.DictReader(file) if row["problem"] == problem]
