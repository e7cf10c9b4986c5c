"""Kernels skip the dry land that water cannot reach in one step. That must change nothing."""

import numpy as np
import pytest
import torch

import torchdg
from torchdg.codegen.cpu import loop, planning
from torchdg.models.shallow_water.wet_dry.weak_form import WetDryWeakForm
from torchdg.timestepping import step

pytestmark = pytest.mark.filterwarnings("error:cannot compile")
SLOW = pytest.mark.slow


def hillside(shape=(61, 45), kind=torchdg.Terrain):
    """A pond bursts down a slope, and later the sea comes in over a dry side."""
    x, y = np.meshgrid(*map(np.arange, shape), indexing="ij")
    bed, pond = 0.02 * y + 0.05 * np.sin(x / 3), np.hypot(x - 0.6 * shape[0], y - 0.7 * shape[1]) < 3
    sides = {"left": torchdg.WaterLevel(-1.0, lambda at: at.t.clamp(max=1.3)), "top": torchdg.ZeroGradient()}
    level, box = np.where(pond, bed + 1, -1.0), torchdg.ParameterBox(manning=(0.01, 0.05))
    return kind(bed, tuple((0, count) for count in shape), initial_level=level, sides=sides, parameters=box)


def outcome(problem, samples, track=None, **options):
    solution = torchdg.Solver(problem, compile="on", **options).solve(
        problem.parameters.sample(samples), 3.0, track=track
    )
    assert solution.ok.all() and solution.path == "C"
    return [solution._kept, solution.steps, *([solution._at_gauges.nan_to_num()] if track else [])]


def agree(first, second):
    return all(torch.equal(a, b) for a, b in zip(first, second, strict=True))


@pytest.mark.parametrize(
    ("degree", "width", "dtype"),
    [
        (0, 32, torch.float64),
        pytest.param(0, 64, torch.float32, marks=SLOW),
        pytest.param(1, 16, torch.float64, marks=SLOW),
        pytest.param(1, 32, torch.float32, marks=SLOW),
        pytest.param(2, 32, torch.float64, marks=SLOW),
    ],
)
def test_skipping_changes_no_bit_on_any_lanes_and_threads(degree, width, dtype, monkeypatch, request):
    monkeypatch.setattr(loop, "vector_bytes", lambda: width)
    monkeypatch.setattr(planning, "_VECTORS_WORTH_A_THREAD", 4)
    request.addfinalizer(lambda: torch.set_num_threads(1))
    problem, options = hillside(), {"degree": degree, "dtype": dtype}
    for samples, threads in ((1, 1), (1, 3), (width // dtype.itemsize, 1)):
        torch.set_num_threads(threads)
        skipped = outcome(problem, samples, **options)
        with monkeypatch.context() as patch:  # the same kernels, on strips and everywhere
            patch.setattr(loop, "arrange", lambda *sizes: planning.arrange(*sizes[:4]))
            patch.setattr(planning, "halos", lambda program: None)
            assert agree(skipped, outcome(problem, samples, **options))
    assert 0.05 < (skipped[0][-1, 0] > 0).double().mean() < 0.6


def test_the_land_is_really_skipped(monkeypatch, tmp_path):
    right = outcome(hillside(), 1, degree=0)
    monkeypatch.setenv("TORCHDG_CACHE", str(tmp_path))
    monkeypatch.setattr(step, "confine", lambda flags, reach, confine=step.confine: confine(flags, 0))
    assert not agree(right, outcome(hillside(), 1, degree=0))


@SLOW
@pytest.mark.parametrize("quantity", ["level", "warmth"])
def test_peaks_on_dry_land_are_kept_even_if_they_follow_the_time(quantity, monkeypatch, tmp_path):
    class Sunlit(torchdg.Terrain):
        def output_fields(self, u, at):
            return super().output_fields(u, at) | ({"warmth": at.t - u[0]} if quantity == "warmth" else {})

    track = torchdg.Track(quantities=[quantity], gauges={"hill": (55.0, 42.0), "path": (37.0, 26.0)})
    skipped = outcome(hillside(kind=Sunlit), 1, track, degree=0)
    monkeypatch.setenv("TORCHDG_CACHE", str(tmp_path))
    monkeypatch.setattr(WetDryWeakForm, "active_cells", lambda *_: None)
    for ours, everywhere in zip(skipped, outcome(hillside(kind=Sunlit), 1, track, degree=0), strict=True):
        torch.testing.assert_close(ours, everywhere, rtol=1e-9, atol=1e-9)
