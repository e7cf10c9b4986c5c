"""Rivers in time. Each run but the steady ones ends far from its start and from its prior."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import torchdg
from experiments.rivers import river
from experiments.studies import rough_beds
from tests.cases import steady
from tests.helpers import close, f64
from torchdg.models.shallow_water.river.hydraulics import ChannelFlow

RIFFLE = {"x": [0, 12, 20, 28, 36, 50], "z": [5.2, 5.2, 5.65, 5.1, 5, 5]}
TAPER = {"x": [0, 1000], "z": [101, 100], "width": [20, 12]}
seeds = st.integers(0, 10**6)


def flooded(bed, times, discharges, tables=(), **keys):
    flood = {"time": times, "discharge": discharges}
    return river({"bed": bed, "flood": flood, **dict(tables)}, hydrograph="flood.csv", **keys)


def solved(problem, final_time, x, **options):
    solution = torchdg.Solver(problem, compile="on", **options).solve(problem.parameters.centre(), final_time)
    assert solution.ok and solution.path == "C"
    return solution.evaluate(x)[0]


@settings(max_examples=3, phases=[Phase.generate])
@given(seeds)
@pytest.mark.slow
def test_a_flood_over_a_rough_bed_meets_the_backwater_equation(seed):
    error, advice = rough_beds.flood(*rough_beds.random_bed(seed, 0.1, 1.0), 10)
    assert error < 0.05 and advice is None


@pytest.mark.slow
def test_that_check_fails_if_the_surface_slope_leaves_out_the_bed(monkeypatch):
    monkeypatch.setattr(ChannelFlow, "product_variables", lambda self, u, at: (u[0],))
    assert rough_beds.flood(*rough_beds.random_bed(1, 0.1, 1.0), 10).error > 0.05


@settings(max_examples=3, phases=[Phase.generate])
@given(seeds)
@pytest.mark.slow
def test_a_rough_river_with_riffles_stays_steady_for_days(seed):
    random, x = np.random.default_rng(seed), np.linspace(0, 20_000, 201)
    bed = {"x": x, "z": random.normal(0, 0.5, 201) - 1e-3 * x, "width": 40 * np.exp(random.normal(0, 0.2, 201))}
    problem = river({"bed": bed}, outlet={"normal-depth": 1e-3}, parameters={"discharge": 40, "manning": 0.03})
    close(solved(problem, 3 * 86400, x, cells=10), torch.stack([steady(problem, x), 40 + 0 * f64(x)]), 1e-9)


@pytest.mark.slow
def test_a_mesh_that_is_too_coarse_is_named_with_the_place_and_the_advice_works():
    x, z = np.array([0, 12_300, 12_900, 13_100, 13_700, 20_000]), np.array([2, 0.7, 3.6, 3.6, 0.7, 0])
    with pytest.warns(
        torchdg.TorchDGWarning,
        match=r"10 cells are too few.*near x = 13000\. Do not trust it at x = \d+ to 14000\. Use \d+ cells",
    ):
        problem = flooded({"x": x, "z": z}, [0, 3600], [4, 5], parameters={"downstream_depth": 5, "manning": 0.03})
        solved(problem, 3600, [0.0], cells=10)
    coarse = rough_beds.flood(x, z, 10)
    fine = rough_beds.flood(x, z, coarse.advice)
    assert coarse.error > 0.05 > fine.error and fine.advice is None


def warnings_of(problem, cells, final_time):
    """Those that come before a run, which is not made."""
    solver = torchdg.Solver(problem, cells=cells)
    with warnings.catch_warnings(record=True, action="always") as caught:
        solver._check_resolution(solver._engine, problem.parameters.centre(), final_time)
    return [str(warning.message) for warning in caught]


@pytest.mark.slow
def test_a_wave_too_brief_for_the_cells_is_named_and_the_advice_keeps_its_peak():
    bed, keys = {"x": [0, 5000], "z": [100.5, 100]}, {"outlet": "normal-depth", "parameters": {"manning": 0.02}}
    problem = flooded(bed, [0, 60, 120], [2, 2.2, 2], **keys)

    def peak(cells):
        solver = torchdg.Solver(problem, cells=cells, compile="on")
        return (
            solver.solve(problem.parameters.centre(), times=np.arange(400, 560, 4)).history([2500.0])[0, :, 1].max() - 2
        )

    with pytest.warns(torchdg.TorchDGWarning, match="10 cells are too few for so brief a wave.*Use 40 cells"):
        coarse = peak(10)
    assert coarse < 0.9 * peak(160) < peak(40) and not warnings_of(problem, 40, 560)


@pytest.mark.slow
def test_a_river_that_recedes_onto_its_riffles_or_stops_while_kept_wet_is_not_trusted():
    x = np.linspace(0, 5000, 51)
    bed, keys = (
        {"x": x, "z": np.random.default_rng(1).normal(0, 0.15, 51) - 1e-3 * x},
        {"parameters": {"manning": 0.03}, "dry_land": False},
    )
    low, dry = (flooded(bed, [0, 600], [2, last], outlet={"normal-depth": 1e-3}, **keys) for last in (0.2, 0))
    assert "50 cells are too few" in warnings_of(low, 50, 600)[0] and not warnings_of(low, 50, 100)
    assert "the inflow stops at t = 600" in warnings_of(dry, 50, 600)[0]


@pytest.mark.filterwarnings("error::torchdg.TorchDGWarning")
@pytest.mark.parametrize("outlet", ["normal-depth", "critical", {"rating": "rating.csv"}], ids=str)
@pytest.mark.slow
def test_an_outlet_follows_the_flood(outlet):
    tables = {"rating": {"depth": [1.5, 1.55, 3], "discharge": [0, 30, 60]}}  # at first, nearly a lake
    problem, x = flooded(TAPER, [0, 600], [10, 50], tables, outlet=outlet, parameters={"manning": 0.03}), [0, 500, 900]
    depth, discharge = solved(problem, 9000, x, cells=20)
    close(depth, steady(problem, x, discharge=50), 0.01)
    close(discharge, 50, 0.05)


@pytest.mark.slow
def test_a_tide_fills_a_closed_reach_through_its_outlet():
    tide = {"time": np.arange(0, 21_000, 1000), "level": 103.5 - 0.5 * np.cos(np.arange(21) * np.pi / 20)}
    problem = river(
        {"bed": TAPER, "tide": tide}, outlet={"level": "tide.csv"}, parameters={"discharge": 0, "manning": 0.03}
    )
    solution = torchdg.Solver(problem, cells=20, compile="on").solve(
        problem.parameters.centre(), times=np.linspace(9000, 11_000, 41)
    )
    # So slow a tide keeps the surface level, and the discharge is the area times its rise.
    close(solution.history([0.0])[0, 20, 0] + 101, 103.5, 0.01)
    close(solution.history([1000.0])[0, :, 1].mean(), -16_000 * (tide["level"][11] - tide["level"][9]) / 2000, 0.05)


@pytest.mark.slow
def test_the_volume_is_kept_under_a_rough_width_and_the_limiters():
    x = np.linspace(0, 100, 41)
    bed = {"x": x, "z": 0.1 * np.sin(x), "width": 5 + 2 * np.sin(0.7 * x)}
    problem = river({"bed": bed}, parameters={"discharge": 0, "downstream_depth": 1, "manning": 0.02})
    solver = torchdg.Solver(problem, cells=20, boundaries=torchdg.Wall(), compile="on")
    dam = solver.solve(
        problem.parameters.centre(), times=[0, 20], initial=lambda at: (torch.where(at.x < 40, 2.0, 0.2), 0.0)
    )
    weights = f64(np.polynomial.legendre.leggauss(8)[1]).repeat(20) * problem.reach.width(solver.nodes)
    before, after = dam.history(solver.nodes)[0, :, 0] @ weights
    assert dam.ok and abs(after / before - 1) < 1e-13
    assert dam.cell_averages()[0, 1, 0] @ weights.view(20, 8).sum(dim=1) == pytest.approx(float(before), rel=1e-13)


@pytest.mark.parametrize(
    ("discharge", "outlet_level", "tolerance"), [(1.2, 5.6, 0.01), (0.1, 5.6, 0.01), (1.0, 6.6, 2e-4)]
)
@pytest.mark.slow
def test_a_flood_moves_a_jump_or_drowns_it_and_leaves_no_step_behind(discharge, outlet_level, tolerance):
    tide = {"tide": {"time": [0, 60], "level": [5.6, outlet_level]}}
    keys = {"outlet": {"level": "tide.csv"}, "parameters": {"manning": 0.035}}
    x, problem = np.linspace(0, 50, 1001), flooded(RIFFLE, [0, 60], [0.3, discharge], tide, **keys)
    after = river(
        {"bed": RIFFLE}, parameters={"discharge": discharge, "downstream_depth": outlet_level - 5, "manning": 0.035}
    )
    error = solved(problem, 600, x)[0] - steady(after, x)
    old_jump = int(steady(problem, x).diff().argmax())
    assert error.abs().mean() < tolerance * 0.6 and error.diff()[old_jump].abs() < 0.02  # it was 0.15 high


@pytest.mark.filterwarnings("error::torchdg.TorchDGWarning")
@pytest.mark.slow
def test_a_small_wave_crosses_a_jump_that_stays_sharp():
    problem, x = (
        flooded(RIFFLE, [0, 20], [0.3, 0.3003], parameters={"downstream_depth": 0.6, "manning": 0.035}),
        [5, 24, 35],
    )
    rise = steady(problem, x, discharge=0.3003) - steady(problem, x)
    torch.testing.assert_close(solved(problem, 900, x)[0] - steady(problem, x), rise, rtol=0.05, atol=0)
    assert solved(problem, 100, np.linspace(20, 32, 1201))[0].diff().max() > 0.1


@pytest.mark.slow
def test_a_rising_tailwater_pushes_a_jump_into_a_steep_reach():
    bed, keys = {"x": [0, 100], "z": [2, 0]}, {"parameters": {"discharge": 1, "manning": 0.015}}
    problem = river({"bed": bed, "tide": {"time": [0, 100], "level": [0.1, 1.5]}}, outlet={"level": "tide.csv"}, **keys)
    x = np.linspace(0, 100, 401)
    expected = steady(river({"bed": bed}, outlet={"level": 1.5}, **keys), x)
    assert (solved(problem, 500, x)[0] - expected).abs().mean() < 0.01 * expected.mean()


@pytest.mark.slow
def test_a_flood_does_not_care_which_way_the_stations_count():
    def flood(bed, x, stations):
        keys = {
            "bottom": {"file": "bed.csv", "stations": stations},
            "parameters": {"downstream_depth": 0.6, "manning": 0.035},
        }
        return solved(flooded(bed, [0, 10], [0.3, 0.5], **keys), 15, x)

    x = np.linspace(0.3, 49.9, 60)
    close(flood(RIFFLE | {"x": 50 - np.array(RIFFLE["x"])}, 50 - x, "upstream"), flood(RIFFLE, x, "downstream"), 1e-6)
