"""What a gain study's stored chunks depend on."""

from collections.abc import Collection

import torch
from jaxtyping import Bool
from torch import Tensor

from torchdg.discretization.quadrature import quadrature_rule
from torchdg.ensembles.chunk_store import Identity, bytes_of, operations_of
from torchdg.equations.point import Point
from torchdg.priors.network import Prior
from torchdg.problems.checks import with_steady_state
from torchdg.problems.parameters import Samples
from torchdg.stepping.engine import Engine


@torch.no_grad()
def study_identity(mu: Samples, settings: object, engines: Collection[Engine]) -> Identity:
    """With each scheme's operations, and its assembled data for a few samples."""
    yield repr(settings).encode()
    yield from bytes_of(mu)
    for engine in engines:
        problem = engine.problem
        yield repr((problem.name, problem.signature)).encode()
        if engine.prior is not None and isinstance(engine.prior.function, Prior):
            yield from bytes_of(engine.prior.function.state_dict())
        at, _ = with_steady_state(problem, torch.cat([problem.parameters.centre(), mu[:2]]).to(engine.device))
        if at is not None:
            prepared = engine.prepare(at, problem.steady_state, 1.0)
            yield operations_of(engine.stepper, *prepared)
            yield from bytes_of(prepared)


def chunk_identity(engines: Collection[Engine], at: Point | None, valid: Bool[Tensor, " sample"]) -> Identity:
    """An edit may touch only some samples, so each one's data count: the finest baseline's, and its prior."""
    yield from bytes_of(valid)
    if at is None:
        return
    baselines = (engine for engine in engines if engine.prior is None)
    engine = max(baselines, key=lambda engine: engine.operator.element.degree)
    inputs, first = engine.prepare(at, engine.problem.steady_state, 1.0)
    yield from bytes_of((inputs, first, engine.operator.rates(first.c, inputs.data, first.time)))
    prior = next(engine.prior for engine in engines if engine.prior is not None)
    yield from bytes_of(engine.assembler.sample(prior.function, "the prior", at, quadrature_rule("legendre", 1)))
