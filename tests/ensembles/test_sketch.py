import numpy as np
import pytest
import torch

from tests.helpers import close
from tests.terrains import noise
from torchdg.ensembles.sketch import QuantileSketch

SHARES = [0.0, 0.01, 0.05, 0.5, 0.95, 0.99, 1.0]


def summary_of(values, capacity, chunk):
    summary = QuantileSketch(1, 1, len(values), capacity)
    for part in values[None].split(chunk, dim=-1):
        summary.add(part)
    return summary


def test_up_to_its_capacity_it_is_numpys():
    summary = summary_of(values := noise(3, 101), 101, 7)
    close(summary.quantiles(0, SHARES), np.quantile(values, SHARES, axis=1), 1e-14)
    close(summary.mean[0], values.mean(dim=1), 1e-14)


@pytest.mark.parametrize(("capacity", "error"), [(128, 0.04), (8192, 0.001)])
@pytest.mark.parametrize("chunk", [37, 5000])
@pytest.mark.slow
def test_beyond_it_the_memory_stays_and_the_ranks_are_near(capacity, error, chunk):
    """Heavy tails, rising and falling tables, and three ranks."""
    values = noise(20, 100_000).mul(3).exp()
    values[0], values[1] = values[0].sort().values, values[1].sort(descending=True).values
    summary, *others = (summary_of(part, capacity, chunk) for part in values.split(40_000, dim=1))
    for other in others:
        summary.merge(other)
    assert sum(level.shape[-1] for level in summary._levels) <= capacity
    ranks = (values[None] <= summary.quantiles(0, SHARES)[..., None]).double().mean(dim=-1)
    close(ranks.T, SHARES, error)
    close(summary.mean[0] / values.mean(dim=1), 1.0, 1e-12)


def test_what_never_came_is_left_out_of_the_mean_and_is_last_in_rank():
    summary = summary_of(torch.tensor([[4.0, torch.inf, 2.0, torch.inf, 0.0]]).double(), 10, 2)
    assert (summary.mean.item(), summary.finite_fraction.item()) == (2, 0.6)
    assert summary.quantiles(0, [0.125, 0.5, 0.6, 0.61, 1]).flatten().tolist() == [1, 4, 4, np.inf, np.inf]


def test_land_that_is_mostly_dry_keeps_a_median_depth_of_exactly_zero():
    assert not summary_of((noise(5, 20_000) - 0.5).relu(), 128, 100).quantiles(0, [0.5]).any()
