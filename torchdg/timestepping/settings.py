"""From a user's options to an engine, with every check."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from inspect import ismethod, signature

import torch
from numpy.typing import ArrayLike

from torchdg._utils.limits import MAX_DEGREE, check_choice, check_integer, check_number
from torchdg.dg.assembly import Enrichment
from torchdg.dg.bases import BASES
from torchdg.dg.boundaries import Boundary, by_face
from torchdg.dg.cfl import paper_cfl
from torchdg.dg.curved import mesh_on
from torchdg.dg.element import ELEMENTS, Element, quadrature_rule, reference_element
from torchdg.dg.fluxes import FLUXES, NumericalFlux
from torchdg.dg.general import LIMITERS
from torchdg.dg.limiters import Limiter
from torchdg.dg.mesh import Mesh
from torchdg.dg.operator import Operator
from torchdg.dg.scheme import Scheme
from torchdg.equations.base import has_stiff_source, is_viscous
from torchdg.equations.point import StateFunction
from torchdg.errors import InputError
from torchdg.priors.selection import ChosenPrior, PriorChoice, choose_prior
from torchdg.priors.storage import shipped_path
from torchdg.problems.base import Problem, steady_state_of
from torchdg.problems.checks import check_definition, check_numerical_flux
from torchdg.problems.definition import geometry_of, has_own, is_curved
from torchdg.timestepping.batching import sample_bytes
from torchdg.timestepping.devices import resolve_device
from torchdg.timestepping.engine import Engine
from torchdg.timestepping.generated import MODES, KernelChecks
from torchdg.timestepping.runge_kutta import IMEX, METHODS, ButcherTableau, Method, default_method
from torchdg.timestepping.step import Stepper

_NO_LIMIT = 1e200


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keywords of `Solver`, which explains them."""

    cells: int | Sequence[int] | None = None
    edges: ArrayLike | None = None
    degree: int | None = None
    basis: str | None = None
    prior: PriorChoice | ChosenPrior = None
    element: str = "total"
    quadrature: str | None = None
    nodes: int | None = None
    flux: str | NumericalFlux | None = None
    boundaries: Boundary | Mapping[str, Boundary] | None = None
    limiters: str | Limiter | Sequence[str | Limiter] | None = None
    shock_threshold: float = 0.0
    integrator: str | ButcherTableau | None = None
    cfl: float | None = None
    max_step: float | None = None
    dtype: torch.dtype = torch.float64
    device: str | torch.device = "cpu"
    compile: str = "auto"
    memory: float | None = None


def build_engine(problem: Problem, settings: Settings, findings: KernelChecks | None = None) -> Engine:
    check_definition(problem)
    settings = with_basis(problem, settings)
    if settings.dtype not in (torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float64 or torch.float32, not {settings.dtype!r}")
    device, mode = resolve_device(settings.device), check_choice("compile mode", settings.compile, MODES)
    if (basis := check_choice("basis", settings.basis, BASES)) not in problem.scheme_type.bases:
        raise InputError(f"this problem has no {basis} basis. Use the basis {' or '.join(problem.scheme_type.bases)}")
    prior, choice = None, settings.prior
    if basis != "polynomial":
        prior = choice if isinstance(choice, ChosenPrior) else choose_prior(problem, choice, device)
    stepper = _stepper(_scheme(problem, settings, prior), settings, problem.takes_paper_step)
    return Engine(problem, prior, stepper, settings.dtype, device, mode, findings or KernelChecks())


def with_basis(problem: Problem, settings: Settings) -> Settings:
    """By default it is the shifted one, and the polynomial one for a problem that has no prior to offer."""
    if settings.basis is not None:
        return settings
    if problem.prior_depends_on_time:
        return replace(settings, basis="polynomial" if settings.prior is None else "shifted")
    boundaries = by_face(problem.equation, problem.dimension, problem.boundaries, settings.boundaries)
    has_prior = (
        settings.prior is not None or shipped_path(problem) or steady_state_of(problem).is_default_prior(boundaries)
    )
    return replace(settings, basis="shifted" if has_prior else "polynomial")


def _mesh(problem: Problem, settings: Settings) -> Mesh:
    if settings.edges is None:
        mesh = Mesh.uniform(problem.intervals, problem.cells if settings.cells is None else settings.cells)
    elif settings.cells is not None:
        raise InputError("give cells or edges, not both")
    else:
        mesh = Mesh.from_edges(problem.intervals, settings.edges)
    return mesh_on(geometry_of(problem), mesh)


def _scheme(problem: Problem, settings: Settings, prior: ChosenPrior | None) -> Scheme:
    equation, mesh = problem.equation, _mesh(problem, settings)
    is_extended = is_curved(problem) or is_viscous(equation) or has_stiff_source(equation)
    if is_extended and not problem.scheme_type.calls_equation:
        raise InputError(f"the scheme of {problem.name} takes no mapping, viscous flux or stiff source")
    enrichment = Enrichment(prior.function, reads_time=prior.reads_time) if prior else Enrichment()
    if enrichment.reads_time and not problem.scheme_type.takes_prior_in_time:
        raise InputError(f"the scheme of {problem.name} takes no prior that depends on time")
    if prior and prior.is_exact:
        steps = problem.steady_jumps if has_own(problem, "steady_jumps") else None
        enrichment = Enrichment(prior.function, steps, balances=len(problem.breakpoints) > 0)
    element = _element(problem, settings, mesh, enrichment.function)
    names = prior.spaces(str(settings.basis)) if prior else ["polynomial"] * len(equation.variables)
    spaces, flux = [BASES[name](element) for name in names], _flux(problem, settings)
    boundaries = by_face(equation, mesh.dimension, problem.boundaries, settings.boundaries)
    operator = Operator(
        mesh.transformed(equation), element, spaces, mesh.on_faces(flux), boundaries, problem.steady_state
    )
    given = problem.default_limiters if settings.limiters is None else settings.limiters
    limiters = [
        limiter if isinstance(limiter, Limiter) else check_choice("kind of limiters", limiter, LIMITERS)
        for limiter in (given if isinstance(given, list | tuple | set | frozenset) else [given])
    ]
    return problem.scheme_type(operator, mesh, limiters, enrichment)


def _element(problem: Problem, settings: Settings, mesh: Mesh, prior: StateFunction | None) -> Element:
    degree = problem.default_degree if settings.degree is None else settings.degree
    degree, equation = check_integer("degree", degree, 0, MAX_DEGREE), mesh.transformed(problem.equation)
    family, nodes = problem.scheme_type.default_rule(
        equation, degree, prior, problem.enriched_nodes, settings.quadrature
    )
    if check_choice("element", settings.element, ELEMENTS) not in problem.scheme_type.elements:
        raise InputError(f"this problem has no {settings.element} element. Leave the element at its default")
    if (is_tensor_product := settings.element == "tensor") and prior is None and degree:
        family, nodes = settings.quadrature or "legendre", degree + 1
    rule = quadrature_rule(family, nodes if settings.nodes is None else settings.nodes)
    if len(rule.nodes) <= degree:
        raise InputError(f"{len(rule.nodes)} nodes cannot resolve the degree {degree}: use at least {degree + 1}")
    sample_bytes(mesh.size, len(rule.nodes) ** mesh.dimension, len(equation.variables))
    return reference_element(mesh.dimension, degree, rule, is_tensor_product)


def _flux(problem: Problem, settings: Settings) -> NumericalFlux:
    flux = problem.default_flux if settings.flux is None else settings.flux
    if isinstance(flux, type) or not callable(flux):
        return FLUXES[check_choice("flux", flux, FLUXES)]
    if ismethod(flux) and not signature(flux).parameters:  # a function in a class body is bound as a method
        flux = flux.__func__
    check_numerical_flux(problem, flux)
    return flux


def _stepper(scheme: Scheme, settings: Settings, takes_paper_step: bool) -> Stepper:
    cfl = paper_cfl(scheme.element.degree) if takes_paper_step else None
    cfl = scheme.cfl(cfl if settings.cfl is None else check_number("cfl", settings.cfl))
    is_free = cfl is None and not scheme.limiters
    is_stiff = has_stiff_source(scheme.operator.equation)
    given = settings.integrator or default_method(
        scheme.element.degree, needs_only_stability=is_free, is_stiff=is_stiff
    )
    method = given if isinstance(given, Method) else METHODS[check_choice("integrator", given, METHODS)]
    if is_stiff and not isinstance(method, IMEX):
        raise InputError(f"a stiff source needs the integrator imex2 or imex3, and {method.name} is explicit")
    return Stepper(
        scheme,
        check_number("shock_threshold", settings.shock_threshold, allow_zero=True),
        method,
        cfl,
        _NO_LIMIT if settings.max_step is None else check_number("max_step", settings.max_step),
    )
