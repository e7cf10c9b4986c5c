"""Which prior a solver uses, and which space each variable gets from it."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from torchdg.equations.base import with_fields
from torchdg.equations.point import Field, Point, StateFunction, is_missing_time, without_time
from torchdg.errors import InputError, TorchDGWarning, unknown_name
from torchdg.priors.fingerprint import fingerprint, warn_if_changed
from torchdg.priors.prior import Prior
from torchdg.priors.storage import load_prior, shipped_path
from torchdg.problems.base import Problem
from torchdg.problems.definition import lacks_reference, on_grid, shapes_of
from torchdg.problems.parameters import Samples, ensemble

PriorChoice = str | os.PathLike[str] | StateFunction | Mapping[str, Callable[[Point], Field]] | None


@dataclass(frozen=True)
class ChosenPrior:
    """`shapes` says of each variable's prior whether it is `constant`, `vanishing` somewhere, or `regular`."""

    function: StateFunction
    is_exact: bool
    shapes: tuple[str, ...]
    variables: tuple[str, ...]
    reads_time: bool = False

    def refusal(self, basis: str) -> str | None:
        """Why the basis cannot be built on this prior, if it cannot."""
        if self.reads_time and basis != "shifted":
            return f"a prior that depends on time needs the shifted basis, not the {basis} one"
        vanishing = [name for name, shape in zip(self.variables, self.shapes, strict=True) if shape == "vanishing"]
        if basis != "multiplicative" or not vanishing:
            return None
        return (
            f"the multiplicative basis is singular where the prior vanishes, and that of {' and '.join(vanishing)} "
            "does. Use the shifted or the additive basis"
        )

    def spaces(self, basis: str) -> list[str]:
        if (reason := self.refusal(basis)) is not None:
            raise InputError(reason)
        # Where its prior vanishes, the additive space has no constants, and would lose the order.
        return [{"constant": "polynomial", "vanishing": "shifted"}.get(shape, basis) for shape in self.shapes]

    def warn_outside_box(self, mu: Samples) -> None:
        if isinstance(self.function, Prior) and (outside := ~self.function.box.contains(mu.detach())).any():
            first = self.function.box.describe(mu[outside][0].detach(), briefly=True)
            warnings.warn(
                f"{int(outside.sum())} of {len(mu)} samples lie outside the box that the prior was trained on, "
                f"such as {first}. The gains there may be small",
                TorchDGWarning,
                stacklevel=3,
            )

    def warn_past_training(self, final_time: float) -> None:
        trained = self.function.final_time if isinstance(self.function, Prior) else None
        if trained is not None and final_time > trained * (1 + 1e-9):
            warnings.warn(
                f"the prior was trained up to t = {trained:g}, and this run goes on to {final_time:g}. Past that time "
                "it may do worse than no prior: raise the problem's final_time, and train it again",
                TorchDGWarning,
                stacklevel=3,
            )


def choose_prior(problem: Problem, choice: PriorChoice, device: torch.device) -> ChosenPrior:
    """None stands for the shipped prior if there is one, and else for the steady state or the exact solution."""
    if choice is None:
        choice = "exact" if shipped_path(problem) is None else "shipped"
    function: StateFunction
    if choice == "exact":
        if lacks_reference(problem):
            raise InputError(f"{problem.name} has no exact_solution to be its prior. Train one, and give its file")
        function = problem.exact_solution if problem.prior_depends_on_time else problem.steady_state
    elif isinstance(choice, str | os.PathLike):
        function = load_prior(problem, None if choice == "shipped" else choice).to(device)
    elif isinstance(choice, Mapping):
        function = _per_variable(problem, choice)
    elif callable(choice):
        function = choice
    else:
        raise InputError(f"prior must be 'shipped', 'exact', a file, a function or a dict of them, not {choice!r:.60}")
    if isinstance(function, Prior) and function.problem.name != problem.name:
        raise InputError(f"this is a prior for {function.problem.name}, not {problem.name}")
    if isinstance(function, Prior) and type(function.problem) is not type(problem):
        trained_on = function.box, function.final_time
        warn_if_changed("the prior", fingerprint(function.problem, *trained_on), problem, *trained_on)
    if isinstance(function, Prior):
        reads_time = function.final_time is not None
    else:
        reads_time = problem.prior_depends_on_time if choice == "exact" else _needs_time(problem, function, device)
    variables = tuple(problem.equation.variables)
    # Its shape at one time says nothing of the others.
    shapes = ("regular",) * len(variables) if reads_time else shapes_of(problem, function, device)
    return ChosenPrior(function, choice == "exact" and not reads_time, shapes, variables, reads_time)


@torch.no_grad()
def _needs_time(problem: Problem, function: StateFunction, device: torch.device) -> bool:
    at = on_grid(problem, ensemble(problem.parameters, problem.parameters.centre().to(device)), 2)
    try:
        function(without_time(with_fields(problem.equation, at)))
    except (AttributeError, KeyError) as error:
        return is_missing_time(error)
    return False


def _per_variable(problem: Problem, functions: Mapping[str, Any]) -> StateFunction:
    variables = problem.equation.variables
    for name, function in functions.items():
        if name not in variables:
            raise InputError(unknown_name("variable", name, variables))
        if not callable(function):
            raise InputError(f"the prior of {name} must be a function of `at`, not {function!r:.60}")
    return lambda at: [functions[name](at) if name in functions else 0.0 for name in variables]
