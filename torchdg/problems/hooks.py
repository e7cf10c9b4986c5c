"""Whether a user's functions have the form that the solver needs: the right results, from each point alone."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdg._utils.trees import map_tensors
from torchdg.dg.boundaries import SIDES, Boundary, Dirichlet, by_name, checked_ghost, prescribed_values
from torchdg.dg.fluxes import NumericalFlux, RiemannProblem
from torchdg.equations.base import Equation, is_viscous, overrides, with_fields
from torchdg.equations.mapped import NORMALS
from torchdg.equations.point import (
    AXES,
    Field,
    Point,
    State,
    as_field,
    copied,
    shaped_like,
    trace_time,
    values_of,
    with_surrogate,
    with_time,
    without_time,
)
from torchdg.problems.definition import Definition, equation_across_boundaries, has_own, is_curved, on_boundary, on_grid
from torchdg.problems.parameters import ensemble
from torchdg.stencil import Face

_POINTS = 7  # per axis


class Finding(NamedTuple):
    """An error stops a solve. Anything else is a warning."""

    method: str
    text: str
    is_error: bool = False

    def __str__(self) -> str:
        return f"{self.method} {self.text}"


class Hook(NamedTuple):
    """A function of a state and a point. `results` names what it must return, if their number is fixed."""

    owner: object
    name: str
    call: Callable[[State, Point], object]
    results: Sequence[str] | None = None
    is_single: bool = False
    """Whether a lone result needs no tuple."""
    is_steady: bool = False
    """Whether it must not depend on the time."""

    @property
    def label(self) -> str:
        return self.name if self.owner is None else f"{type(self.owner).__name__}.{self.name}"


class OnCopies:
    """A method that edits its arguments in place, and so is given copies of them."""

    def __init__(self, method: Callable[..., object]) -> None:
        self.method = method

    def __call__(self, *arguments: object) -> object:
        return self.method(
            *(copied(item) if isinstance(item, Point) else map_tensors(torch.clone, item) for item in arguments)
        )


def hooks_of(problem: Definition, boundaries: Mapping[Face, Boundary]) -> Iterator[Hook]:
    """Those that the user wrote."""
    equation, variables = problem.equation, problem.equation.variables

    def along(name: str, axis: int, u: State, at: Point) -> object:
        change = tuple(0.5 * value for value in u)
        more: dict[str, list[object]] = {
            "nonconservative_product": [change],
            "viscous_flux": [[change] * problem.dimension],
        }
        return getattr(equation, name)(u, *more.get(name, []), at, axis)

    hooks = [
        Hook(equation, "fields", lambda u, at: equation.fields(at), is_steady=True),
        Hook(equation, "capacity_functions", lambda u, at: equation.capacity_functions(at), variables, is_steady=True),
        Hook(equation, "integrands", equation.integrands),
        Hook(equation, "source", lambda u, at: equation.source(u, _with_integrals(equation, u, at)), variables),
        Hook(equation, "stiff_source", equation.stiff_source, variables),
        Hook(equation, "geometric_source", equation.geometric_source, variables),
        Hook(equation, "product_variables", equation.product_variables),
        Hook(equation, "positive", equation.positive),
        Hook(equation, "relaxation_rate", equation.relaxation_rate, ["the rate"], is_single=True),
    ]
    if is_viscous(equation):
        hooks.append(Hook(equation, "diffusivity", equation.diffusivity, ["the bound"], is_single=True))
    for axis in range(problem.dimension):
        for name, results in ("flux", variables), ("viscous_flux", variables), ("wave_speeds", ("slowest", "fastest")):
            hooks.append(Hook(equation, name, partial(along, name, axis), results))
        hooks.append(
            Hook(equation, "nonconservative_product", partial(along, "nonconservative_product", axis), variables)
        )
        hooks.append(Hook(equation, "fastest_wave", partial(along, "fastest_wave", axis), ["the speed"], True))
    yield from (hook for hook in hooks if overrides(equation, hook.name))

    def of_point(owner: object, name: str, function: Callable[[], Callable[[Point], object]]) -> Hook:
        """A steady state that would have to be computed is made up. The results are counted where they are used."""
        surrogate = lambda at: (1 + 0 * at.x,) * len(variables)  # noqa: E731
        return Hook(owner, name, lambda u, at: function()(with_surrogate(at, problem, surrogate)), is_single=True)

    for name in ("steady_state", "initial_state", *["exact_solution"] * problem.prior_depends_on_time):
        if has_own(problem, name):
            yield of_point(problem, name, partial(getattr, problem, name))
    for name, boundary in by_name(boundaries).items():
        if isinstance(boundary, Dirichlet) and boundary.value:
            yield of_point(None, f"the {name} boundary's Dirichlet value", partial(getattr, boundary, "value"))


def form_findings(problem: Definition, hook: Hook) -> Iterator[Finding]:
    """It is called on a made-up state, for samples that differ. Whatever it raises is passed on."""
    u, at = _trial_point(problem, samples=1)
    yield from _wrong_results(hook, hook.call(*_copies(u, at)), u[0].shape)
    yield from _edits(hook, u, at)
    if hook.is_steady and trace_time(partial(hook.call, _copies(u, at)[0]), copied(at))[1]:
        text = "asks for at.t, but is computed only once. Read the time in the flux, the wave speeds or the source"
        yield Finding(hook.label, text, is_error=True)
    yield from _mixing(hook, *_trial_point(problem, samples=3))


def numerical_flux_findings(problem: Definition, flux: NumericalFlux) -> Iterator[Finding]:
    def across(axis: int, ratio: float, u: State, at: Point) -> Sequence[Field]:
        return flux(RiemannProblem(problem.equation, axis, u, tuple(ratio * value for value in u), at))

    u, at = _trial_point(problem, samples=1)
    for axis in range(problem.dimension):
        hook = Hook(None, "numerical flux", partial(across, axis, 0.9), problem.equation.variables)
        yield from form_findings(problem, hook)
        found, exact = (
            torch.stack(shaped_like(u, f)) for f in (across(axis, 1, u, at), problem.equation.flux(u, at, axis))
        )
        if ((found - exact).abs() > 1e-6 * exact.abs().amax(dim=1, keepdim=True) + 1e-12).any():
            text = f"is not consistent: between equal states, it is not the equation's flux along {AXES[axis]}"
            yield Finding("the numerical flux", text, is_error=True)
    if is_curved(problem):
        equation, (u, at) = equation_across_boundaries(problem), _on_one_face(problem, (0, 1))
        right = tuple(value * (0.9 - 0.02 * index) for index, value in enumerate(u))
        if _reads_axis(lambda at, axis: flux(RiemannProblem(equation, axis, u, right, at)), u, at, 0):
            text = "takes the faces to lie across `axis`, and on a curved mesh they do not. Use riemann.normal()"
            yield Finding("the numerical flux", text, is_error=True)


def normal_findings(problem: Definition, boundaries: Mapping[Face, Boundary]) -> Iterator[Finding]:
    """On a curved mesh, of each condition that would mistake an axis for the boundary's normal."""
    equation = equation_across_boundaries(problem)

    def ghost(boundary: Boundary, side: int, u: State, at: Point, axis: int) -> State:
        data = prescribed_values(boundary, equation, at, lambda _: u)
        at = at.replace(**boundary.fields(equation, data, at, (axis, side)))
        return checked_ghost(boundary, equation, u, data, at, (axis, side))

    for name, boundary in by_name(boundaries).items() if is_curved(problem) else ():
        if isinstance(boundary, Dirichlet):
            continue
        (axis, side), (u, at) = SIDES[name], _on_one_face(problem, SIDES[name])
        if _reads_axis(partial(ghost, boundary, side, u), u, at, axis):
            text = (
                "takes its boundary to lie across the axis face[0], but the mesh is curved. Use self.normal(at, face)"
            )
            yield Finding(f"{type(boundary).__name__}.ghost_state", text, is_error=True)


def _on_one_face(problem: Definition, face: Face) -> tuple[State, Point]:
    at = on_boundary(problem, ensemble(problem.parameters, problem.parameters.centre()), face, _POINTS)
    return made_up_state(problem.equation, at), with_fields(problem.equation, at)


def _reads_axis(function: Callable[[Point, int], Sequence[Field | float]], u: State, at: Point, axis: int) -> bool:
    """Whether its result changes if the same faces are said to lie across the other axis."""
    pairs = zip((*NORMALS[0], *NORMALS[1]), (*NORMALS[1], *NORMALS[0]), strict=True)
    swapped = at.replace(**{name: at[other] for name, other in pairs})
    first, second = (torch.stack(shaped_like(u, function(*given))) for given in ((at, axis), (swapped, 1 - axis)))
    return bool(((first - second).abs() > 1e-9 * first.abs().amax(dim=1, keepdim=True) + 1e-12).any())


def guard(hook: Hook) -> None:
    """From now on, its edits in place do no harm."""
    if hook.owner is not None and not isinstance(method := getattr(hook.owner, hook.name), OnCopies):
        vars(hook.owner)[hook.name] = OnCopies(method)


def ripple(like: Tensor, seed: int) -> Tensor:
    """Between −1 and 1, with no pattern, and with no draw on the user's random numbers."""
    return torch.from_numpy(np.random.default_rng(seed).uniform(-1, 1, like.shape)).to(like)


def made_up_state(equation: Equation, at: Point) -> State:
    """Admissible for most laws: the values rise with the variables' order, and a momentum is small."""
    like = sum(0 * value for value in values_of(at).values()) + 0 * at.x
    sizes = (0.1 if name in equation.momentum else 0.5 + index for index, name in enumerate(equation.variables))
    return tuple(size * (1 + 0.3 * ripple(like, seed)) for seed, size in enumerate(sizes))


def _trial_point(problem: Definition, samples: int) -> tuple[State, Point]:
    box = problem.parameters
    at = on_grid(problem, ensemble(box, torch.cat([box.centre(), box.sample(2)])[:samples]), _POINTS)
    fields = {name: as_field(value, at) for name, value in problem.equation.fields(with_time(copied(at))).items()}
    at = Point(values_of(at) | fields | {"t": torch.linspace(0.3, 0.1, samples, dtype=torch.float64)})
    return made_up_state(problem.equation, at), at


def _with_integrals(equation: Equation, u: State, at: Point) -> Point:
    return at.replace(**equation.integrands(u, at))


def _copies(u: State, at: Point) -> tuple[State, Point]:
    return tuple(map(torch.clone, u)), copied(at)


def _listed(hook: Hook, result: object, ndim: int) -> list[object] | None:
    """None for a bare value where a tuple belongs."""
    if isinstance(result, Mapping):
        return list(result.values())
    if isinstance(result, Iterable) and not (isinstance(result, Tensor | np.ndarray) and result.ndim <= ndim):
        return list(result)
    return [result] if hook.is_single else None


def _wrong_results(hook: Hook, result: object, shape: torch.Size) -> Iterator[Finding]:
    values = _listed(hook, result, len(shape))
    wanted = "a tuple" if hook.results is None else f"a tuple with one value for each of {', '.join(hook.results)}"
    must = f"is wrong: the {hook.name.replace('_', ' ')} must be"
    if values is None:
        remedy = ". For one value, write `return (value,)`" if len(hook.results or "1") == 1 else ""
        yield Finding(hook.label, f"{must} {wanted}, not a {type(result).__name__}{remedy}", is_error=True)
    elif hook.results is not None and len(values) != len(hook.results):
        yield Finding(hook.label, f"{must} {wanted}, not {len(values)} values", is_error=True)
    for value in values or ():
        found = tuple(getattr(value, "shape", ()))
        fits = len(found) <= len(shape) and all(n in (1, m) for n, m in zip(found[::-1], shape[::-1], strict=False))
        if not fits or not isinstance(value, Tensor | np.ndarray | np.generic | float | int):
            what = (
                f"a {type(value).__name__}" if fits else f"the shape {list(found)}, for points of shape {list(shape)}"
            )
            remedy = "Each value must be a number or a tensor with one entry for each point: do not stack or reshape"
            yield Finding(hook.label, f"returns {what}. {remedy}", is_error=True)


def _edits(hook: Hook, u: State, at: Point) -> Iterator[Finding]:
    state, point = _copies(u, at)
    _listed(hook, hook.call(state, point), u[0].ndim)
    edited = ["the state"] * any(value._version for value in state)
    edited += [f"at.{name}" for name, value in values_of(point).items() if value._version]
    if edited or isinstance(getattr(hook.owner, hook.name, None), OnCopies):
        guard(hook)
        cure = "" if hook.owner is None else ", so it is given copies"
        text = f"edits {' and '.join(edited) or 'its arguments'} in place{cure}. Write `a = a * b`, not `a *= b`"
        yield Finding(hook.label, text)


def _mixing(hook: Hook, u: State, at: Point) -> Iterator[Finding]:
    def on(points: slice, samples: slice) -> Tensor:
        def part(values: Tensor) -> Tensor:
            values = values[..., samples] if values.ndim and values.shape[-1] > 1 else values
            return values[points] if values.ndim > 1 and len(values) > 1 else values

        state, point = _copies(tuple(map(part, u)), Point(map_tensors(part, values_of(at))))
        point = without_time(point) if hook.name == "steady_state" else with_time(point)
        values = _listed(hook, hook.call(state, point), u[0].ndim) or []
        return torch.stack([torch.zeros_like(state[0]), *(as_field(v, point).expand_as(state[0]) for v in values)])  # type: ignore[arg-type]

    def differs(points: slice, samples: slice) -> bool:
        # An iteration may stop sooner for fewer points.
        error = (on(points, samples) - whole[:, points, samples]).nan_to_num(0.0).abs()
        return bool((error > 1e-6 * whole.nan_to_num(0, 0, 0).abs().amax(dim=(1, 2), keepdim=True)).any())

    everything = slice(None)
    whole = on(everything, everything)
    remedy = "Act on each point alone: no max(), mean(), sum() or indexing of the state or of `at`"
    if differs(everything, everything):
        yield Finding(
            hook.label, "gives another result at each call. Draw random numbers once, or make them parameters"
        )
    elif any(differs(everything, slice(index, index + 1)) for index in range(3)):
        yield Finding(hook.label, f"depends on the other samples of its batch. {remedy}")
    elif hook.name != "initial_state" and (differs(slice(1, 3), everything) or differs(slice(-3, -1), everything)):
        yield Finding(hook.label, f"depends on the other points that it is given. {remedy}")
