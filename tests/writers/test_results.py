from pathlib import Path

import numpy as np
import pytest
import xarray
from matplotlib.image import imread

import torchdg
from torchdg._utils.files import atomic_path


def solve(name, **options):
    problem = torchdg.get_problem(name)
    return torchdg.Solver(problem, degree=1, **options).solve(problem.parameters.sample(3), times=[0, 0.005])


def test_the_three_formats_hold_the_solution():
    solution, x = solve("shallow-water-subcritical"), [0.2, 0.5]
    for suffix in ("csv", "npz", "nc"):
        solution.save(f"out.{suffix}", x)
    expected = solution.history(x).numpy()
    table = np.genfromtxt("out.csv", delimiter=",", names=True)
    assert table.dtype.names == ("sample", "time", "x", "h", "Q")
    assert table[5].tolist() == (1, 0.0, 0.5, *expected[1, 0, :, 1])
    assert np.array_equal(table["Q"], expected[:, :, 1].ravel())
    assert np.array_equal(np.load("out.npz")["h"], expected[:, :, 0])
    with xarray.open_dataset("out.nc") as data:
        assert data.h.dims == ("sample", "time", "x") and data.Q0.dims == ("sample",)
        assert np.array_equal(data.Q0, solution.mu[:, 3])
        assert data.h.sel(sample=2, time=0.005, x=0.5) == expected[2, 1, 0, 1]


def test_a_2d_result_has_x_and_y_the_right_way_round():
    solution = solve("shallow-water-2d", cells=(6, 4))
    solution.save("out.nc")
    solution.save("out.csv")
    with xarray.open_dataset("out.nc") as data:
        assert data.Q1.dims == ("sample", "time", "x", "y") and data.Q1.shape == (3, 2, 12, 8)
        assert data.Q1[1, 1, 7, 2] == pytest.approx(
            solution.evaluate([[data.x[7].item(), data.y[2].item()]])[1, 1, 0].item()
        )
    row = np.genfromtxt("out.csv", delimiter=",", names=True)[-30]
    assert row["Q2"] == pytest.approx(solution.evaluate([[row["x"], row["y"]]])[2, 2, 0].item())


@pytest.mark.parametrize(("name", "x"), [("advection", None), ("advection", 0.5), ("shallow-water-2d", None)])
@pytest.mark.slow
def test_a_plot_is_drawn(name, x):
    solve(name, cells=5).plot("out.png", x)
    colour = np.ptp(imread("out.png")[..., :3], axis=2)
    assert (colour > 0.1).mean() > 0.002


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else():
    Path("out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path("out.csv") as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("out.csv", "old")]
