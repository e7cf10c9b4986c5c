"""Moving water: its volume, its friction, its order and its sides."""

import math

import pytest
import torch

import torchdg
from tests.terrains import centres, noise, run
from torchdg.models.shallow_water.wet_dry import remainder

pytestmark = pytest.mark.filterwarnings("error::torchdg.TorchDGWarning")
G, STORM, OUTFALL = 9.81, 0.05 / 3600, {"left": torchdg.ZeroGradient()}


def hillside(bed, manning=0.03):
    return torchdg.Terrain(bed + 1000, ((0, 400), (0, 80)), rain=STORM, manning=manning, sides=OUTFALL)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.slow
def test_rain_runs_off_a_plane_as_the_kinematic_wave_does(dtype):
    x = centres(40, 10)
    solution = run(hillside(0.05 * x[:, None].expand(40, 8), 0.1), 3600.0, dtype=dtype)
    exact = (STORM * (400 - x) * 0.1 / 0.05**0.5) ** 0.6
    assert (solution.cell_averages()[0, 0, 0, :, 3] / exact - 1)[1:35].abs().max() < 0.01
    assert solution.evaluate([[0.5, 35.0]])[0, 0].item() == pytest.approx(
        exact[0].item(), rel=0.3
    )  # it is not held as a lake
    # The waves alone ask for about 1300. Explicit friction on the first film would ask for millions.
    assert solution.steps < 1500


@pytest.mark.slow
def test_rain_on_steep_rough_ground_neither_races_nor_stays():
    solution = run(hillside(0.5 * centres(40, 10)[:, None] + noise(40, 8)), [1700.0, 1800.0])
    balance, (depth, *discharges) = solution.volume_balance(), solution.cell_averages()[0, -1]
    assert balance.outflow.diff() / balance.rain.diff() == pytest.approx(1, abs=0.01)
    assert balance.rain[0, -1] == pytest.approx(STORM * 1800 * 400 * 80, rel=1e-12)
    assert balance.error.abs().max() < 1e-13
    # If all the rain went down one column of cells, Manning's law would give 2.2 m/s.
    assert (torch.hypot(*discharges) / depth).max() < 2.2


@pytest.mark.slow
def test_films_with_no_friction_go_no_faster_than_they_fall():
    stairs = 5 * (centres(40, 10)[:, None] / 40).floor() + 0.01 * noise(40, 8)
    depth, *discharges = run(hillside(stairs, 1e-9), 600.0).cell_averages()[0, 0]
    assert (torch.hypot(*discharges) / depth).max() < math.sqrt(2 * G * 45)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.slow
def test_a_violent_flood_keeps_its_volume_and_no_depth_is_negative(degree):
    bed = 2 * noise(20, 16)
    bed[5:7, 4:12] = math.nan
    problem = torchdg.Terrain(bed, ((0, 200), (0, 160)), initial_level=lambda at: torch.where(at.x < 40, 12.0, -99.0))
    solution = run(problem, [0.0, 3.0, 10.0, 60.0], degree=degree)
    means = solution.cell_averages()[0, :, 0]
    assert (means.sum(dim=(1, 2)) / means[0].sum() - 1).abs().max() < 1e-13 and means[-1, 12:].sum() > 0
    assert means[:, 5:7, 4:12].max() == 0
    assert solution.history(torch.cartesian_prod(centres(77, 200 / 77), centres(50, 3.2)))[:, :, 0].min() == 0


def test_a_step_that_is_far_too_long_is_taken_again():
    problem = torchdg.Terrain(0.0, (0, 100), sides={"left": torchdg.Inflow(lambda at: 0.1 * at.t)})
    solution = run(problem, 10.0, cells=20)
    # The first step that dry land allows is longer than the whole run.
    assert solution.steps > 10 and solution.volume_balance().stored.item() == pytest.approx(5, rel=1e-12)
    assert solution.evaluate([40.0])[0, 0] < 0.1 < solution.evaluate([10.0])[0, 0] < 0.6


@pytest.mark.slow
def test_a_wall_of_no_data_reflects_as_a_boundary_does():
    bed, hump = torch.zeros(60), lambda at: 1 + 0.3 * (-((at.x - 30) ** 2) / 20).exp()
    inner = run(torchdg.Terrain(torch.cat([bed, bed[:5] * math.nan]), (0, 65), initial_level=hump), 14.0)
    outer = run(torchdg.Terrain(bed, (0, 60), initial_level=hump), 14.0)
    assert (inner.evaluate(centres(60)) - outer.evaluate(centres(60)))[0, 0].abs().max() < 2e-3


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.slow
def test_smooth_flow_with_friction_keeps_its_order(degree):
    def wave(at):
        return 1 + 0.1 * (2 * math.pi * at.x).cos() - at.bed, 0.5 + 0 * at.x

    problem = torchdg.Terrain(
        lambda at: 0.2 * (2 * math.pi * at.x).sin(), (0, 1), sides=torchdg.Periodic(), manning=0.2
    )
    coarse, middle, fine = (
        run(problem, 0.05, initial=wave, degree=degree, cells=cells).evaluate(centres(997, 1 / 997))[0, 1]
        for cells in (20, 40, 80)
    )
    assert math.log2((coarse - middle).abs().mean() / (middle - fine).abs().mean()) > degree + 0.8


class Backwater(torchdg.Terrain):
    """A steady flow, whose bed follows from its depth. Its friction is stiff on cells of a kilometre."""

    def __init__(self):
        def bed(at):
            depth, phase = self.steady_state(at)[0], at.x / 2000
            return -depth - 0.3**2 / (2 * G * depth**2) - 1e-3 * (at.x - 600 * phase.cos())

        super().__init__(bed, (0, 20_000), manning=0.05, sides=torchdg.Dirichlet())

    def steady_state(self, at):
        return (0.05**2 * 0.3**2 / (1e-3 * (1 + 0.3 * (at.x / 2000).sin()))) ** 0.3, 0.3


@pytest.mark.slow
def test_stiff_friction_does_not_spoil_a_steady_prior(monkeypatch):
    def error(**options):
        return float(run(Backwater(), 20_000.0, cells=20, **options).error()[0, 0, 0])

    shifted = error(nodes=6)
    assert shifted < 1e-6 * error(basis="polynomial")
    monkeypatch.setattr(remainder, "explicit_friction", lambda discharges, *_: [0 * q for q in discharges])
    assert error(nodes=6) > 10 * shifted


@pytest.mark.slow
def test_a_cell_that_drains_drops_its_prior_and_keeps_the_volume():
    sides = {"left": torchdg.Wall(), "right": torchdg.WaterLevel(-100.0)}
    solution = run(Backwater(), 200_000.0, cells=20, boundaries=sides)
    balance = solution.volume_balance()
    assert balance.stored < 0.05 * balance.initial and balance.error.abs() < 1e-13
    assert 0 <= solution.evaluate(centres(100, 20))[0, 0].min() < 2e-3


@pytest.mark.slow
def test_a_bore_has_no_overshoot():
    problem = torchdg.Terrain(0.0, (0, 10), initial_level=lambda at: torch.where(at.x < 5, 5.0, 1.0))
    # Stoker's depth between the two waves is 2.539365.
    peaks = [
        run(problem, 0.5, cells=100, **o).evaluate(5.5 + centres(400, 0.01))[0, 0].max() for o in ({}, {"limiters": ()})
    ]
    assert peaks[0] < 1.02 * 2.539365 < peaks[1]


@pytest.mark.slow
def test_a_wave_leaves_through_an_open_boundary():
    problem = torchdg.Terrain(
        -2.0, (0, 100), initial_level=lambda at: 0.05 * (-((at.x - 50) ** 2) / 30).exp(), sides=torchdg.ZeroGradient()
    )
    assert (run(problem, 20.0, cells=100).evaluate(centres(100))[0, 0] - 2).abs().max() < 1e-5


@pytest.mark.slow
def test_a_level_holds_on_an_uneven_boundary():
    bed = (-3 + 0.8 * (centres(10) - 5).abs())[None].expand(6, 10)
    tide = torchdg.WaterLevel(0.0, lambda at: 0.5 * (at.t / 100).clamp(max=1))
    problem = torchdg.Terrain(bed, ((0, 6), (0, 10)), initial_level=0.0, sides={"left": tide}, manning=0.05)
    levels = run(problem, 200.0).fields([[0.1, 5.0], [0.1, 1.5], [5.5, 8.0]])["level"]
    assert (levels - 0.5).abs().max() < 5e-3


@pytest.mark.slow
def test_inflows_take_their_stretches_and_the_valleys_floor():
    bed = (centres(20) - 6).abs().minimum((centres(20) - 15).abs())[None] - 0.02 * centres(10)[:, None]
    rivers = torchdg.Inflow(0.3, between=(0, 10.5)) + torchdg.Inflow(
        lambda at: 0.01 * at.t, between=(13.3, 17), typical=0.1
    )
    solution = run(torchdg.Terrain(bed, ((0, 10), (0, 20)), sides={"left": rivers}, manning=0.03), 10.0)
    depths = solution.cell_averages()[0, 0, 0]
    assert [depths[:, :10].sum(), depths[:, 10:].sum()] == pytest.approx([3, 0.5], rel=1e-9)
    assert depths[0, :3].max() == 0


@pytest.mark.slow
def test_no_more_is_drawn_off_than_there_is():
    for options in ({"sides": {"right": torchdg.Inflow(-5.0)}}, {"rain": -0.01}):
        balance = run(torchdg.Terrain(0.0, (0, 10), initial_level=0.5, **options), 300.0, cells=20).volume_balance()
        assert 0 <= balance.stored < 0.01 * balance.initial and balance.error.abs() < 1e-13


@pytest.mark.parametrize("mode", ["on", "off"])
@pytest.mark.slow
def test_data_that_turn_to_nan_stop_their_sample_alone(mode):
    box = torchdg.ParameterBox(last=(0, 9))
    problem = torchdg.Terrain(
        0.0, (0, 10), initial_level=1.0, rain=lambda at: 1e-3 * (at.last - at.t).sqrt(), parameters=box
    )
    solution = torchdg.Solver(problem, cells=8, compile=mode).solve([[0.5], [9.0]], 1.0)
    assert solution.ok.tolist() == [False, True] and solution.time[0] == pytest.approx(0.5, abs=1e-3)
