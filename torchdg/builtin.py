"""The problems that have a name and a shipped prior."""

from torchdg.problems.advection import SteadyAdvection
from torchdg.problems.atmosphere import Atmosphere, WarmBubble
from torchdg.problems.base import Problem
from torchdg.problems.stars import PolytropicStar, TemperatureStar
from torchdg.water.bump import CompactSubcriticalFlow, SubcriticalFlow, SupercriticalFlow, TranscriticalFlow
from torchdg.water.mound import FlowPastMound
from torchdg.water.vortex import SteadyVortex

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
        FlowPastMound,
        Atmosphere,
        WarmBubble,
    )
}
