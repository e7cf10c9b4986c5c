"""What the plots of a solution draw."""

import numpy as np
import pytest
from PIL import Image

import torchdg
from tests import cases, terrains
from torchdg.writers import plots


@pytest.fixture
def drawn(monkeypatch):
    def draw(problem, end=0.0, initial=None, where=None, **options):
        figures = []
        monkeypatch.setattr(plots, "save_figure", lambda figure, path: figures.append(figure))
        solution = torchdg.Solver(problem, degree=1).solve(problem.parameters.centre(), end, initial=initial)
        solution.plot("out.png", where, **options)
        return figures[0].axes

    return draw


def test_a_deviation_shows_a_wave_of_a_micrometre(drawn):
    river = cases.load()
    (panel,) = drawn(
        river, initial=lambda at: (river.steady_state(at)[0] + 1e-9 * at.x, 2.0), show="level", deviation=True
    )
    x, height = panel.lines[0].get_data()
    assert height == pytest.approx(1e-9 * x, abs=1e-12)
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("x (m)", "height of the surface − steady (m)")


def test_a_river_is_a_surface_over_its_bed(drawn):
    surface, _, discharge = drawn(cases.load())
    x, level = surface.lines[0].get_data()
    assert level == pytest.approx(101 - x / 1000 + 1.468, abs=2e-3) and discharge.get_ylabel() == "discharge (m²/s)"
    assert surface.get_ylim()[0] < 100


def test_the_pressure_is_that_of_the_gas(drawn):
    (panel,) = drawn(torchdg.get_problem("atmosphere"), show="pressure")
    pressure = panel.collections[0].get_array()
    # The weight of the lowest 25 m of air is about 290 Pa.
    assert pressure.max() == pytest.approx(1e5 - 285, abs=15) and panel.get_title() == "pressure (Pa)"


def test_only_a_signed_field_has_a_diverging_scale(drawn):
    depth, discharge, _ = (panel.collections[0] for panel in drawn(torchdg.get_problem("shallow-water-2d")))
    assert (depth.cmap.name, discharge.cmap.name) == ("viridis", "RdBu_r") and discharge.norm(0) == 0.5


def test_dry_land_shows_its_terrain(drawn):
    shades, depth = drawn(terrains.load())[0].collections
    assert np.isfinite(shades.get_array()).all() and depth.get_array().mask.mean(axis=0)[[0, -1]].tolist() == [0, 1]


def test_each_gauge_has_its_line(drawn):
    level, *_ = drawn(cases.load(gauges={"_mill": 250}), where=["_mill", 750])
    assert [text.get_text() for text in level.get_legend().get_texts()] == ["_mill", "x=750"]
    assert [line.get_ydata()[0] for line in level.lines] == pytest.approx([102.218, 101.718], abs=2e-3)


@pytest.mark.parametrize("problem", ["advection", "warm-bubble --cells 4 --final-time 1 --show rho --deviation"])
@pytest.mark.slow
def test_a_gif_has_a_frame_for_each_time(problem, cli):
    assert cli(f"solve {problem} --degree 0 --snapshots 2 --plot run.gif").status == 0
    assert Image.open("run.gif").n_frames == 3
