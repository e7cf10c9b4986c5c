"""Boundary conditions. Each gives the ghost state outside the domain, which the numerical flux then meets."""

from collections.abc import Mapping, Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.equations.base import Equation, Gradient, is_viscous, local_flux
from torchdg.equations.calculus import pointwise_jacobian
from torchdg.equations.mapped import direction
from torchdg.equations.point import (
    AXES,
    Field,
    Point,
    State,
    StateFunction,
    as_field,
    as_state,
    expand,
    shaped_like,
    trace_time,
    without_time,
)
from torchdg.errors import InputError, unknown_name
from torchdg.stencil import Face

SIDES = {"left": (0, 0), "right": (0, 1), "bottom": (1, 0), "top": (1, 1)}

_CROSSING = 1e-3  # the Mach number from which a flow crosses a boundary; empirical


class Boundary:
    """The base class of boundary conditions. A subclass writes `ghost_state`, and `data` if it prescribes values.

    Its methods are pointwise, as an equation's are. Each field is [node, *face, sample].
    """

    def __init_subclass__(cls) -> None:
        """A method `outside(equation, inside, data, at, axis)` serves as `ghost_state`."""
        if "outside" in vars(cls) and "ghost_state" not in vars(cls):
            cls.ghost_state = lambda self, *given: self.outside(*given[:-1], given[-1][0])  # type: ignore[method-assign]

    def check(self, equation: Equation) -> None:
        """Raise an `InputError` for an equation that the condition does not fit."""

    def data(self, at: Point, steady_state: StateFunction) -> Sequence[Field | float]:
        """The prescribed values. If this reads `at.t`, it is called at every Runge–Kutta stage, and otherwise once.

        Args:
            at: The points of the boundary, with the time.
            steady_state: The problem's steady state, as a function of a point.

        Returns:
            Any number of fields or numbers.
        """
        return ()

    def fields(self, equation: Equation, data: State, at: Point, face: Face) -> dict[str, Field]:
        """Returns further fields, computed once from the data at time zero. `ghost_state` finds them in `at`."""
        return {}

    def ghost_state(self, equation: Equation, inside: State, data: State, at: Point, face: Face) -> State:
        """The state outside the domain.

        Args:
            equation: The balance law.
            inside: The trace of the solution on the boundary, with one field per variable.
            data: What `data` returned.
            at: The points of the boundary. They have no time.
            face: The axis across the boundary, and 0 for its lower end or 1 for its upper end.

        Returns:
            One field or number per variable.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method ghost_state")

    def well_posed(self) -> "Boundary":
        """Returns the form that sets each wave that enters and none that leaves, as a smooth steady state needs."""
        return self

    def viscous_state(self, equation: Equation, inside: State, data: State, at: Point, face: Face) -> State:
        """Returns the state on the boundary itself, for a viscous flux. By default it is halfway to the ghost state."""
        ghost = checked_ghost(self, equation, inside, data, at, face)
        return tuple((u + outside) / 2 for u, outside in zip(inside, ghost, strict=True))

    def viscous_flux(
        self, equation: Equation, u: State, gradient: Gradient, data: State, at: Point, face: Face
    ) -> Sequence[Field | float]:
        """The viscous flux through the boundary, along the axis `face[0]`. A viscous equation needs this method.

        Args:
            equation: The balance law.
            u: What `viscous_state` returned.
            gradient: By axis, each variable's slope. That along `face[0]` is across the boundary, on any mesh.
            data: What `data` returned.
            at: The points of the boundary.
            face: As for `ghost_state`.

        Returns:
            One field or number per variable. Where the condition sets a value, it is the equation's own flux.
        """
        raise NotImplementedError

    def normal(self, at: Point, face: Face) -> tuple[Field | float, ...]:
        """Returns the components of the outward unit normal. On a curved mesh, `face` alone does not give it."""
        return tuple(part if face[1] else -part for part in direction(at, face[0]))


class Dirichlet(Boundary):
    """The ghost state is given.

    Args:
        value: A function of `at`, which may read `at.t`, with one result per variable. It may be that result itself.
            By default the steady state.
    """

    def __init__(self, value: StateFunction | Sequence[Field | float] | Field | float | None = None) -> None:
        self.value: StateFunction | None = value if value is None or callable(value) else lambda at: value

    def data(self, at: Point, steady_state: StateFunction) -> Sequence[Field | float]:
        return self.value(at) if self.value else steady_state(without_time(at))

    def ghost_state(self, equation: Equation, inside: State, data: State, at: Point, face: Face) -> State:
        return data

    def viscous_state(self, equation: Equation, inside: State, data: State, at: Point, face: Face) -> State:
        return data

    def viscous_flux(
        self, equation: Equation, u: State, gradient: Gradient, data: State, at: Point, face: Face
    ) -> Sequence[Field | float]:
        return equation.viscous_flux(u, gradient, at, face[0])

    def well_posed(self) -> Boundary:
        return self if self.value is None else IncomingPart(self.value)


class IncomingPart(Dirichlet):
    """Only the waves that enter come from the value. Else those that leave would make a boundary layer.

    They are the value's own waves, but for two cases that the flow decides. One that stands still in the value, as in
    a reservoir at rest, enters if the flow does. And none enters a supersonic outflow, unless as a shock.
    They are found at time zero. If more of the value's waves enter later, the whole value is taken.
    """

    def fields(self, equation: Equation, data: State, at: Point, face: Face) -> dict[str, Field]:
        entering = incoming_projector(equation, data, at, face)
        not_leaving = torch.eye(len(data)).to(entering) - incoming_projector(equation, data, at, (face[0], 1 - face[1]))
        pairs = [(i, j) for i in range(len(data)) for j in range(len(data))]
        return {
            "first_entering": _entering(equation, data, at, face, -_STANDING),
            **{f"incoming_{i}_{j}": entering[..., i, j] for i, j in pairs},
            **{f"standing_{i}_{j}": (not_leaving - entering)[..., i, j] for i, j in pairs},
        }

    def ghost_state(self, equation: Equation, inside: State, data: State, at: Point, face: Face) -> State:
        slowest, fastest = _outward_speeds(equation, inside, at, face)
        flows_in = slowest + fastest < -_CROSSING * (fastest - slowest)
        jumps = list(enumerate(value - u for value, u in zip(data, inside, strict=True)))
        ghost = tuple(
            u + sum((at[f"incoming_{i}_{j}"] + flows_in * at[f"standing_{i}_{j}"]) * jump for j, jump in jumps)
            for i, u in enumerate(inside)
        )
        # Far from the value, its linear waves may give no admissible state at all.
        is_whole = _outward_speeds(equation, ghost, at, face)[0].isnan() | (
            _entering(equation, data, at, face, _CROSSING) > at.first_entering
        )
        ghost = tuple(torch.where(is_whole, whole, part) for whole, part in zip(data, ghost, strict=True))
        front = slowest + _outward_speeds(equation, ghost, at, face)[0]  # twice the speed of a shock between the two
        is_supersonic_outflow = (slowest > 0) & ~(front < 0)
        return tuple(torch.where(is_supersonic_outflow, u, value) for u, value in zip(inside, ghost, strict=True))


def _outward_speeds(equation: Equation, u: State, at: Point, face: Face) -> tuple[Field, Field]:
    first, second = (speed * (2 * face[1] - 1) for speed in shaped_like(u, equation.wave_speeds(u, at, face[0])))
    return torch.minimum(first, second), torch.maximum(first, second)


def _entering(equation: Equation, u: State, at: Point, face: Face, least_mach: float) -> Field:
    """How many enter, of the slowest wave, the fastest, and any that the flow carries at over this Mach number."""
    slowest, fastest = _outward_speeds(equation, u, at, face)
    flows_in = (slowest + fastest < -least_mach * (fastest - slowest)).to(slowest.dtype)
    return (slowest < 0).to(slowest.dtype) + (fastest < 0).to(slowest.dtype) + flows_in * float(len(u) > 2)


class ZeroGradient(Boundary):
    """A non-reflecting boundary: waves leave through it, and none come in. A viscous flux sees no slope across it."""

    def ghost_state(self, equation: Equation, inside: State, data: State, at: Point, face: Face) -> State:
        return inside

    def viscous_flux(
        self, equation: Equation, u: State, gradient: Gradient, data: State, at: Point, face: Face
    ) -> Sequence[Field | float]:
        level = [tuple(map(torch.zeros_like, u)) if axis == face[0] else slopes for axis, slopes in enumerate(gradient)]
        return equation.viscous_flux(u, level, at, face[0])


class Extrapolation(ZeroGradient):
    """No condition at all: the fluxes are those inside. It serves to find a state's own rate of change."""

    viscous_flux = Dirichlet.viscous_flux


class Neumann(Boundary):
    """A boundary through which the viscous flux is given. Any other flux is that of the state inside.

    Args:
        value: What enters the domain for each unit of area and time, Fᵥ·n: a function of `at`, which may read `at.t`,
            with one result per variable. It may be that result itself. By default nothing does.

    Raises:
        InputError: When a solver is built, if the equation has no viscous flux.
    """

    def __init__(self, value: StateFunction | Sequence[Field | float] | Field | float | None = None) -> None:
        self.value: StateFunction | None = value if value is None or callable(value) else lambda at: value

    def check(self, equation: Equation) -> None:
        if not is_viscous(equation):
            raise InputError(f"a Neumann boundary gives a viscous flux, and {type(equation).__name__} has none")

    def data(self, at: Point, steady_state: StateFunction) -> Sequence[Field | float]:
        values = self.value(at) if self.value else ()
        return values if isinstance(values, Sequence) else (values,)

    def ghost_state(self, equation: Equation, inside: State, data: State, at: Point, face: Face) -> State:
        return inside

    def viscous_flux(
        self, equation: Equation, u: State, gradient: Gradient, data: State, at: Point, face: Face
    ) -> Sequence[Field | float]:
        given = as_state(data, at, equation.variables, "a Neumann value") if self.value else (0.0,) * len(u)
        return [value if face[1] else -value for value in given]


class Periodic(Boundary):
    """What leaves through one boundary enters through the opposite one.

    Raises:
        InputError: When a solver is built, if the opposite boundary is not periodic too.
    """

    def ghost_state(self, equation: Equation, inside: State, data: State, at: Point, face: Face) -> State:
        return inside


class Wall(Boundary):
    """A reflecting wall, or the centre of a sphere: the ghost state has the normal momentum reversed.

    A viscous flow slips along it, and no heat crosses it.

    Raises:
        InputError: When a solver is built, if the equation does not name its `momentum`.
    """

    def check(self, equation: Equation) -> None:
        if not equation.momentum:
            raise InputError(f"a Wall needs {type(equation).__name__}.momentum: the variable to reflect, per axis")

    def ghost_state(self, equation: Equation, inside: State, data: State, at: Point, face: Face) -> State:
        return reflected(inside, [equation.variables.index(name) for name in equation.momentum], at, face)

    def viscous_flux(
        self, equation: Equation, u: State, gradient: Gradient, data: State, at: Point, face: Face
    ) -> Sequence[Field | float]:
        """Only the normal stress: the part of the flux that a mirror reverses."""
        flux = shaped_like(u, equation.viscous_flux(u, gradient, at, face[0]))
        images = Wall.ghost_state(self, equation, flux, (), at, face)
        return [(own - image) / 2 for own, image in zip(flux, images, strict=True)]


class NoSlipWall(Wall):
    """A wall at rest, to which a viscous flow sticks. Nothing but momentum diffuses through it.

    Raises:
        InputError: When a solver is built, if the equation has no viscous flux, or does not name its `momentum`.
    """

    def check(self, equation: Equation) -> None:
        super().check(equation)
        if not is_viscous(equation):
            raise InputError(f"{type(equation).__name__} has no viscous flux, so nothing sticks to a wall. Use a Wall")

    def viscous_state(self, equation: Equation, inside: State, data: State, at: Point, face: Face) -> State:
        pairs = zip(equation.variables, inside, strict=True)
        return tuple(torch.zeros_like(u) if name in equation.momentum else u for name, u in pairs)

    def viscous_flux(
        self, equation: Equation, u: State, gradient: Gradient, data: State, at: Point, face: Face
    ) -> Sequence[Field | float]:
        pairs = zip(equation.variables, equation.viscous_flux(u, gradient, at, face[0]), strict=True)
        return [flux if name in equation.momentum else 0.0 for name, flux in pairs]


def reflected(u: State, vector: Sequence[int], at: Point, face: Face) -> State:
    """With the vector that has these variables as its components mirrored in a boundary."""
    normal = direction(at, face[0])
    if not isinstance(normal[0], Tensor):
        return tuple(-value if index == vector[face[0]] else value for index, value in enumerate(u))
    # Over the normal's length, so that even the derivatives in its components keep the mirror's symmetry.
    square = torch.as_tensor(sum(part * part for part in normal)).clamp(min=0.5)
    across = 2 * sum(part * u[index] for part, index in zip(normal, vector, strict=False)) / square
    parts = dict(zip(vector, normal, strict=False))
    return tuple(value - across * parts[index] if index in parts else value for index, value in enumerate(u))


def holds_steady_state(boundary: Boundary) -> bool:
    return isinstance(boundary, Dirichlet) and boundary.value is None


def prescribed_values(boundary: Boundary, equation: Equation, at: Point, steady_state: StateFunction) -> State:
    """The condition's data, checked, as tensors."""
    values = boundary.data(at, steady_state)
    if isinstance(boundary, Dirichlet):
        values = as_state(values, at, equation.variables, "a Dirichlet value")
    return expand([as_field(value, at) for value in values], at)


def checked_ghost(boundary: Boundary, equation: Equation, inside: State, data: State, at: Point, face: Face) -> State:
    """A condition reads the time in its data alone, since those are surveyed to set the time step."""
    ghost = boundary.ghost_state(equation, inside, shaped_like(inside, data), without_time(at), face)
    return shaped_like(inside, as_state(ghost, at, equation.variables, "a ghost state"))


def steady_values(boundary: Boundary, equation: Equation, at: Point, steady_state: StateFunction) -> State | None:
    """`prescribed_values`, or None if the condition asks for the time."""
    values, varies = trace_time(lambda at: prescribed_values(boundary, equation, at, steady_state), at)
    return None if varies else values


def by_name(boundaries: Mapping[Face, Boundary]) -> dict[str, Boundary]:
    return {name: boundaries[face] for name, face in SIDES.items() if face in boundaries}


def by_face(
    equation: Equation, dimension: int, *choices: Boundary | Mapping[str, Boundary] | None
) -> dict[Face, Boundary]:
    """The condition on each (axis, side). Later choices override earlier ones; Dirichlet fills the gaps."""
    names = list(SIDES)[: 2 * dimension]
    chosen: dict[str, Boundary] = dict.fromkeys(names, Dirichlet())
    for choice in choices:
        if choice is not None:
            chosen |= choice if isinstance(choice, Mapping) else dict.fromkeys(names, choice)
    for name, boundary in chosen.items():
        if name not in names:
            raise InputError(unknown_name("boundary", name, names))
        if not isinstance(boundary, Boundary):
            raise InputError(f"the {name} boundary must be a condition such as torchdg.Wall(), not {boundary!r:.60}")
        boundary.check(equation)
        is_silent = type(boundary).viscous_flux is Boundary.viscous_flux and not isinstance(boundary, Periodic)
        if is_viscous(equation) and is_silent:
            raise InputError(
                f"{type(equation).__name__} is viscous, and {type(boundary).__name__} on the {name} boundary does not "
                "say what diffuses through it. Give that class a method viscous_flux, or use Dirichlet or Neumann"
            )
    for lower, upper in zip(names[::2], names[1::2], strict=True):
        if isinstance(chosen[lower], Periodic) != isinstance(chosen[upper], Periodic):
            raise InputError(f"the {lower} and {upper} boundaries must both be Periodic, or neither")
    return {SIDES[name]: boundary for name, boundary in chosen.items()}


_STANDING = 1e-8  # of the fastest wave: a slower one does not enter


_SIGN_ITERATIONS = 36  # each halves an eigenvalue's distance from ±1, and the last few square it


def incoming_projector(
    equation: Equation, u: State, at: Point, face: Face, typical_speed: Field | float = 0.0
) -> Float[Tensor, "*point variable variable"]:
    """It keeps the part of a change to u that enters the domain through a boundary.

    The matrix sign function needs no eigenvectors, which equal wave speeds would leave undefined. It is found by the
    iteration of Roberts (1980), doi:10.1080/00207178008922881.
    """
    axis, side = face
    # Else the Jacobian's own graph would make every solution ask for a gradient.
    with torch.set_grad_enabled(any(flux.requires_grad for flux in local_flux(equation, u, u, at, at, axis))):
        jacobian = pointwise_jacobian(lambda varied: local_flux(equation, varied, u, at, at, axis), u, at)
    capacities = torch.broadcast_tensors(*(as_field(value, at) for value in equation.capacity_functions(at)))
    inward = (1 - 2 * side) * jacobian / torch.stack(capacities, dim=-1)[..., None]
    # A flow along the boundary has only round-off across it, so the other axis counts too.
    speeds = (equation.fastest_wave(u, at, other) for other, name in enumerate(AXES) if name in at)
    fastest = as_field(sum(speeds) + typical_speed, at).detach()
    identity = torch.eye(len(u)).to(inward)
    sign = inward / torch.where(fastest > 0, fastest, 1.0)[..., None, None] - _STANDING * identity
    for _ in range(_SIGN_ITERATIONS):
        sign = (sign + torch.linalg.inv_ex(sign)[0]) / 2
    return (identity + sign) / 2
