"""The shape of a domain: a rectangle, or the image of one under a mapping that may depend on μ."""

import math
from collections.abc import Callable, Sequence

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchdg._utils.autograd import no_derivatives
from torchdg.equations.mapped import JACOBIAN, metric_terms, unit_frame
from torchdg.equations.point import AXES, Field, Point, as_field, as_state, like, values_of, without_time
from torchdg.stencil import Face, PerSample

Intervals = Sequence[tuple[float, float]]
MappingFunction = Callable[[Field, Field, Point], Sequence[Field | float]]
Pair = tuple[Field, Field]

_STEP = 1e-6  # of the rectangle, for the mapping's slopes by differences
_SEEDS, _TRIES, _ITERATIONS = 24, 4, 20  # to invert it: points along an axis, how many of them to start from, and steps
_MOST_OBLONG = 8  # that grid has more points along the longer axis, by up to this factor
_VALUES_PER_PASS = 4_000_000
_SLACK = 1e-7  # of the domain: room for float32 coordinates


class Geometry:
    """A rectangle, or in 1D an interval."""

    def __init__(self, intervals: Intervals) -> None:
        self.intervals = intervals

    @property
    def lengths(self) -> list[float]:
        """The physical extent along each axis."""
        return [high - low for low, high in self.bounds]

    @property
    def depends_on_mu(self) -> bool:
        return False

    @property
    def bounds(self) -> Intervals:
        """Of the physical coordinates."""
        return self.intervals

    @property
    def line_lengths(self) -> list[float]:
        """Of the mesh's middle line along each axis."""
        return self.lengths

    def mapped(self, at: Point) -> Point:
        """From a point of the rectangle, that of the domain."""
        return at

    def on_boundary(self, at: Point, face: Face) -> Point:
        """The same for a point on one side, with what its condition may ask of the boundary."""
        return at

    def unmapped(self, at: Point, coordinates: Sequence[Field]) -> Sequence[Field]:
        """The reverse, for the μ of `at`. It is NaN for a point outside a curved domain."""
        return coordinates


class Curved(Geometry):
    """`centre` is a typical μ, at which its size is measured."""

    def __init__(self, intervals: Intervals, mapping: MappingFunction, centre: Point) -> None:
        super().__init__(intervals)
        self.mapping, self._centre = mapping, centre

    @property
    def bounds(self) -> Intervals:
        return [(float(x.nan_to_num(math.inf).min()), float(x.nan_to_num(-math.inf).max())) for x in self._outline()]

    @property
    def line_lengths(self) -> list[float]:
        grids = self._outline()
        return [float(grids.select(dim, grids.shape[dim] // 2).diff().norm(dim=0).sum()) for dim in (2, 1)]

    @property
    def depends_on_mu(self) -> bool:
        twice = Point({name: value.repeat(2) for name, value in values_of(self._centre).items()})
        return self.position(twice, self._grid(twice, torch.tensor([0.5])))[0].shape[-1] > 1

    def position(self, at: Point, reference: Sequence[Field]) -> Pair:
        """x and y, in one shape. The mapping sees the parameters alone."""
        xi, eta = torch.broadcast_tensors(*reference)
        mu = without_time(at)._with({name: value for name, value in values_of(at).items() if name not in (*AXES, "t")})
        x, y, _ = torch.broadcast_tensors(*as_state(self.mapping(xi, eta, mu), at, AXES, "the mapping"), xi)
        return x, y

    def mapped(self, at: Point) -> Point:
        return at.replace(**dict(zip(AXES, self.position(at, (at.x, at.y)), strict=True)))

    def on_boundary(self, at: Point, face: Face) -> Point:
        along_xi, along_eta = self._slopes(at, (at.x, at.y))
        placed = self.mapped(at).replace(**metric_terms(along_xi, along_eta, self.orientation(at)))
        return placed._with(values_of(placed) | unit_frame(placed, face[0]))

    def jacobian(self, at: Point, reference: Sequence[Field]) -> Field:
        """By differences. It is above zero where the mapping has its usual orientation."""
        with no_derivatives():
            along_xi, along_eta = self._slopes(at, reference)
            return metric_terms(along_xi, along_eta, self.orientation(at))[JACOBIAN]

    def orientation(self, at: Point) -> PerSample:
        """1 if the mapping keeps the sense of rotation over most of the domain, and else −1."""
        with no_derivatives():
            reference = self._grid(at, (torch.arange(5) + 0.5) / 5)
            reference = [line.view(-1, *[1] * _sample_axes(at)) for line in reference]
            (x_xi, y_xi), (x_eta, y_eta) = self._slopes(at, reference)
            return torch.where((x_xi * y_eta - x_eta * y_xi).nansum(dim=0) < 0, -1.0, 1.0).to(like(at))

    def unmapped(self, at: Point, coordinates: Sequence[Field]) -> Sequence[Field]:
        """By Newton's method, from the nearest points of a grid. Near the seam of a ring, the first may not serve."""
        target = torch.broadcast_tensors(*coordinates)
        with no_derivatives():
            starts, found = self._nearest(at, target), None
            for start in starts:
                reference = list(start)
                for _ in range(_ITERATIONS):
                    before, reference = reference, self._within(self._newton_step(at, reference, target))
                    if self._is_near(reference, before):
                        break
                stacked = torch.stack(reference).where(self._hits(at, reference, target), torch.nan)
                found = stacked if found is None else found.where(found.isfinite(), stacked)
                if found.isfinite().all():
                    break
        assert found is not None
        is_inside = found[0].isfinite()
        # Two more steps, whose derivatives in μ and in the point are those of the inverse, to third order.
        reference = list(found.where(is_inside, starts[0]))
        moved = self._newton_step(at, self._newton_step(at, reference, target), target)
        return [
            (line + (step - step.detach())).where(is_inside, torch.nan)
            for line, step in zip(reference, moved, strict=True)
        ]

    @no_derivatives()
    def _outline(self) -> Float[Tensor, "axis xi eta"]:
        """A grid on a typical domain."""
        grid = self._grid(self._centre, torch.linspace(0, 1, 33))
        return torch.stack(self.position(self._centre, grid)).view(2, 33, 33)

    def _grid(self, at: Point, *fractions: Float[Tensor, " line"]) -> list[Float[Tensor, "point 1"]]:
        """At these fractions of each axis, or of both."""
        pairs = zip(self.intervals, (fractions[0], fractions[-1]), strict=True)
        lines = [low + (high - low) * as_field(line, at) for (low, high), line in pairs]
        return [line.reshape(-1, 1) for line in torch.meshgrid(*lines, indexing="ij")]

    def _slopes(self, at: Point, reference: Sequence[Field]) -> list[Pair]:
        """By axis, of x and y. Differences that stay in the rectangle ask nothing of the mapping but its values."""
        slopes = []
        for axis, (low, high) in enumerate(self.intervals):
            step = _STEP * (high - low)
            middle = reference[axis] + (reference[axis].clamp(low + step, high - step) - reference[axis]).detach()
            below, centre, above = (
                torch.stack(self.position(at, [*reference[:axis], middle + shift, *reference[axis + 1 :]]))
                for shift in (-step, 0.0, step)
            )
            # The slope of the parabola through the three.
            x, y = (above - below) / (2 * step) + (above - 2 * centre + below) / step**2 * (reference[axis] - middle)
            slopes.append((x, y))
        return slopes

    def _newton_step(self, at: Point, reference: Sequence[Field], target: Sequence[Field]) -> list[Field]:
        (x_xi, y_xi), (x_eta, y_eta) = self._slopes(at, reference)
        dx, dy = (wanted - now for wanted, now in zip(target, self.position(at, reference), strict=True))
        jacobian = x_xi * y_eta - x_eta * y_xi
        inverse = 1 / jacobian.where(jacobian != 0, torch.inf)
        return [reference[0] + (y_eta * dx - x_eta * dy) * inverse, reference[1] + (x_xi * dy - y_xi * dx) * inverse]

    def _within(self, reference: Sequence[Field]) -> list[Field]:
        return [line.clamp(*ends) for line, ends in zip(reference, self.intervals, strict=True)]

    def _is_near(self, reference: Sequence[Field], other: Sequence[Field]) -> bool:
        columns = zip(reference, other, self.intervals, strict=True)
        return not any(((a - b).abs() > 1e-12 * (high - low)).any() for a, b, (low, high) in columns)

    def _hits(self, at: Point, reference: Sequence[Field], target: Sequence[Field]) -> Bool[Tensor, "..."]:
        (x, y), size = self.position(at, reference), 2 * max(abs(end) for ends in self.bounds for end in ends)
        return torch.hypot(x - target[0], y - target[1]) <= _SLACK * size

    def _nearest(self, at: Point, target: Sequence[Field]) -> Float[Tensor, "try axis *point sample"]:
        first, second = self.line_lengths
        ratio = min(max((first / second) ** 0.5 if first * second > 0 else 1, 1 / _MOST_OBLONG), _MOST_OBLONG)
        counts = round(_SEEDS * ratio), round(_SEEDS / ratio)
        grid = self._grid(at, *((torch.arange(count) + 0.5) / count for count in counts))
        seeds = self.position(at, [line.view(-1, *[1] * _sample_axes(at)) for line in grid])
        shape = torch.broadcast_shapes(seeds[0].shape[1:], target[0].shape)
        x, y = (seed.view(len(seed), *[1] * (len(shape) + 1 - seed.ndim), *seed.shape[1:]) for seed in seeds)
        best = None
        for part in torch.arange(len(x), device=x.device).split(max(_TRIES, _VALUES_PER_PASS // max(1, shape.numel()))):
            distances = torch.hypot(x[part] - target[0], y[part] - target[1]).nan_to_num(torch.inf)
            indices = part.view(-1, *[1] * len(shape)).expand_as(distances)
            if best is not None:
                distances, indices = torch.cat([best[0], distances]), torch.cat([best[1], indices])
            nearest, chosen = distances.topk(_TRIES, dim=0, largest=False)
            best = nearest, indices.gather(0, chosen)
        assert best is not None
        return torch.stack([line[:, 0][best[1]] for line in grid], dim=1)


def _sample_axes(at: Point) -> int:
    """How many axes its parameters have."""
    return max(1, *(value.ndim for name, value in values_of(at).items() if name not in (*AXES, "t")))
