"""A `Terrain` from Python: its averaged bed, its gradients, and what it refuses."""

import math

import pytest
import torch

import torchdg
from tests.terrains import centres, noise, run

X, Y = centres(16)[:, None], centres(12)[None]


def beach(bed):
    sides = {
        "left": torchdg.WaterLevel(lambda at: 0.03 + at.level_shift, lambda at: 0.15 * at.push * at.t.sin()),
        "top": torchdg.Inflow(lambda at: 0.2 * at.push, between=(10, 14)),
        "bottom": torchdg.ZeroGradient(),
    }
    box = torchdg.ParameterBox(manning=0.03, level_shift=0.0, push=1.0)
    return torchdg.Terrain(
        bed, ((0, 16), (0, 12)), initial_level=0.03, rain=lambda at: 1e-4 * at.push, sides=sides, parameters=box
    )


def loss(bed, mu, end=6.0, **options):
    solution = run(beach(bed), end, mu, **options)
    return (
        solution.evaluate([[3.2, 4.1], [9.3, 6.2], [10.6, 3.3]])[:, 0].sum() + solution.cell_averages().square().mean()
    )


@pytest.mark.filterwarnings("error::torchdg.TorchDGWarning")
@pytest.mark.parametrize(
    "bed", [-1 + 0.1 * X + 0.1 * (Y / 2).sin() + 0.02 * noise(16, 12), -1 + 0 * X * Y], ids=["beach", "flat"]
)
@pytest.mark.slow
def test_gradients_meet_finite_differences(bed):
    leaves = [bed.clone().requires_grad_(), torch.tensor([0.03, 0.0, 1.0], dtype=torch.float64, requires_grad=True)]
    of_bed, of_mu = torch.autograd.grad(loss(*leaves), leaves)
    bed, mu = (leaf.detach() for leaf in leaves)
    for in_bed, in_mu in [
        ((X / 3).sin() * (Y / 4).cos(), 0 * mu),
        (noise(16, 12, seed=1), 0 * mu),
        *((0 * bed, row) for row in torch.eye(3)),
    ]:
        ahead, behind = (loss(bed + step * in_bed, mu + step * in_mu.double()) for step in (1e-7, -1e-7))
        slope = (of_bed * in_bed).sum() + (of_mu * in_mu).sum()
        assert slope.item() == pytest.approx((ahead - behind).item() / 2e-7, rel=2e-3)


@pytest.mark.slow
def test_kernels_and_eager_code_agree_at_a_moving_shoreline():
    bed, mu = -1 + 0.1 * X + 0.05 * noise(16, 12), [[0.03, 0.0, 1.0], [0.0, 0.1, 2.0]]
    ours, eager = (run(beach(bed), 2.0, mu, compile=mode) for mode in ("on", "off"))
    assert ours.path == "C" and torch.equal(ours.steps, eager.steps)
    torch.testing.assert_close(ours.cell_averages(), eager.cell_averages(), rtol=0, atol=1e-10)


@pytest.mark.slow
def test_a_gradient_is_finite_beside_walls_and_land_that_stays_dry():
    bed = (-1 + 0.2 * X + 0 * Y).float()
    bed[3, 3:6] = math.nan
    loss(bed.requires_grad_(), [0.0, 0.0, 1.0], 0.3, compile="off", dtype=torch.float32).backward()
    assert bed.grad.isfinite().all() and bed.grad.any()


def test_a_bed_that_is_changed_in_place_is_read_anew():
    bed = torch.full((8,), -1.0)
    solver = torchdg.Solver(torchdg.Terrain(bed, (0, 8), initial_level=0.0))
    assert solver.solve([0.0], 0.0).volume_balance().stored == 8
    bed -= 1
    assert solver.solve([0.0], 0.0).volume_balance().stored == 16


@pytest.mark.parametrize("cells", [(4, 3), (7, 5), (50, 31)])
def test_a_bed_is_averaged_on_any_mesh(cells):
    # Sampling would see only the ridges, or only the furrows.
    bed = -5 + torch.arange(40.0)[:, None] % 2 + 0.1 * noise(40, 30)
    solution = run(torchdg.Terrain(bed, ((0, 40), (0, 30)), initial_level=0.0), 0.0, cells=cells)
    assert solution.volume_balance().stored.item() == pytest.approx(-bed.sum().item(), rel=1e-13)
    if cells == (4, 3):
        torch.testing.assert_close(solution.cell_averages()[0, 0, 0], -bed.view(4, 10, 3, 10).mean(dim=(1, 3)))


@pytest.mark.parametrize(
    "options", [{"cells": (5, 7)}, {"cells": (33, 29), "degree": 2}, {"edges": ([0, 1, 7.5, 16], [0, 11, 12])}], ids=str
)
def test_a_plane_stays_that_plane(options):
    points = torch.tensor([[0.1, 0.2], [7.7, 5.3], [15.9, 11.9]], dtype=torch.float64)
    solution = run(torchdg.Terrain(0.3 * X - 0.2 * Y, ((0, 16), (0, 12))), 0.0, **options)
    torch.testing.assert_close(solution.fields(points)["bed"], 0.3 * points[:, 0] - 0.2 * points[:, 1])


def test_a_cliff_in_a_cell_digs_no_pit():
    solution = run(torchdg.Terrain(50.0 * (centres(40) > 17), (0, 40)), 0.0, cells=4)
    assert solution.fields(centres(400, 0.1))["bed"].min() > -2e-3


@pytest.mark.slow
def test_a_thin_wall_holds_on_a_coarse_mesh_and_a_passage_that_it_closes_is_named():
    bed = torch.zeros(40, 40)
    bed[21] = math.nan
    bed[21, 18:20] = 0
    problem = torchdg.Terrain(bed, ((0, 40), (0, 40)), initial_level=lambda at: 1.0 * (at.x < 16))
    with pytest.warns(torchdg.TorchDGWarning, match="closes a passage. Use 40x40 cells"):
        assert run(problem, 5.0, cells=10).cell_averages()[0, 0, 0, 5:].max() == 0


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: torchdg.Terrain(torch.zeros(3, 3), (0, 1)), r"bed must have the axes \[x\]"),
        (lambda: torchdg.Terrain([0, math.inf], (0, 1)), "bed must have finite numbers"),
        (lambda: torchdg.Terrain("bed.asc", (0, 1)), "bed must be a number, a function"),
        (lambda: torchdg.Terrain(None, (0, 1)), "bed must be a number, a function"),
        (lambda: torchdg.Terrain(0.0, (0, 1), sides="open"), "sides must be"),
        (lambda: torchdg.Terrain(0.0, (0, 1), rain=[1, 2]), "rain must be a number or a function"),
        (lambda: torchdg.WaterLevel("wave.csv"), "level must be a number or a function"),
        (lambda: torchdg.Terrain([0, 0], (0, 1), initial_level=[1, 1, 1]), "the same shape"),
        (lambda: torchdg.Terrain([0, 0], (0, 1), manning=[0.1, math.nan]), "manning has NaN"),
        (lambda: torchdg.Terrain(0.0, (0, 1), parameters=torchdg.ParameterBox(level=1)), "'level' is taken"),
        (lambda: run(torchdg.Terrain(0.0, (0, 1)), 0.0, [-0.1]), "manning must be zero or more"),
        (lambda: run(torchdg.Terrain(0.0, (0, 1)), 0.0, basis="additive"), "polynomial or shifted"),
        (lambda: run(torchdg.Terrain(0.0, (0, 1), sides=torchdg.Inflow(1, (0, 1))), 0.0), "in 2D only"),
        (lambda: run(torchdg.Terrain(lambda at: at.x.log(), (-1, 1)), 0.0), "bed is not finite"),
        (lambda: torchdg.gain_statistics(torchdg.Terrain(0.0, (0, 1))), "no gains to study"),
        (lambda: torchdg.Prior(torchdg.Terrain(0.0, (0, 1))), "needs no trained prior"),
        (
            lambda: torchdg.Solver(torchdg.get_problem("shallow-water-2d"), boundaries=torchdg.Inflow(1)),
            "for a Terrain",
        ),
        (lambda: run(torchdg.get_problem("advection"), 0.0).volume_balance(), "keeps no count of its volume"),
    ],
)
def test_a_mistake_is_named(mistake, cause):
    with pytest.raises(torchdg.InputError, match=cause):
        mistake()


def test_a_step_past_the_stable_one_is_named():
    with pytest.warns(torchdg.TorchDGWarning, match="may be unstable at degree 1.*Use 0.3 or less"):
        torchdg.Solver(torchdg.Terrain(0.0, (0, 1)), cfl=0.9)


def test_a_negative_initial_depth_fails():
    solution = torchdg.Solver(torchdg.Terrain(0.0, (0, 1))).solve([0.0], initial=lambda at: (at.x - 0.5, 0.0))
    assert solution.status == torchdg.Status.INADMISSIBLE
