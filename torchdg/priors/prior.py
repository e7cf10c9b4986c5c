"""The prior: a small network inside the problem's ansatz, scaled so that its units do not matter."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, get_args

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

import torchdg
from torchdg._utils.files import PathLike
from torchdg._utils.limits import check_choice, check_integer
from torchdg.equations.base import with_fields
from torchdg.equations.calculus import Pointwise, pointwise_jacobian
from torchdg.equations.point import AXES, Field, Point, State, as_field, as_state, expand
from torchdg.errors import InputError
from torchdg.priors.field_inputs import MANY, FieldInputs, parameters_of_fields
from torchdg.priors.network import ActivationName, Columns, Network, OwnNetwork, Perceptron
from torchdg.problems.base import Problem, reference_of
from torchdg.problems.definition import boundary_fields, distance_from_anchor, geometry_of, has_own, on_grid
from torchdg.problems.parameters import ParameterBox
from torchdg.problems.reference import ReferenceSolution, Scales, survey_points

InputsName = Literal["parameters", "fields"]

_CONSTANT = 1e-10  # of a variable's size
_FINE_AS_IT_IS = (1e-2, 1e2)  # the size of the outputs that an ansatz asks for


class Prior(nn.Module):
    """A physics-informed network's approximation of a problem's steady states, or of its solutions in time.

    `prior(at)` returns one tensor [*point, sample] per variable. `lightning_modules.PINN` trains it, after Raissi,
    Perdikaris and Karniadakis (2019), doi:10.1016/j.jcp.2018.10.045.

    Args:
        problem: A problem, or a name that `get_problem` takes. It gives the network's inputs, and its ansatz.
        hidden: The widths of the built-in network's layers.
        hard_constraint: Whether the outputs pass through the problem's ansatz. If not, they are the variables, and
            only a boundary loss fixes the boundary value.
        seed: Seeds the built-in network's initial weights.
        activation: That of the built-in network: `tanh`, `sin`, `silu`, `gelu` or `softplus`.
        network: A module in its place, from [..., inputs] to [..., outputs]. It is converted to float64 in place.
            Its inputs are scaled to [−1, 1], and its outputs should be of the order of one.
        inputs: `parameters` for the problem's `network_inputs`. Or in 1D `fields`: the equation's fields and their
            running integrals, in place of the parameters that act only through them. That is the default where
            there are 8 or more of those, and neither a `network` nor `network_inputs` of your own.

    Attributes:
        box: The box of μ that it is trained on.
        final_time: The time up to which it is trained, or None for a steady prior.

    Raises:
        InputError: If a width is out of range, there would be over 10 million weights, or the `network` has
            the wrong shape or mixes its points.
    """

    problem: Problem
    network: Network
    hidden: tuple[int, ...] | None
    activation: str | None

    def __init__(
        self,
        problem: Problem | PathLike,
        hidden: Sequence[int] = (16, 16, 16),
        *,
        hard_constraint: bool = True,
        seed: int = 0,
        activation: ActivationName = "tanh",
        network: nn.Module | None = None,
        inputs: InputsName | None = None,
    ) -> None:
        super().__init__()
        # The catalogue stands above this layer. Its export is lazy, so only a name loads it.
        problem = problem if isinstance(problem, Problem) else torchdg.get_problem(problem)
        vars(self)["problem"] = problem  # if it is a module, its weights are no part of the prior
        widths = tuple(check_integer("a hidden layer's width", width, 1, 4096) for width in hidden)
        self.hidden, self.activation = (widths, activation) if network is None else (None, None)
        self.hard_constraint = hard_constraint
        self.box: ParameterBox = problem.parameters
        self.final_time = float(problem.final_time) if problem.prior_depends_on_time else None
        if has_own(problem, "potentials") and not has_own(problem, "ansatz"):
            raise InputError(f"{problem.name} has potentials, so it needs an ansatz that makes the variables of them")

        self._field_inputs = _field_inputs(problem, inputs, has_own_network=network is not None)

        at = survey_points(problem)
        seen = torch.stack(torch.broadcast_tensors(*self.network_inputs(at))).flatten(1).detach()
        outputs = problem.network_outputs if hard_constraint else len(problem.equation.variables)
        self.network = (
            Perceptron([len(seen), *widths, outputs], activation, seed)
            if network is None
            else OwnNetwork(network, len(seen), outputs)
        )

        low, high = seen.nan_to_num(math.inf).amin(dim=1), seen.nan_to_num(-math.inf).amax(dim=1)
        self.network.input_centre = (high + low) / 2
        self.network.input_radius = torch.where(high > low, (high - low) / 2, 1.0)
        if self.gives_variables:
            # A rough first scaling, which needs no reference. Training refines it.
            reference, coarse = reference_of(problem), at if problem.prior_depends_on_time else on_grid(problem, at, 9)
            u = boundary_fields(problem, at) if reference.is_anchored else reference.typical(coarse)
            self.network.output_radius = seen.new_tensor(
                [float(v.detach().nan_to_num(0, 0, 0).abs().max()) or 1 for v in u]
            )
            if not self.is_anchored:
                self.network.output_centre = seen.new_tensor([float(value.detach().nanmean()) for value in u])

    @property
    def trainable(self) -> dict[str, Tensor]:
        """The weights that are not frozen, by name."""
        return {name: weight for name, weight in self.named_parameters() if weight.requires_grad}

    @property
    def inputs(self) -> InputsName:
        """Which inputs its network has."""
        return "parameters" if self._field_inputs is None else "fields"

    @property
    def gives_variables(self) -> bool:
        """Whether each output stands for one variable, as it does unless the problem has its own ansatz."""
        return not (self.hard_constraint and has_own(self.problem, "ansatz"))

    @property
    def is_anchored(self) -> bool:
        """Whether the default ansatz builds in a boundary value."""
        return self.hard_constraint and self.gives_variables and reference_of(self.problem).is_anchored

    @property
    def has_potentials(self) -> bool:
        """Whether the variables depend on the derivatives of the network's outputs."""
        return self.hard_constraint and has_own(self.problem, "potentials")

    def distance(self, at: Point) -> Field:
        """The default ansatz's factor on the outputs. A network on fields would have to learn to divide by it."""
        return distance_from_anchor(self.problem, at) if self._field_inputs is None else torch.ones_like(at.x)

    def forward(self, at: Point) -> State:
        return self.from_outputs(self.outputs_of(self.network), at)

    def network_inputs(self, at: Point) -> State:
        return self.problem.network_inputs(at) if self._field_inputs is None else self._field_inputs(at)

    def outputs_of(self, network: Callable[[Columns], Columns]) -> Pointwise:
        """The outputs as a function of the point, for the prior's network or for one with other weights."""

        def outputs(at: Point) -> State:
            inputs = torch.stack(torch.broadcast_tensors(*self.network_inputs(at)))
            return tuple(network(inputs.reshape(len(inputs), -1)).reshape(-1, *inputs.shape[1:]))

        return outputs

    def from_outputs(self, outputs: Pointwise, at: Point) -> State:
        problem = self.problem
        if not self.gives_variables:
            return as_state(
                problem.ansatz(*with_potentials(problem, outputs, at)), at, problem.equation.variables, "the ansatz"
            )
        pairs = list(zip(outputs(at), self.network.is_logarithm.tolist(), strict=True))
        if not self.is_anchored:
            return tuple(output.exp() if is_logarithm else output for output, is_logarithm in pairs)
        distance = self.distance(at)
        return tuple(
            value * (distance * output).exp() if is_logarithm else value + distance * output
            for value, (output, is_logarithm) in zip(boundary_fields(problem, at), pairs, strict=True)
        )


def _field_inputs(problem: Problem, asked: InputsName | None, *, has_own_network: bool) -> FieldInputs | None:
    if asked is not None and check_choice("inputs", asked, get_args(InputsName)) == "parameters":
        return None
    is_possible = problem.dimension == 1 and not (problem.prior_depends_on_time or has_own(problem, "network_inputs"))
    replaced = parameters_of_fields(problem) if is_possible and (asked or not has_own_network) else []
    inputs = FieldInputs(problem, replaced) if len(replaced) >= (1 if asked else MANY) else None
    if inputs and inputs.fields:
        return inputs
    if asked:
        raise InputError(
            "the inputs `fields` need a steady 1D problem with no network_inputs of its own, and parameters that act "
            "only through its equation's fields"
        )
    return None


def with_potentials(problem: Problem, outputs: Pointwise, at: Point) -> tuple[State, Point]:
    """The arguments of the problem's ansatz: the outputs, and a point that has each potential and its derivatives."""
    if not has_own(problem, "potentials"):
        return outputs(at), at
    axes = AXES[: problem.dimension]

    def potentials(*coordinates: Field) -> tuple[dict[str, Field], State]:
        moved = at.replace(**dict(zip(axes, coordinates, strict=True)))
        found = problem.potentials(values := outputs(moved), moved)
        if not isinstance(found, dict):
            raise InputError(f"potentials must return a dict of fields by name, not a {type(found).__name__}")
        return dict(zip(found, expand([as_field(value, at) for value in found.values()], moved), strict=True)), values

    # Each sample has its own copy of the coordinates, so that one backward pass gives every derivative.
    found, pull_back, *values = torch.func.vjp(potentials, *expand([at[axis] for axis in axes], at), has_aux=True)
    slopes: dict[str, Field] = {}
    for name in found:
        seeds = {other: torch.full_like(value, other == name) for other, value in found.items()}
        slopes |= {f"{name}_{axis}": slope for axis, slope in zip(axes, pull_back(seeds), strict=True)}
    return values[0], at.replace(**found, **slopes)


def rising_outputs(problem: Problem, outputs: State) -> Pointwise:
    """Outputs on which to try an ansatz. For potentials they rise across the domain: a constant may have no effect."""
    if not has_own(problem, "potentials"):
        return lambda at: outputs
    ranges = list(zip(AXES, geometry_of(problem).bounds, strict=False))
    return lambda at: tuple(out * sum((at[axis] - a) / (b - a) for axis, (a, b) in ranges) for out in outputs)


@torch.no_grad()
def scale_outputs(prior: Prior, reference: ReferenceSolution, scales: Scales) -> None:
    """An output that has nothing to learn gets the radius zero, so that its variable is exact."""
    at = survey_points(prior.problem)
    u = reference.values(at)
    is_valid = torch.stack(u).isfinite().flatten(0, 1).all(dim=0)
    if is_valid.any():
        (_scale_variables if prior.gives_variables else _scale_for_ansatz)(prior, scales, u, at, is_valid)


@torch.no_grad()
def free_constant_outputs(prior: Prior, scales: Scales, which: Bool[Tensor, " output"]) -> None:
    """Let these outputs learn, if they could not. The prior's values stay as they are."""
    network = prior.network
    if prior.gives_variables:
        is_freed = which.to(network.output_radius.device) & (network.output_radius == 0)
        sizes = torch.where(network.is_logarithm, 1.0, network.output_radius.new_tensor(scales.size))
        network.output_radius[is_freed] = sizes[is_freed]
        network.zero_outputs(is_freed)


def _scale_variables(prior: Prior, scales: Scales, u: State, at: Point, is_valid: Bool[Tensor, " sample"]) -> None:
    problem, network = prior.problem, prior.network
    positives = expand([as_field(v, at) for v in problem.equation.positive(u, with_fields(problem.equation, at))], at)
    values = torch.stack(u)[..., is_valid]
    is_declared = [any(torch.equal(quantity[:, is_valid], value) for quantity in positives) for value in values]
    network.is_logarithm = is_logarithm = torch.tensor(is_declared) & (values > 0).flatten(1).all(dim=1)

    def learnt(values: Float[Tensor, "variable point sample"]) -> Float[Tensor, "variable point sample"]:
        return torch.where(is_logarithm[:, None, None], values.log(), values)

    if prior.is_anchored:
        start = torch.stack(expand(boundary_fields(problem, at), at))[..., is_valid]
        changes = (learnt(values) - learnt(start)) / prior.distance(at).clamp(min=0.5)
    else:
        # The mean of admissible states is admissible, so training starts from one.
        centre = learnt(values.mean(dim=(1, 2), keepdim=True))
        network.output_centre, changes = centre.flatten(), learnt(values) - centre
    radius, sizes = changes.abs().flatten(1).amax(dim=1), values.new_tensor(scales.size)
    network.output_radius = torch.where(radius > _CONSTANT * torch.where(is_logarithm, 1.0, sizes), radius, 0.0)


def _scale_for_ansatz(prior: Prior, scales: Scales, u: State, at: Point, is_valid: Bool[Tensor, " sample"]) -> None:
    """How large each output would have to be, to take the ansatz from its own guess to the steady state."""
    zeros, sizes = (torch.zeros_like(u[0]),) * prior.problem.network_outputs, u[0].new_tensor(scales.size)

    def state(outputs: State) -> State:
        x = at.x.expand_as(outputs[0]) if prior.has_potentials else at.x  # the Jacobian's copies each have their own
        return prior.from_outputs(rising_outputs(prior.problem, outputs), at.replace(x=x))

    gap = (torch.stack(u, dim=-1) - torch.stack(expand(state(zeros), at), dim=-1)) / sizes
    effect = pointwise_jacobian(state, zeros, at, len(u)) / sizes[:, None]
    strength, overlap = effect.square().sum(dim=-2)[:, is_valid], (effect * gap[..., None]).sum(dim=-2)[:, is_valid]
    radius = ((overlap.square() / strength).nansum(dim=(0, 1)) / strength.nansum(dim=(0, 1))).sqrt()
    is_odd = ((radius < _FINE_AS_IT_IS[0]) | (radius > _FINE_AS_IT_IS[1])) & (radius > 0) & radius.isfinite()
    prior.network.output_radius = torch.where(is_odd, radius, 1.0)
