"""The points at which the losses are evaluated."""

import math
from collections.abc import Callable
from typing import Literal, get_args

import numpy as np
import torch
from jaxtyping import Float
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from lightning_modules.checkpoints import plain
from lightning_modules.losses import TARGET, Batch, Loss, Points
from torchdg._utils.limits import MAX_SEED, check_choice, check_integer
from torchdg.dg.boundaries import SIDES
from torchdg.equations.point import AXES, Point, values_of
from torchdg.errors import InputError, NoSteadyStateError
from torchdg.priors.prior import Prior
from torchdg.problems.definition import at_anchor, boundary_fields, extents_of, geometry_of, steady_fields
from torchdg.problems.reference import ReferenceSolution
from torchdg.problems.unsteady import Unsteady

Density = Literal["chebyshev", "uniform"]

MAX_POINTS = 1_000_000
_TRAINING, _VALIDATION, _REFERENCE, _HELD_OUT = range(4)
# These values are empirical. Judge a change to one by tests/lightning_modules/test_strangers.py.
_REFERENCE_POINTS = 65_536
_REFERENCE_SAMPLES, _COMPUTED_2D_SAMPLES = 512, 64
_GROUPS = 16
_ROWS_PER_WEIGHT = {"residual": 1.0, "boundary": 0.3, "data": 2.0}
_FEWEST_POINTS, _MOST_DEFAULT_POINTS = 200, 10_000


class Collocation(LightningDataModule):
    """Fresh points at every step, drawn from (seed, step). Each rank takes its fraction of them.

    With L-BFGS, every step has the same points.

    Args:
        points: Residual points per step, over all ranks. By default each loss's points grow with the network.
        boundary_points: Points per step of the boundary loss, if that has a weight.
        data_points: Points per step of the data loss, if that has a weight.
        validation_points: Points of the fixed validation set.
        observations: A table for the data loss, with a column for each coordinate, each parameter that has a
            range, and one or more variables. Without it, the data are values of the reference steady state.
        sampling: The density of μ. Chebyshev's favours the corners of the box, where errors are largest.
        seed: Seeds the points.
        reference_samples: The μ whose reference steady states are the data: 512, or 64 if each takes a 2D solve.
        spacing: The density of positions. Chebyshev's favours the boundaries of the domain, where errors are largest.

    Raises:
        InputError: If a count is out of range, or a choice is unknown.
    """

    def __init__(
        self,
        points: int | None = None,
        boundary_points: int | None = None,
        data_points: int | None = None,
        validation_points: int = 4000,
        observations: str | None = None,
        sampling: Density = "chebyshev",
        seed: int = 0,
        reference_samples: int | None = None,
        spacing: Density = "uniform",
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        self.hparams.update(plain(self.hparams))
        counts = {"residual": points, "boundary": boundary_points, "data": data_points}
        self.chosen_counts = {
            term: check_integer(f"the {term} points", count, 1, MAX_POINTS)
            for term, count in counts.items()
            if count is not None
        }
        self.validation_points = check_integer("validation_points", validation_points, 1, MAX_POINTS)
        self.observations = observations
        self.sampling = check_choice("sampling", sampling, get_args(Density))
        self.spacing = check_choice("spacing", spacing, get_args(Density))
        self.seed = check_integer("seed", seed, 0, MAX_SEED)
        self.reference_samples = reference_samples
        if reference_samples is not None:
            check_integer("reference_samples", reference_samples, 1, _REFERENCE_POINTS)

    @torch.no_grad()
    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        loss: Loss = self.trainer.lightning_module.loss  # type: ignore[assignment]
        self.reference: ReferenceSolution = self.trainer.lightning_module.reference  # type: ignore[assignment]
        self.problem, self.terms = loss.prior.problem, list(loss.weights)
        if self.observations is not None and "data" not in self.terms:
            raise InputError("the observations would not be used: set --model.data_weight above zero")
        self.counts = {term: _default_count(term, loss.prior) for term in self.terms} | self.chosen_counts
        if min(self.counts[term] for term in self.terms) < self.trainer.world_size:
            raise InputError(f"each loss needs at least one point for each of the {self.trainer.world_size} ranks")
        self.conditions = self.reference.conditions()
        is_expensive = bool(self.conditions) and self.problem.dimension == 2
        samples = self.reference_samples or (_COMPUTED_2D_SAMPLES if is_expensive else _REFERENCE_SAMPLES)
        pool = self._pool_in_time if self.problem.prior_depends_on_time else self._reference_pool
        self.held_out = pool(_HELD_OUT, max(8, samples // 4), self.validation_points)
        if self.observations is not None:
            self.data = self._read_observations(self.observations)
        elif "data" in self.terms:
            self.data = pool(_REFERENCE, samples, max(_REFERENCE_POINTS, 16 * self.counts["data"]))

    def train_dataloader(self) -> DataLoader[Batch]:
        trainer = self.trainer
        assert trainer is not None

        def draw() -> Batch:
            # The history of L-BFGS holds for one loss only.
            is_fixed = any(isinstance(optimizer, torch.optim.LBFGS) for optimizer in trainer.optimizers)
            batch = self._draw(self._generator(_TRAINING, 0 if is_fixed else trainer.global_step), self.counts)
            fraction = slice(trainer.global_rank, None, trainer.world_size)
            return {term: {name: value[fraction] for name, value in points.items()} for term, points in batch.items()}

        return _single_batch(draw)

    def val_dataloader(self) -> DataLoader[Batch]:
        batch = self._draw(self._generator(_VALIDATION), dict.fromkeys(self.terms, self.validation_points))
        if "data" in batch and self.observations is None:
            batch["data"] = self.held_out
        return _single_batch(lambda: batch | {"reference": self.held_out})

    def _generator(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])

    def _draw(self, generator: np.random.Generator, counts: dict[str, int]) -> Batch:
        batch = {}
        for term in self.terms:
            if term == "data":
                size = len(self.data["x"])
                rows = torch.from_numpy(generator.choice(size, counts[term], replace=counts[term] > size))
                batch[term] = {name: value[rows] for name, value in self.data.items()}
            elif term == "boundary" and self.conditions:
                batch |= self._on_boundaries(generator, counts[term])
            else:
                points = self._anywhere(generator, counts[term])
                batch[term] = self._on_boundary(points, generator) if term == "boundary" else self._mapped(points)
        return batch

    def _anywhere(self, generator: np.random.Generator, count: int) -> Points:
        """In the problem's `domain`, before any mapping."""
        return self._parameters(generator, count) | self._coordinates(generator, (count,))

    def _mapped(self, points: Points) -> Points:
        return values_of(geometry_of(self.problem).mapped(Point(points)))

    def _on_boundaries(self, generator: np.random.Generator, count: int) -> Batch:
        assert self.trainer is not None
        batch, sides = {}, list(SIDES.items())[: 2 * self.problem.dimension]
        for name, (axis, side) in sides:
            points = batch[f"boundary/{name}"] = self._anywhere(
                generator, max(count // len(sides), self.trainer.world_size)
            )
            points[AXES[axis]].fill_(self.problem.intervals[axis][side])
        if isinstance(self.reference, Unsteady):
            points = self._mapped(self._anywhere(generator, max(count // 2, self.trainer.world_size)))
            points["t"].zero_()
            batch["boundary/start"] = self._with_targets(points, self.reference.initial_values(Point(points)))
        return batch

    def _parameters(self, generator: np.random.Generator, count: int) -> Points:
        box = self.problem.parameters
        fractions = _fractions(generator, (count, len(box)), self.sampling)
        mu = box.with_likely_fields(box.from_unit(fractions), generator)
        return dict(zip(box.names, mu.T.contiguous(), strict=True))

    def _coordinates(self, generator: np.random.Generator, shape: tuple[int, ...]) -> Points:
        intervals = extents_of(self.problem).items()
        return {
            name: low + (high - low) * _fractions(generator, shape, self.spacing) for name, (low, high) in intervals
        }

    def _on_boundary(self, points: Points, generator: np.random.Generator) -> Points:
        if self.problem.dimension == 1:
            points["x"] = at_anchor(self.problem, Point(points)).x.expand_as(points["x"])
            return self._with_targets(points, boundary_fields(self.problem, Point(points)))
        side = torch.from_numpy(generator.integers(4, size=len(points["x"])))
        for index, end in enumerate(end for interval in self.problem.intervals for end in interval):
            points[AXES[index // 2]] = torch.where(side == index, end, points[AXES[index // 2]])
        points = self._mapped(points)
        return self._with_targets(points, steady_fields(self.problem, Point(points)))

    def _reference_pool(self, stream: int, samples: int, count: int) -> Points:
        """Values of the reference steady state. Many points share each μ, since it may need integrating."""
        generator, per_sample = self._generator(stream), math.ceil(count / samples)
        points = self._parameters(generator, samples)
        at = Point(points)
        for (row,) in (~self.problem.has_steady_state(at)).nonzero()[:1].tolist():
            sample = {name: value[row : row + 1] for name, value in points.items()}
            described = self.problem.parameters.describe([float(value) for value in sample.values()])
            reason = self.problem.why_no_steady_state(Point(sample))
            raise NoSteadyStateError(f"part of the box has no one steady state to learn, as at {described}: {reason}")
        at = geometry_of(self.problem).mapped(at.replace(**self._coordinates(generator, (per_sample, samples))))
        points = self._with_targets(values_of(at), steady_fields(self.problem, at))
        return {name: value.expand(per_sample, samples).flatten() for name, value in points.items()}

    def _pool_in_time(self, stream: int, samples: int, count: int) -> Points:
        """Values of the reference solution. It may need a solve, so each group of μ shares its places and times."""
        generator, groups, size = self._generator(stream), [], math.ceil(samples / _GROUPS)
        side = math.ceil(2 * math.sqrt(count / samples))
        for _ in range(min(_GROUPS, samples)):
            points = self._mapped(self._parameters(generator, size) | self._coordinates(generator, (side, 1)))
            points["t"] = points["t"][:, None]
            u = self.reference.values(Point(points))
            for (row,) in (~torch.stack(u).isfinite().flatten(0, 2).all(dim=0)).nonzero()[:1].tolist():
                described = self.problem.parameters.describe(
                    [float(points[n][row]) for n in self.problem.parameters.names]
                )
                raise InputError(f"part of the box has no finite solution to learn, as at {described}")
            points = {name: value.expand_as(u[0]).flatten() for name, value in points.items()}
            groups.append(self._with_targets(points, tuple(value.flatten() for value in u)))
        rows = torch.from_numpy(generator.permutation(sum(len(group["x"]) for group in groups))[:count])
        return {name: torch.cat([group[name] for group in groups])[rows] for name in groups[0]}

    def _read_observations(self, path: str) -> Points:
        from torchdg.readers.inputs import read_observations

        at, values = read_observations(path, self.problem)
        variables = self.problem.equation.variables
        return at | {TARGET + name: values[name] for name in variables if name in values}

    def _with_targets(self, points: Points, state: tuple[Float[Tensor, "*#point"], ...]) -> Points:
        variables = self.problem.equation.variables
        targets = {TARGET + name: value.expand_as(points["x"]) for name, value in zip(variables, state, strict=True)}
        return points | targets


def _fractions(generator: np.random.Generator, shape: tuple[int, ...], density: str) -> Float[Tensor, "*shape"]:
    uniform = torch.from_numpy(generator.random(shape))
    return (1 - torch.cos(math.pi * uniform)) / 2 if density == "chebyshev" else uniform


def _default_count(term: str, prior: Prior) -> int:
    """A point gives a row for each output that has something to learn, and in a residual one for each axis at least."""
    rows = max(int(prior.network.output_radius.count_nonzero()), prior.problem.dimension if term == "residual" else 1)
    count = math.ceil(_ROWS_PER_WEIGHT[term] * sum(weight.numel() for weight in prior.trainable.values()) / rows)
    return min(max(count, _FEWEST_POINTS), _MOST_DEFAULT_POINTS)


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
