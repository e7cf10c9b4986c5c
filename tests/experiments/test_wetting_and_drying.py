"""The dry and rainy cases of SWASHES. Each check fails once its term is taken out."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from experiments.context import Context
from experiments.studies import monai
from experiments.studies.analytic_wet_dry import CASES, depths
from experiments.swashes import relative_error


def error(case, cells):
    return relative_error(*depths(case, cells, compile="on")[1:3])


def changed(case, **physics):
    def set_up():
        problem, *rest = case.set_up()
        problem.equation.physics = replace(problem.equation.physics, **physics)
        return problem, *rest

    return case._replace(set_up=set_up)


@pytest.mark.parametrize(
    ("name", "cells", "tolerance", "broken"),
    [
        ("lake with an emerged bump", 100, 1e-6, {"bed": lambda at: 0 * at.x}),  # the seven digits that are printed
        ("Ritter's dam break", 100, 1e-2, {"gravity": 5.0}),
        ("Thacker, 1D", 100, 1e-2, {"gravity": 9.5}),
        ("Sampson, with friction", 100, 2e-3, {"drag": 0.0}),
        ("rain, subcritical", 100, 1e-3, {"rain": 0.0}),
        ("rain, supercritical", 100, 1e-3, {"manning": 0.03}),
        ("Thacker, 2D", 25, 0.035, {"gravity": 9.5}),
    ],
)
@pytest.mark.slow
def test_the_depth_is_the_analytic_one(name, cells, tolerance, broken):
    assert error(CASES[name], cells) < tolerance < error(changed(CASES[name], **broken), cells) / 2


@pytest.mark.slow
def test_the_monai_study_reads_a_tank_and_finds_its_shore():
    """A made-up tank whose water stands at zero, and was measured 2 mm higher."""
    x = monai.SPACING * np.arange(393)
    np.savetxt("Benchmark_2_Bathymetry.asc", np.tile(0.1 * (x - 5.2), (244, 1)), header="\n" * 5)
    np.savetxt("Benchmark_2_input.txt", [[0, 0], [30, 0]], header="time level")
    np.savetxt("output_ch5-7-9.txt", [[0, 0.2, 0.2, 0.2], [0.5, 0.2, 0.2, 0.2]], header="time ch5 ch7 ch9")
    monai.run(Context(Path(), quick=True, monai=Path()))
    (row,) = csv.DictReader(Path("monai.csv").read_text().splitlines())
    assert float(row["error_mm_7"]) == pytest.approx(2) and float(row["run_up_m"]) == pytest.approx(
        -monai.WET, abs=4e-4
    )
