"""From a user's options to an engine, with every check."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from numpy.typing import ArrayLike

from torchdg.discretization.assembly import Assembler
from torchdg.discretization.bases import BASES
from torchdg.discretization.boundaries import Boundary, by_face
from torchdg.discretization.element import reference_element
from torchdg.discretization.fluxes import FLUXES
from torchdg.discretization.limiters import LIMITERS
from torchdg.discretization.mesh import Mesh
from torchdg.discretization.operator import Operator
from torchdg.discretization.quadrature import Rule, quadrature_rule
from torchdg.errors import InputError
from torchdg.limits import MAX_DEGREE, check_choice, check_integer, check_number
from torchdg.priors.selection import ChosenPrior, PriorChoice, choose_prior
from torchdg.problems.base import Problem
from torchdg.problems.checks import check_definition
from torchdg.problems.definition import has_own
from torchdg.stepping.batching import resolve_device, sample_bytes
from torchdg.stepping.choice import MODES
from torchdg.stepping.engine import Engine
from torchdg.stepping.generated import Findings
from torchdg.stepping.runge_kutta import METHODS, default_cfl, default_method
from torchdg.stepping.step import Stepper


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keywords of `Solver`, which explains them."""

    cells: int | Sequence[int] | None = None
    edges: ArrayLike | None = None
    degree: int = 2
    basis: str = "shifted"
    prior: PriorChoice | ChosenPrior = None
    quadrature: str | None = None
    nodes: int | None = None
    flux: str | None = None
    boundaries: Boundary | Mapping[str, Boundary] | None = None
    limiters: str | Sequence[str] | None = None
    shock_threshold: float = 0.0
    integrator: str | None = None
    cfl: float | None = None
    dtype: torch.dtype = torch.float64
    device: str | torch.device = "cpu"
    compile: str = "auto"
    memory: float | None = None


def build_engine(problem: Problem, settings: Settings, findings: Findings | None = None) -> Engine:
    check_definition(problem)
    equation, degree = problem.equation, check_integer("degree", settings.degree, 0, MAX_DEGREE)
    basis = check_choice("basis", settings.basis, BASES)
    if settings.dtype not in (torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float64 or torch.float32, not {settings.dtype!r}")
    device, mesh, rule = resolve_device(settings.device), _mesh(problem, settings), _rule(problem, settings, degree)
    sample_bytes(mesh.size, len(rule.nodes) ** mesh.dimension, len(equation.variables), 1)
    element = reference_element(mesh.dimension, degree, rule)
    sides = by_face(equation, mesh.dimension, problem.boundaries, settings.boundaries)
    limiters = problem.default_limiters if settings.limiters is None else settings.limiters
    limiters = limiters if isinstance(limiters, list | tuple | set | frozenset) else [str(limiters)]
    kinds = [check_choice("kind of limiters", kind, LIMITERS) for kind in limiters]
    threshold = check_number("shock_threshold", settings.shock_threshold, allow_zero=True)
    method = METHODS[check_choice("integrator", settings.integrator or default_method(degree), METHODS)]
    cfl = default_cfl(degree) if settings.cfl is None else check_number("cfl", settings.cfl)
    flux = FLUXES[check_choice("flux", problem.default_flux if settings.flux is None else settings.flux, FLUXES)]
    mode = check_choice("compile mode", settings.compile, MODES)

    prior = None
    if basis != "polynomial":
        choice = settings.prior
        prior = choice if isinstance(choice, ChosenPrior) else choose_prior(problem, choice, device)
    spaces = [BASES[name](element) for name in (prior.spaces(basis) if prior else [basis] * len(equation.variables))]
    operator = Operator(equation, element, spaces, flux, sides, problem.steady_state)
    is_exact = prior is not None and prior.is_exact
    steps = problem.steady_jumps if is_exact and has_own(problem, "steady_jumps") else None
    balances = is_exact and len(problem.breakpoints) > 0
    assembler = Assembler(operator, mesh, prior.function if prior else None, steps, balances)
    stepper = Stepper(operator, kinds, threshold, method, cfl)
    return Engine(problem, prior, assembler, stepper, settings.dtype, device, mode, findings or Findings())


def _mesh(problem: Problem, settings: Settings) -> Mesh:
    if settings.edges is None:
        return Mesh.uniform(problem.intervals, problem.cells if settings.cells is None else settings.cells)
    if settings.cells is not None:
        raise InputError("give cells or edges, not both")
    return Mesh.from_edges(problem.intervals, settings.edges)


def _rule(problem: Problem, settings: Settings, degree: int) -> Rule:
    enriched, nodes = settings.basis != "polynomial", settings.nodes
    if nodes is None:
        nodes = max(problem.enriched_nodes, degree + 3) if enriched else degree + 2
    rule = quadrature_rule(settings.quadrature or ("legendre" if enriched else "lobatto"), nodes)
    if nodes <= degree:
        raise InputError(f"{nodes} nodes cannot resolve the degree {degree}: use at least {degree + 1}")
    return rule
