"""The interface of a balance law."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchdg.equations.point import Field, Point, State, as_field, is_zero, with_time, without_time
from torchdg.errors import InputError
from torchdg.writers.data import Presentation

Gradient = Sequence[State]
"""By axis, each variable's slope."""


class Equation:
    """A balance law ∂ₜu + ∇·F(u, x, t; μ) = S(u, x, t; μ).

    In full it is κ(x)·∂ₜu + ∇·F + B(u, x)·∇w(u, x) = ∇·Fᵥ(u, ∇u) + S + R, with a viscous flux and a stiff source.

    A subclass sets `variables` and writes `flux` and `wave_speeds`; the rest is optional. The methods share their
    arguments, which `flux` describes. Each is pointwise, so choose between values with `torch.where`, not `if`.

    Examples:
        >>> class Burgers(torchdg.Equation):
        ...     variables = ("u",)
        ...
        ...     def flux(self, u, at, axis):
        ...         return (u[0] ** 2 / 2,)
        ...
        ...     def wave_speeds(self, u, at, axis):
        ...         return u[0], u[0]
        >>> Burgers().fastest_wave((torch.tensor(-2.0),), torchdg.Point({}), 0)
        tensor(2.)
    """

    variables: tuple[str, ...]
    """Their names, in the order of the state."""

    momentum: tuple[str, ...] = ()
    """Per axis, the variable that a wall reflects."""

    long_names: Mapping[str, str] = {}
    """What the variables and the derived quantities are, in words, for files."""

    convex: bool | None = None
    """Whether the waves between two states are no faster than theirs. By default each solve tries it on its data."""

    advice: str = ""
    """What a failure's message adds, if one of the `positive` quantities fell to zero."""
    presentation: Presentation = Presentation()

    def flux(self, u: State, at: Point, axis: int) -> Sequence[Field | float]:
        """The flux F along one axis.

        Args:
            u: The state: a tuple with one tensor [*point, sample] per variable.
            at: The coordinates, the time, the parameters and the `fields`, which broadcast against the state.
            axis: 0 for x, and 1 for y.

        Returns:
            A tuple with one value per variable. Here and in the other methods, a value is a tensor or a plain number.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method flux(self, u, at, axis)")

    def wave_speeds(self, u: State, at: Point, axis: int) -> tuple[Field | float, Field | float]:
        """The smallest and the largest eigenvalue of ∂F/∂u, with their signs; in full, of (∂F/∂u + B·∂w/∂u)/κ."""
        raise NotImplementedError(f"{type(self).__name__} needs a method wave_speeds(self, u, at, axis)")

    def source(self, u: State, at: Point) -> Sequence[Field | float]:
        """The source S, by variable."""
        return (0.0,) * len(self.variables)

    def stiff_source(self, u: State, at: Point) -> Sequence[Field | float]:
        """R, by variable: a source that is integrated implicitly, so that its rate does not limit the time step."""
        return (0.0,) * len(self.variables)

    def viscous_flux(self, u: State, gradient: Gradient, at: Point, axis: int) -> Sequence[Field | float]:
        """Fᵥ along one axis, where `gradient[axis][variable]` is a slope. For ν·∂ₓₓu, it is ν times that slope."""
        return (0.0,) * len(self.variables)

    def diffusivity(self, u: State, at: Point) -> Field | float:
        """A bound on the eigenvalues of (∂Fᵥ/∂∇u)/κ in any direction, for the time step. A viscous flux needs it."""
        return 0.0

    def nonconservative_product(self, u: State, change: State, at: Point, axis: int) -> Sequence[Field | float]:
        """B(u, x)·change, where `change` is the slope of `product_variables` along the axis, or their jump."""
        return (0.0,) * len(self.variables)

    def product_variables(self, u: State, at: Point) -> State:
        """w, whose slopes the product takes. Choose what is smooth where the data are rough, as a free surface is."""
        return u

    def capacity_functions(self, at: Point) -> Sequence[Field | float]:
        """κ, above zero, by variable. It weighs the time derivative, so that κ·u is conserved."""
        return (1.0,) * len(self.variables)

    def geometric_source(self, u: State, at: Point) -> Sequence[Field | float]:
        """1D only. G, where the source also has the term G/x. It must vanish at x = 0, where the limit is taken."""
        return (0.0,) * len(self.variables)

    def fields(self, at: Point) -> dict[str, Field]:
        """Functions of x and μ alone. They are computed once, and the other methods find them in `at`."""
        return {}

    def integrands(self, u: State, at: Point) -> dict[str, Field]:
        """1D only. `source` finds in `at` the integral of each of these from the left end to x.

        The problem then needs its own `steady_state` and `residual`.
        """
        return {}

    def positive(self, u: State, at: Point) -> Sequence[Field]:
        """Quantities above zero in any admissible state, each concave in u where the earlier ones are.

        The positivity limiter, the status `INADMISSIBLE` and training use them.
        """
        return ()

    def relaxation_rate(self, u: State, at: Point) -> Field | float:
        """A bound on the eigenvalues of ∂S/∂u, for the time step. Without it, they are estimated by differences."""
        return 0.0

    def derived_quantities(self, u: State, at: Point) -> dict[str, Field]:
        """What else a plot can show, such as the pressure."""
        return {}

    def fastest_wave(self, u: State, at: Point, axis: int) -> Field | float:
        """The largest absolute wave speed. Override it only to save operations."""
        slowest, fastest = self.wave_speeds(u, at, axis)
        middle: Any = 0.5 * (fastest + slowest)
        return abs(middle) + abs(fastest - middle)

    def normal_wave_speeds(self, u: State, at: Point, normal: Sequence[Field]) -> tuple[Field | float, Field | float]:
        """On a curved mesh: as `wave_speeds`, along a unit vector. By default bounds, up to √2 times too far apart."""
        centre: Field | float = 0.0
        half: Field | float = 0.0
        for axis, part in enumerate(normal):
            slowest, fastest = self.wave_speeds(u, at, axis)
            centre, half = centre + part * (fastest + slowest) / 2, half + part.abs() * (fastest - slowest) / 2
        return centre - half, centre + half

    @property
    def _physical(self) -> "Equation":
        """The law as its author wrote it, if this is that law in other coordinates."""
        return self


def with_fields(equation: Equation, at: Point) -> Point:
    """With all that the equation's methods may read."""
    fields = equation.fields(without_time(at))
    return with_time(at).replace(**{name: as_field(value, at) for name, value in fields.items()})


def overrides(equation: Equation, method: str) -> bool:
    return getattr(getattr(equation._physical, method), "__func__", None) is not getattr(Equation, method)


def is_up_to_date(equation: Equation, method: str, *basis: str) -> bool:
    """Whether a method covers those that it is derived from. An inherited one does not know of a subclass's."""
    for names in (vars(equation._physical), *map(vars, type(equation._physical).__mro__)):
        if method in names or any(name in names for name in basis):
            return method in names
    return False


def is_viscous(equation: Equation) -> bool:
    return overrides(equation, "viscous_flux")


def has_stiff_source(equation: Equation) -> bool:
    return overrides(equation, "stiff_source")


def has_product(equation: Equation) -> bool:
    return overrides(equation, "nonconservative_product")


def local_flux(equation: Equation, u: State, frozen: State, at: Point, moved: Point, axis: int) -> State:
    """F + B·w at (`u`, `moved`), with B kept at (`frozen`, `at`). There, its slope is the law's F′ + B·w′."""
    fluxes = equation.flux(u, moved, axis)
    if not has_product(equation):
        return tuple(as_field(flux, at) for flux in fluxes)
    products = equation.nonconservative_product(frozen, equation.product_variables(u, moved), at, axis)
    return tuple(as_field(flux + product, at) for flux, product in zip(fluxes, products, strict=True))


def steady_source(equation: Equation, u: State, at: Point) -> State:
    """The whole source, by default at time zero, at a point that has the fields. It must be local."""
    at = with_time(at)
    if equation.integrands(u, at):
        raise InputError(
            f"{type(equation).__name__} has a non-local source, so its steady equation cannot be derived: "
            "give the problem a steady_state and a residual method"
        )
    terms = zip(whole_source(equation, u, at), equation.geometric_source(u, at), strict=True)
    return tuple(as_field(s if is_zero(g) else s + g / at.x, at) for s, g in terms)


def whole_source(equation: Equation, u: State, at: Point) -> Sequence[Field | float]:
    """S + R."""
    if not has_stiff_source(equation):
        return equation.source(u, at)
    return [slow + stiff for slow, stiff in zip(equation.source(u, at), equation.stiff_source(u, at), strict=True)]


def rotated(u: State, normal: Sequence[Field], *firsts: int) -> State:
    """With each plane vector that starts at one of these variables in the frame whose first axis is the normal."""
    values = list(u)
    for first in firsts:
        (x, y), (cos, sin) = u[first : first + 2], normal
        values[first : first + 2] = cos * x + sin * y, cos * y - sin * x
    return tuple(values)


def motion(velocities: Sequence[Field]) -> dict[str, Field]:
    """As a derived quantity: in 1D the `velocity`, and in 2D the `speed`."""
    if len(velocities) == 1:
        return {"velocity": velocities[0]}
    square = velocities[0].square() + velocities[1].square()
    return {"speed": square.where(square != 0, 1.0).sqrt() * (square != 0)}  # at rest, the gradient stays finite
