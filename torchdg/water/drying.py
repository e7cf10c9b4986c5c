"""A river that may run dry, on the scheme for shores."""

from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Bool
from torch import Tensor

from torchdg.discretization.assembly import Assembler
from torchdg.discretization.boundaries import Boundary, by_face
from torchdg.discretization.limiters import Limiter
from torchdg.equations.point import Field, Point, State, as_field
from torchdg.problems.base import Problem
from torchdg.problems.parameters import Samples
from torchdg.shores.choices import Shores
from torchdg.shores.faces import Edge
from torchdg.shores.inflows import Inflow
from torchdg.shores.physics import Physics
from torchdg.shores.sides import WaterLevel
from torchdg.stencil import Dense
from torchdg.water.channel import STILL, Channel
from torchdg.water.channel_flow import ChannelFlow
from torchdg.water.ends import GivenDepth, Inlet
from torchdg.water.forcing import Record, kinks_of
from torchdg.water.resolution import warn_if_too_brief, warn_if_too_coarse


class DryingFlow(ChannelFlow):
    may_run_dry = True


class RiverInflow(Inflow):
    """The discharge of an `Inlet`, at its depth."""

    def __init__(self, inlet: Inlet, flow: ChannelFlow) -> None:
        super().__init__(inlet.discharge)
        self.inlet, self.flow = inlet, flow

    def depth(self, inside: Edge, inflow: Dense, at: Point, gravity: float) -> Dense:
        discharge = inflow * self.flow.width(at)
        return self.inlet.outside(self.flow, (inside.depth, discharge), (discharge,), at, 0)[0]


class DryingChannel(Channel):
    """With no discharge, it starts from still water at the tailwater's level, or dry if there is none."""

    def __init__(self, river: Channel) -> None:
        vars(self).update(vars(river))
        reach, gravity = river.reach, river.equation.gravity
        self.equation, self._wet_sides = DryingFlow(reach, gravity), river.boundaries
        self._outlet_bed = float(reach.z[:: reach.direction][-1] - reach.datum)
        outlet: Boundary = self.outlet
        if isinstance(outlet, GivenDepth):
            outlet = WaterLevel(self._outlet_bed, outlet.depth)
        upstream, downstream = ("left", "right")[:: reach.direction]
        self.boundaries = {upstream: RiverInflow(self.inlet, self.equation), downstream: outlet}
        physics = Physics(
            gravity=gravity,
            bed=lambda at: reach.relief(at.x),
            manning=lambda at: at.manning,
            rain=self.rain,
            width=None if reach.widths is None else lambda at: reach.width(at.x),
            direction=reach.direction,
            kinks=kinks_of(given for given in (*self.records, self.rain) if isinstance(given, Record)),
        )
        self.own_scheme = Shores(physics, default_degree=2, least_nodes=self.enriched_nodes)

    def as_solved(self, basis: str) -> Problem:
        return self

    def steady_state(self, at: Point) -> State:
        flowing, discharge = super().steady_state(at)
        lake: Field | float = 0.0
        if isinstance(self.outlet, GivenDepth):
            tailwater = as_field(self.outlet.depth(at.replace(t=as_field(0.0, at))), at)
            lake = (self._outlet_bed + tailwater - self.reach.relief(at.x)).relu() * (tailwater > 0)
        return torch.where((discharge > STILL) | self._is_mistaken(at), flowing, lake), discharge

    def has_steady_state(self, at: Point) -> Bool[Tensor, " sample"]:
        return ~self._is_mistaken(at)

    def warn_if_unresolved(self, assembler: Assembler, limiter: Limiter, mu: Samples, final_time: float) -> None:
        """A cell that has been dry has no prior. So it is judged as the polynomial basis of a wet river would be."""
        for record in self.records:
            warn_if_too_brief(assembler, record, self.typical_speed)
        if scenarios := self._scenarios(mu, final_time):
            wet = replace(assembler.operator, boundaries=by_face(self.equation, 1, self._wet_sides))
            scenarios = scenarios._replace(is_judged=scenarios.settled.conditions.discharge > STILL)
            warn_if_too_coarse(
                Assembler(wet, assembler.mesh, None), Limiter(wet, limiter.kinds), scenarios, may_run_dry=True
            )


def stops_flowing(river: Channel) -> bool:
    """Whether the inflow is ever none, while some of the bed is above the tailwater."""
    (low, high), inflow, reach = river.parameters.ranges["discharge"], river.inflow, river.reach
    if high > 0 and (inflow is None or inflow.values.min() + low * inflow.is_excess > 0):
        return False
    if not isinstance(river.outlet, GivenDepth):
        return True
    depth = river.outlet.depth
    at = Point({name: torch.tensor(bounds[0]) for name, bounds in river.parameters.ranges.items()})
    lowest = depth.values.min() if isinstance(depth, Record) else float(depth(at))
    return bool(reach.z[:: reach.direction][-1] + lowest <= np.max(reach.z))
