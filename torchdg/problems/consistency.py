"""Whether the parts of a user's physics agree: the wave speeds with the flux, and the steady state with the law."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchdg.dg.boundaries import Boundary, Dirichlet, prescribed_values
from torchdg.dg.implicit import stiff_rates
from torchdg.equations.base import (
    Equation,
    has_product,
    has_stiff_source,
    is_viscous,
    local_flux,
    overrides,
    whole_source,
    with_fields,
)
from torchdg.equations.calculus import natural_sizes, with_gradient
from torchdg.equations.point import (
    AXES,
    Field,
    Point,
    State,
    StateFunction,
    as_field,
    as_state,
    expand,
    is_zero,
    shaped_like,
    trace_time,
)
from torchdg.problems.definition import Definition, geometry_of, lengths_of, on_boundary, on_grid, steady_fields
from torchdg.problems.hooks import Finding, ripple
from torchdg.stencil import Face

States = Float[Tensor, "variable point sample"]

# These values are empirical. Judge a change to one by tests/problems/test_checks.py.
_SPEED_SLACK, _COMPLEX = 0.01, 0.05  # of the fastest wave
_NEARBY, _DIFFERENCE = 0.1, 1e-6  # of a variable's size
_INTERVALS = 2048  # of the domain, over each of which a steady state must balance
_UNSTEADY, _NOISE = 0.02, 1e-6  # of the largest term, and of the natural rate of change
_FEW = 0.005  # of the points: so many may lie on a kink


def speed_findings(
    problem: Definition, at: Point, start: StateFunction, boundaries: Mapping[Face, Boundary], times: Sequence[float]
) -> Iterator[Finding]:
    """On the initial state, on mixtures of it with itself and with the boundaries' values, and nearby."""
    equation, name = problem.equation, type(problem.equation).__name__
    grid = on_grid(problem, at, 33 if problem.dimension == 1 else 7).replace(t=as_field(times[0], at))
    first = torch.stack(expand(as_state(start(grid), grid, equation.variables, "the initial state"), grid))
    others = [first.flip(1), first.roll(first.shape[1] // 2, 1)]
    for face, boundary in boundaries.items():
        for time in times if isinstance(boundary, Dirichlet) and boundary.value else ():
            there = with_fields(equation, on_boundary(problem, at, face, 1)).replace(t=as_field(time, at))
            others.append(
                torch.stack(prescribed_values(boundary, equation, there, problem.steady_state)).expand_as(first)
            )
    grid = with_fields(equation, grid)
    sizes = natural_sizes(equation, tuple(first), grid, lengths_of(problem)).variables[:, None]
    mixtures = [first.lerp(other, ripple(first[0], seed).abs()) for seed, other in enumerate(others)]
    states = torch.stack([first, *mixtures], dim=1)
    # A scalar law stays within its data's range, and its wave speeds need hold only there.
    if len(first) > 1 or (states == states[:, :1, :1]).all():
        states = torch.cat([states, (first + _NEARBY * sizes * ripple(first, 0))[:, None]], dim=1)
    u = tuple(states)
    grid = grid.replace(t=states.new_tensor([times[index % len(times)] for index in range(len(u[0]))]).view(-1, 1, 1))
    is_valid = torch.stack([u[0].isfinite(), *(_full(q, u) > 0 for q in equation.positive(u, grid))]).all(dim=0)

    def report(method: str, excess: Field, text: Callable[[tuple[int, ...]], str]) -> Iterator[Finding]:
        excess = excess.where(is_valid, 0.0).nan_to_num(0.0)
        if excess.max() > 0:
            index = tuple(map(int, torch.unravel_index(excess.argmax(), excess.shape)))
            state = ", ".join(f"{key}={value[index]:.4g}" for key, value in zip(equation.variables, u, strict=True))
            yield Finding(f"{name}.{method}", text(index).replace("STATE", state))

    crossings = []
    for axis, length in enumerate(lengths_of(problem)):
        flux = partial(local_flux, equation, frozen=u, at=grid, moved=grid, axis=axis)
        values = _eigenvalues(equation, flux, u, sizes, grid)
        crossings.append(values.abs().amax(dim=-1).where(is_valid, 0.0).nan_to_num(0.0).amax(dim=(0, 1)) / length)
        yield from _wave_findings(equation, u, grid, axis, values, crossings[-1] * length, report)
    for axis in range(problem.dimension) if is_viscous(equation) else ():
        yield from _diffusion_findings(equation, u, sizes, grid, lengths_of(problem), axis, report)
    if overrides(equation, "relaxation_rate") and not overrides(equation, "integrands"):
        rate = _eigenvalues(equation, lambda v: equation.source(v, grid), u, sizes, grid).abs().amax(dim=-1)
        given = _full(equation.relaxation_rate(u, grid), u)
        yield from report(
            "relaxation_rate",
            rate - 2 * given - 100 * sum(crossings),  # a slower source is resolved by the waves' own steps
            lambda i: (
                f"gives {given[i]:.4g} at STATE, but the source's rate is {rate[i]:.4g}. Bound it, or delete the method"
            ),
        )


def _wave_findings(
    equation: Equation,
    u: State,
    at: Point,
    axis: int,
    values: Tensor,
    fastest: Field,
    report: Callable[[str, Field, Callable[[tuple[int, ...]], str]], Iterator[Finding]],
) -> Iterator[Finding]:
    (low, high), slack = values.real.aminmax(dim=-1), _SPEED_SLACK * fastest
    first, second = (_full(speed, u) for speed in equation.wave_speeds(u, at, axis))
    along = f"at STATE, along {AXES[axis]}"
    yield from report(
        "flux",
        values.imag.abs().amax(dim=-1) - _COMPLEX * fastest,
        lambda i: f"has complex eigenvalues {along}, so the law is not hyperbolic there. Check its signs",
    )
    yield from report(
        "wave_speeds",
        torch.maximum(first - low, high - second).where((first + second).isfinite(), 0 * low + 1e300) - slack,
        lambda i: (
            f"gives ({first[i]:.4g}, {second[i]:.4g}) {along}, but the flux's eigenvalues run from {low[i]:.4g} to "
            f"{high[i]:.4g}. Return the smallest and the largest, with their signs"
        ),
    )
    if overrides(equation, "fastest_wave"):
        given, needed = _full(equation.fastest_wave(u, at, axis), u), torch.maximum(-low, high)
        yield from report(
            "fastest_wave",
            needed - given - slack,
            lambda i: (
                f"gives {given[i]:.4g} {along}, but a wave moves at {needed[i]:.4g}. Bound it, or delete the method"
            ),
        )


def _diffusion_findings(
    equation: Equation,
    u: State,
    sizes: States,
    at: Point,
    lengths: Sequence[float],
    axis: int,
    report: Callable[[str, Field, Callable[[tuple[int, ...]], str]], Iterator[Finding]],
) -> Iterator[Finding]:
    level = tuple(map(torch.zeros_like, u))

    def flux(slopes: State) -> Sequence[Field | float]:
        gradient = [slopes if other == axis else level for other in range(len(lengths))]
        return shaped_like(u, equation.viscous_flux(u, gradient, at, axis))

    low, high = _eigenvalues(equation, flux, level, sizes / lengths[axis], at).real.aminmax(dim=-1)
    given, slack = _full(equation.diffusivity(u, at), u), _SPEED_SLACK * torch.maximum(-low, high)
    yield from report(
        "viscous_flux",
        -low - slack,
        lambda i: f"has the diffusivity {low[i]:.4g} at STATE, so the law is ill posed. For ν·∂ₓₓu, return +ν·∂ₓu",
    )
    yield from report(
        "diffusivity",
        high - given - slack,
        lambda i: f"gives {given[i]:.4g} at STATE, but the viscous flux diffuses at {high[i]:.4g}. Bound it",
    )


def _full(value: Field | float, u: State) -> Field:
    return value + torch.zeros_like(u[0])


def _eigenvalues(
    equation: Equation, function: Callable[[State], Sequence[Field | float]], u: State, sizes: States, at: Point
) -> Tensor:
    """Of its Jacobian over the capacities, on a last axis. Differences serve physics that autograd cannot follow."""
    columns = []
    for index, size in enumerate(sizes):
        step = _DIFFERENCE * torch.maximum(u[index].abs(), 1e-3 * size)
        above, below = (function((*u[:index], u[index] + sign * step, *u[index + 1 :])) for sign in (1, -1))
        rows = zip(above, below, equation.capacity_functions(at), sizes, strict=True)
        columns.append(torch.stack([(a - b) / (2 * step * kappa) * (size / own) for a, b, kappa, own in rows], dim=-1))
    jacobian = torch.stack(columns, dim=-1)
    is_finite = jacobian.isfinite().all(dim=(-1, -2))[..., None]
    return torch.linalg.eigvals(jacobian.nan_to_num(0, 0, 0)).where(is_finite, torch.nan)


def imbalance_findings(problem: Definition, at: Point) -> Iterator[Finding]:
    """The flux's difference over a short interval, less the source at its middle."""
    equation, count = problem.equation, _INTERVALS if problem.dimension == 1 else 24
    lines = [
        low + (high - low) * (torch.arange(count).to(at[problem.parameters.names[0]]) + 0.5) / count
        for low, high in problem.intervals
    ]
    places = {
        name: line.reshape(-1, 1) for name, line in zip(AXES, torch.meshgrid(*lines, indexing="ij"), strict=False)
    }
    middle, lengths = geometry_of(problem).mapped(at.replace(**places)), lengths_of(problem)
    places = {name: middle[name] for name in places}
    u, steps = steady_fields(problem, middle), [length / _INTERVALS for length in lengths]
    sizes, crossing_time = natural_sizes(equation, u, middle, lengths)

    def terms(point: Point) -> Float[Tensor, "term variable point sample"]:
        parts = {name: _full(value, u) * steps[0] for name, value in equation.integrands(u, point).items()}
        sources = whole_source(
            equation, u, point.replace(**{name: part.cumsum(0) - part / 2 for name, part in parts.items()})
        )
        pairs = zip(sources, equation.geometric_source(u, point), strict=True)
        found = [torch.stack([_full(-s if is_zero(g) else -s - g / point.x, u) for s, g in pairs])]
        for axis, (name, step) in enumerate(zip(places, steps, strict=True)):
            ends, viscous = [], []
            for moved in (middle.replace(**{name: places[name] + sign * step / 2}) for sign in (1, -1)):
                fluxes = local_flux(
                    equation, steady_fields(problem, moved), u, point, with_fields(equation, moved), axis
                )
                ends.append(torch.stack([_full(flux, u) for flux in fluxes]))
                if is_viscous(equation):
                    state, gradient = with_gradient(partial(steady_fields, problem), moved, lengths)
                    stress = equation.viscous_flux(state, gradient, with_fields(equation, moved), axis)
                    viscous.append(torch.stack([_full(flux, u) for flux in stress]))
            found.append((ends[0] - ends[1]) / step)
            found += [(viscous[1] - viscous[0]) / step] if viscous else []
        return torch.stack(found)

    found, is_forced = trace_time(terms, with_fields(equation, middle))
    # It may be the steady state of the law without its forcing. But with breakpoints, that forcing would be taken out.
    if is_forced and not len(problem.breakpoints):
        return
    found = found.nan_to_num(0, 0, 0) * (crossing_time / sizes[:, None])
    is_smooth = _is_clear_of(problem.breakpoints, middle.x, steps[0])
    residual = found.sum(dim=0).abs() * is_smooth
    if has_stiff_source(equation):  # its round-off may be larger than the other terms
        residual = residual - 1e-13 * crossing_time * stiff_rates(equation, u, with_fields(equation, middle), sizes)
    largest = found.abs().amax(dim=0).quantile(1 - _FEW, dim=1, keepdim=True)
    is_unsteady = (residual > _UNSTEADY * largest + _NOISE).double().mean(dim=1, keepdim=True) > _FEW
    if not (has_product(equation) or is_viscous(equation)):  # a jump that breaks the Rankine–Hugoniot condition
        jumps = found.sum(dim=0).abs() - 10 * found[0].abs().amax(dim=1, keepdim=True)
        is_unsteady |= (jumps.amax(dim=1, keepdim=True) > 0.01 * _INTERVALS) & (problem.dimension == 1)
    if is_unsteady.any():
        variable, point, sample = torch.unravel_index((found.sum(dim=0).abs() * is_unsteady).argmax(), residual.shape)
        where = ", ".join(f"{name}={float(line[point, sample % line.shape[1]]):.4g}" for name, line in places.items())
        yield Finding(
            f"{type(problem).__name__}.steady_state",
            f"is not steady: the flux of {equation.variables[variable]} does not balance its source, most of all near "
            f"{where}. Correct it; or, if it is only where a run starts, name it initial_state",
        )


def _is_clear_of(breakpoints: Sequence[float], x: Field, step: float) -> Bool[Tensor, "point 1"]:
    kinks, x = x.new_tensor(sorted(breakpoints)), x.contiguous()
    return torch.searchsorted(kinks, x - step) == torch.searchsorted(kinks, x + step)
