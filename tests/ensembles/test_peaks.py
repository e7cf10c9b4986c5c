"""Peaks and arrivals against waves whose form is known, and against the solution's own history."""

import math
import warnings

import numpy as np
import pytest
import torch

import torchdg
from tests import cases
from tests.codegen.schemes import Beach
from tests.helpers import RIVER, Basin, Transport, close, f64, rippled
from tests.terrains import centres
from torchdg import InputError, Solver, Track


def sine(mu, end=0.6, cells=20, **track):
    """2 + height·sin 2π(x − t) peaks at t = x − 1/4."""
    solver = Solver(Transport(), cells=cells, basis="polynomial", cfl=0.1, compile="on")
    return solver.solve(mu, end, track=Track(**track))


def test_a_peak_between_the_kept_times_is_found_with_its_time_and_its_arrival():
    heights, places = f64([[0.5], [0.8], [1.0]]), f64([0.5, 0.51, 0.52, 0.7])  # three share a cell
    solution = sine(heights, cells=40, gauges=places, arrival=0.3)
    assert solution.path == "C"
    close(solution.peaks.peak["u"], 2 + heights, 5e-4)
    close(solution.peaks.peak_time["u"], places - 0.25, 0.6 / solution.steps.min() + 2e-3)
    close(solution.peaks.arrival[:, 0], (0.3 / heights[:, 0]).asin() / (2 * math.pi), 0.1 * 0.6 / solution.steps.min())


def test_the_table_and_the_maps_sum_up_a_known_distribution():
    """The peak is uniform from 2.5 to 3; and a change of 0.9 reaches x = 0.5 in a fifth of the samples."""
    mu = 0.5 + centres(200, 0.5 / 200)[:, None]
    peaks = sine(mu, gauges=0.5, maps=True, thresholds=[2.6, 2.9], arrival=0.9, quantiles=[0.1, 0.5]).peaks
    peak, _, arrival, low, high = peaks.records
    assert [peak[key] for key in ("mean", "p10", "p50")] == pytest.approx([2.75, 2.551, 2.75], abs=1e-3)
    assert (low["chance"], high["chance"], arrival["chance"], arrival["p50"]) == (0.8, 0.2, 0.2, None)
    assert arrival["p10"] == pytest.approx(math.asin(0.9 / 0.949) / (2 * math.pi), abs=0.01)
    assert "never" in str(peaks) and "u above 2.9" in str(peaks)
    passed = slice(6, 16)
    close(peaks.maps["peak_u_mean"][passed], 2.75, 1e-3)
    close(peaks.maps["u_above_2_9_chance"][passed], 0.2, 0.0051)
    close(peaks.maps["peak_time_u_p50"][passed], peaks.axes["x"][passed] - 0.25, 0.01)


@pytest.mark.slow
def test_a_wave_that_has_not_peaked_or_not_arrived_is_noted():
    peaks = sine([[0.7]], 0.1, gauges=[0.5, 0.1], arrival=5).peaks
    assert [note[:43] for note in peaks.notes] == [
        "u was still rising at the end, at x=0.5 in ",
        "no change of 5 arrived. For a smaller wave,",
    ]
    assert peaks.peak_time["u"][0, 1].isnan()  # it only fell


def test_maps_say_in_how_many_cells_the_peak_may_yet_come():
    """By t = 0.1, the last value is the highest from x = 0.35 to 0.8. After a whole period, it is so nowhere."""
    early, late = (sine([[0.7], [0.9]], end, gauges=0.3, maps=True).peaks for end in (0.1, 1.0))
    assert early.notes == ["u was still rising at the end, in 9 of the maps' 20 cells: it may peak later"]
    assert not late.notes


def test_with_no_gauge_the_highest_peak_is_given():
    peaks = sine([[0.7]], 0.3).peaks
    assert peaks.gauges == ["highest"] and peaks.peak["u"].item() == pytest.approx(2.7, abs=1e-3)


def jump():
    return cases.load({"bed.csv": "x,z\n0,110\n500,100.5\n1000,100\n"}, parameters=cases.PARAMETERS | {"manning": 0.02})


@pytest.mark.parametrize(
    ("problem", "names", "options"),
    [
        (lambda: torchdg.get_problem(RIVER), ["level", "froude"], {"compile": "on", "dtype": torch.float32}),
        (jump, ["h", "Q"], {"degree": 1, "compile": "on"}),
        (lambda: cases.load(width=8, dry_land=True), ["level", "velocity"], {"degree": 1}),
        (Beach, ["level", "Q"], {"compile": "on"}),
        (lambda: torchdg.get_problem("euler-poisson-polytropic"), ["pressure"], {"basis": "multiplicative"}),
        (lambda: torchdg.get_problem("shallow-water-2d"), ["speed", "h"], {"basis": "additive", "degree": 1}),
        (lambda: Basin(dimension=2), ["h"], {"basis": "polynomial", "degree": 0}),
    ],
    ids=["river", "jump", "dry river", "beach", "star", "vortex", "degree 0"],
)
@pytest.mark.slow
def test_where_every_step_is_kept_the_peaks_are_the_historys(problem, names, options):
    problem = problem()
    solver, mu = Solver(problem, cells=5, **{"compile": "off"} | options), problem.parameters.sample(3)
    places = torch.stack(
        [low + (high - low) * f64([0.0, 0.3, 0.52, 0.55, 0.73, 1.0]) for low, high in problem.intervals], 1
    )
    length = problem.intervals[0][1] - problem.intervals[0][0]
    start = (
        rippled(problem, 0.02)
        if length < 100
        else lambda at: (problem.steady_state(at)[0] + 0.01 * (at.x / 50).sin(), at.discharge)
    )
    times = [1e-4 * length * step for step in range(6)]
    solution = solver.solve(
        mu, times=times, initial=start, track=Track(names, gauges=places, maps=True, deviation=True)
    )
    assert solution.steps.tolist() == [5] * 3 and solution.path == ("C" if "compile" in options else "eager")
    tolerance = 1e-6 if "dtype" in options else 1e-11
    grid = torch.cartesian_prod(*map(f64, solution.peaks.axes.values())).view(-1, problem.dimension)
    for name in names:
        history, on_grid = (solution._reading(x).quantity(name, deviation=True) for x in (places, grid))
        assert (history.amax(dim=1) - history[:, 0]).max() > 10 * tolerance
        close(solution.peaks.peak[name], history.amax(dim=1), tolerance)
        found, expected = solution.peaks.maps[f"peak_{name}_mean"].flatten(), on_grid.amax(dim=1).mean(dim=0)
        close(found[found.isfinite()], expected[found.isfinite()], tolerance)


def test_dry_land_passes_no_threshold_of_the_level_and_has_none_on_a_map():
    box = torchdg.ParameterBox(level_shift=(-1.0, 1.0))
    slope = torchdg.Terrain(np.arange(8.0) - 3.5, (0, 8), initial_level=0.0, parameters=box)
    track = Track(gauges={"beach": 4.5, "hill": 7.5}, maps=True, thresholds=0.1)
    peaks = Solver(slope, compile="off").solve([[-0.8], [0.2], [0.7], [0.9]], 0.01, track=track).peaks
    chances = {(record["gauge"], record["measure"]): record["chance"] for record in peaks}
    assert [chances[gauge, measure] for gauge in track.gauges for measure in ("level_above_0_1", "wet")] == [
        0.5,
        0.5,
        0,
        0,
    ]
    assert peaks.maps["peak_level_mean"].isnan().tolist() == [False] * 5 + [True] * 3
    assert peaks.maps["wet_chance"].tolist() == [1, 1, 1, 0.75, 0.5, 0, 0, 0]
    highest = Solver(slope, compile="off").solve([[0.7]], 0.0, track=Track()).peaks.peak["level"]
    assert highest.item() == pytest.approx(0.7, abs=0.02)


@pytest.mark.parametrize("mode", ["off", "on"])
def test_a_peak_has_a_gradient(mode):
    mu = f64([[0.6], [0.9]]).requires_grad_()
    solver = Solver(Transport(), cells=20, basis="polynomial", compile=mode)
    solver.solve(mu, 0.2, track=Track(gauges=0.4)).peaks.peak["u"].square().sum().backward()
    close(mu.grad, 2 * (2 + mu.detach()), 5e-3)


@pytest.mark.slow
def test_in_a_partially_wet_cell_the_kernels_give_a_peaks_gradient():
    solver, mu = Solver(Beach(), cells=10, compile="on"), f64([[0.03], [0.0299], [0.0301]]).requires_grad_()
    with warnings.catch_warnings(action="error", category=torchdg.TorchDGWarning):
        peaks = solver.solve(mu, 0.05, track=Track("h", gauges=0.95)).peaks.peak["h"][:, 0]
        peaks[0].backward()
    assert peaks[0] > 1e-3 and mu.grad[0].item() == pytest.approx((peaks[2] - peaks[1]).item() / 2e-4, rel=1e-2)


def test_a_steady_river_has_no_time_of_peak_and_a_gauge_in_a_wall_is_named():
    river = cases.load()
    peaks = Solver(river, cells=5, degree=1).solve(river.parameters.centre(), 20, track=Track(maps=True)).peaks
    assert not peaks.maps["peak_time_level_chance"].any()
    pool = torchdg.Terrain(f64([-1, -1, math.nan, -1]), (0, 4), initial_level=0.0)
    peaks = Solver(pool).solve(pool.parameters.centre(), 0.0, track=Track(gauges=[0.5, 2.5])).peaks
    assert peaks.notes[0] == "level has no value at x=2.5. Does that lie in a wall?"


def test_the_speed_of_still_water_does_not_spoil_a_gradient():
    mu, solver = f64([[1.5]]).requires_grad_(), Solver(Basin(dimension=2), cells=2, degree=0, basis="polynomial")
    solver.solve(mu, 0.01, track=Track(["h", "speed"])).peaks.peak["h"].sum().backward()
    close(mu.grad, 1.0, 1e-12)


def test_a_failed_sample_is_left_out_and_named():
    solver, track = Solver(Basin(), cells=4, basis="polynomial"), Track(gauges=0.5, maps=True)
    peaks = solver.solve([[1.0], [-1.0], [2.0]], 0.01, track=track).peaks
    assert peaks.peak["h"].isnan().flatten().tolist() == [False, True, False] and "leave out 1 sample" in peaks.notes[0]
    assert peaks.records[0]["mean"] == pytest.approx(1.5) and peaks.records[0]["samples"] == 2
    close(peaks.maps["peak_h_mean"], 1.5, 1e-12)
    peaks = solver.solve([[-1.0]], 0.01, track=track).peaks
    assert peaks.records[0]["mean"] is None and "0 samples" in str(peaks)
    with pytest.raises(InputError, match="every sample failed"):
        peaks.save_maps("maps.npz")


def test_without_its_states_a_solution_has_the_same_history_at_its_gauges():
    problem, options = Beach(), {"times": [0, 0.002, 0.004], "track": Track(gauges=[0.2, 0.6])}
    solver, mu = Solver(problem, cells=5, compile="off"), problem.parameters.sample(2)
    whole, light = (solver.solve(mu, keep_states=flag, **options) for flag in (True, False))
    assert torch.equal(light.history([0.6, 0.2]), whole.history([0.6, 0.2])) and light._kept.numel() == 3 * 2 * 2 * 2
    assert torch.equal(light.volume_balance().stored, whole.volume_balance().stored)
    for use in (lambda: light.evaluate([0.3]), light.cell_averages, lambda: light.save("all.npz")):
        with pytest.raises(InputError, match="keep_states=True"):
            use()


@pytest.mark.parametrize(
    ("track", "message"),
    [
        (Track("level"), "unknown quantity 'level'"),
        (Track(3), "one or more names"),
        (Track(thresholds={"v": 1}), "unknown quantity 'v'"),
        (Track(thresholds="high"), "a threshold must be a finite number"),
        (Track(arrival=0), "arrival must be a finite number, above zero"),
        (Track(quantiles=[5, 95]), "from 0 to 1"),
        (Track(gauges=2.0), "outside the domain"),
        ("u", "must be a torchdg.Track"),
    ],
)
def test_a_bad_track_is_refused(track, message):
    with pytest.raises(InputError, match=message):
        Solver(Transport(), basis="polynomial").solve([[0.7]], track=track)
