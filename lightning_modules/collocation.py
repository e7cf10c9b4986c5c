"""The points at which the losses are evaluated."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np
import torch
from jaxtyping import Float
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from lightning_modules.losses import TARGET, Batch, Points
from torchdg.equations.point import AXES, Point
from torchdg.errors import InputError, NoSteadyStateError
from torchdg.limits import MAX_SEED, check_choice, check_integer
from torchdg.problems.base import Problem
from torchdg.problems.definition import at_anchor, boundary_fields, steady_fields

MAX_POINTS = 1_000_000
_TRAINING, _VALIDATION, _REFERENCE = range(3)
_REFERENCE_POOL = (256, 64)  # samples of μ, and points for each


class Collocation(LightningDataModule):
    """Fresh points at every step, drawn from (seed, step). Each rank takes its share of them.

    Args:
        points: Residual points per step, over all ranks.
        boundary_points: Points per step of the boundary loss, if that has a weight.
        data_points: Points per step of the data loss, if that has a weight.
        validation_points: Points of the fixed validation set.
        observations: A table for the data loss, with a column for each coordinate, each parameter that has a
            range, and one or more variables. Without it, the data are values of the reference steady state.
        sampling: The density of μ. Chebyshev's favours the corners of the box, where errors are largest.
        seed: Seeds the points.
    """

    def __init__(
        self,
        points: int = 2000,
        boundary_points: int = 200,
        data_points: int = 500,
        validation_points: int = 4000,
        observations: str | None = None,
        sampling: Literal["chebyshev", "uniform"] = "chebyshev",
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        counts = {"residual": points, "boundary": boundary_points, "data": data_points}
        self.counts = {term: check_integer(f"the {term} points", n, 1, MAX_POINTS) for term, n in counts.items()}
        self.validation_points = check_integer("validation_points", validation_points, 1, MAX_POINTS)
        self.observations = observations
        self.sampling = check_choice("sampling", sampling, ("chebyshev", "uniform"))
        self.seed = check_integer("seed", seed, 0, MAX_SEED)

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        module = self.trainer.lightning_module
        self.problem: Problem = module.get_submodule("prior").problem  # type: ignore[assignment]
        self.terms: list[str] = list(module.loss.weights)  # type: ignore[union-attr, arg-type]
        if self.observations is not None and "data" not in self.terms:
            raise InputError("the observations would not be used: set --model.data_weight above zero")
        if min(self.counts[term] for term in self.terms) < self.trainer.world_size:
            raise InputError(f"each loss needs at least one point for each of the {self.trainer.world_size} ranks")
        self.reference = self._reference_pool()
        self.data = self.reference if self.observations is None else self._read_observations(self.observations)

    def train_dataloader(self) -> DataLoader[Batch]:
        trainer = self.trainer
        assert trainer is not None

        def draw() -> Batch:
            batch = self._draw(self._generator(_TRAINING, trainer.global_step), self.counts)
            share = slice(trainer.global_rank, None, trainer.world_size)
            return {term: {name: value[share] for name, value in points.items()} for term, points in batch.items()}

        return _single_batch(draw)

    def val_dataloader(self) -> DataLoader[Batch]:
        batch = self._draw(self._generator(_VALIDATION), dict.fromkeys(self.counts, self.validation_points))
        return _single_batch(lambda: batch | {"reference": self.reference})

    def _generator(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])

    def _draw(self, generator: np.random.Generator, counts: dict[str, int]) -> Batch:
        batch = {}
        for term in self.terms:
            if term == "data":
                size = len(self.data["x"])
                rows = torch.from_numpy(generator.choice(size, counts[term], replace=counts[term] > size))
                batch[term] = {name: value[rows] for name, value in self.data.items()}
                continue
            points = self._parameters(generator, counts[term]) | self._coordinates(generator, (counts[term],))
            batch[term] = self._on_boundary(points, generator) if term == "boundary" else points
        return batch

    def _parameters(self, generator: np.random.Generator, count: int) -> Points:
        box = self.problem.parameters
        fractions = torch.from_numpy(generator.random((count, len(box))))
        if self.sampling == "chebyshev":
            fractions = (1 - torch.cos(math.pi * fractions)) / 2
        return dict(zip(box.names, box.from_unit(fractions).T.contiguous(), strict=True))

    def _coordinates(self, generator: np.random.Generator, shape: tuple[int, ...]) -> Points:
        intervals = zip(AXES, self.problem.intervals, strict=False)
        return {name: torch.from_numpy(generator.uniform(low, high, shape)) for name, (low, high) in intervals}

    def _on_boundary(self, points: Points, generator: np.random.Generator) -> Points:
        if self.problem.dimension == 1:
            points["x"] = at_anchor(self.problem, Point(points)).x.expand_as(points["x"])
            return self._with_targets(points, boundary_fields(self.problem, Point(points)))
        side = torch.from_numpy(generator.integers(4, size=len(points["x"])))
        for index, end in enumerate(end for interval in self.problem.intervals for end in interval):
            points[AXES[index // 2]] = torch.where(side == index, end, points[AXES[index // 2]])
        return self._with_targets(points, steady_fields(self.problem, Point(points)))

    def _reference_pool(self) -> Points:
        """Values of the reference steady state. Many points share each μ, since it may need integrating."""
        generator = self._generator(_REFERENCE)
        samples, per_sample = _REFERENCE_POOL
        points = self._parameters(generator, samples)
        at = Point(points)
        for (row,) in (~self.problem.has_steady_state(at)).nonzero()[:1].tolist():
            sample = {name: value[row : row + 1] for name, value in points.items()}
            described = self.problem.parameters.describe([float(value) for value in sample.values()])
            reason = self.problem.why_no_steady_state(Point(sample))
            raise NoSteadyStateError(f"part of the box has no steady state to learn, as at {described}: {reason}")
        coordinates = self._coordinates(generator, (per_sample, samples))
        points = self._with_targets(points | coordinates, steady_fields(self.problem, at.replace(**coordinates)))
        return {name: value.expand(per_sample, samples).flatten() for name, value in points.items()}

    def _read_observations(self, path: str) -> Points:
        from torchdg.readers.inputs import read_observations

        at, values = read_observations(path, self.problem)
        variables = self.problem.equation.variables
        return at | {TARGET + name: values[name] for name in variables if name in values}

    def _with_targets(self, points: Points, state: tuple[Float[Tensor, "*#point"], ...]) -> Points:
        variables = self.problem.equation.variables
        targets = {TARGET + name: value.expand_as(points["x"]) for name, value in zip(variables, state, strict=True)}
        return points | targets


class _OneItem(Dataset[Batch]):
    def __init__(self, draw: Callable[[], Batch]) -> None:
        self.draw = draw

    def __len__(self) -> int:
        return 1

    def __getitem__(self, index: int) -> Batch:
        return self.draw()


def _single_batch(draw: Callable[[], Batch]) -> DataLoader[Batch]:
    """An epoch is one step, so every checkpoint falls between epochs, where resuming is exact."""
    return DataLoader(_OneItem(draw), batch_size=None)
