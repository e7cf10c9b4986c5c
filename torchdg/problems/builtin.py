"""The problems that have a name and a shipped prior."""

from torchdg.problems.advection import SteadyAdvection
from torchdg.problems.base import Problem
from torchdg.problems.bump import CompactSubcriticalFlow, SubcriticalFlow, SupercriticalFlow, TranscriticalFlow
from torchdg.problems.stars import PolytropicStar, TemperatureStar
from torchdg.problems.vortex import SteadyVortex

BUILT_IN: dict[str, type[Problem]] = {
    problem.name: problem
    for problem in (
        SteadyAdvection,
        SubcriticalFlow,
        CompactSubcriticalFlow,
        SupercriticalFlow,
        TranscriticalFlow,
        PolytropicStar,
        TemperatureStar,
        SteadyVortex,
    )
}
