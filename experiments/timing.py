"""Timing on a machine whose speed drifts."""

from collections.abc import Callable, Sequence
from time import perf_counter

import torch


def seconds(job: Callable[[], object]) -> float:
    start = perf_counter()
    job()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return perf_counter() - start


def best_times(jobs: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    """Each job's shortest time. The jobs take turns, so that a slow spell falls on all of them."""
    return [min(times) for times in zip(*([seconds(job) for job in jobs] for _ in range(rounds)), strict=True)]
