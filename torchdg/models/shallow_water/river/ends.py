"""The two ends of a river. Each holds in either regime, and lets a hydraulic jump in or out."""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from torchdg.dg.boundaries import Boundary
from torchdg.equations.base import Equation
from torchdg.equations.piecewise import Column, Piecewise, straight_lines
from torchdg.equations.point import Field, Point, State, StateFunction, as_field
from torchdg.models.shallow_water.river.hydraulics import ChannelFlow, Section
from torchdg.stencil import Face

Function = Callable[[Point], Field | float]

_FAR = 1000  # times a rating's own range of depths


class Inlet(Boundary):
    """The discharge comes in. If supercritical, it has the `upstream_depth`, or else the normal depth of `slope`."""

    def __init__(self, discharge: Function, slope: float) -> None:
        self.discharge, self.slope = discharge, slope

    def supercritical_depth(self, section: Section, at: Point) -> Field:
        critical = section.critical_depth
        if "upstream_depth" in at:
            return torch.minimum(at.upstream_depth, critical)
        if self.slope <= 0:
            return critical
        return torch.where(at.manning > 0, torch.minimum(section.normal_depth(self.slope), critical), critical)

    def data(self, at: Point, steady_state: StateFunction) -> Sequence[Field | float]:
        return (self.discharge(at),)

    def ghost_state(self, equation: Equation, inside: State, data: State, at: Point, face: Face) -> State:
        assert isinstance(equation, ChannelFlow)
        section, depth = equation.section(data[0], at), inside[0]
        supercritical = self.supercritical_depth(section, at)
        return torch.where(
            (data[0] > 0) & (depth < section.conjugate_depth(supercritical)), supercritical, depth
        ), data[0]


class Outlet(Boundary):
    """Where its tailwater is below the critical depth, the river falls freely."""

    def steady_depth(self, section: Section, discharge: Field, at: Point) -> Field:
        """The tailwater's depth at a steady discharge."""
        raise NotImplementedError

    def tailwater(self, flow: ChannelFlow, arriving: State, data: State, at: Point) -> State:
        """The state that a subcritical one meets."""
        raise NotImplementedError

    def ghost_state(self, equation: Equation, inside: State, data: State, at: Point, face: Face) -> State:
        assert isinstance(equation, ChannelFlow)
        (depth, discharge), section = inside, equation.section(inside[1], at)
        critical = section.critical_depth
        is_supercritical = (discharge > 0) & (depth < critical)
        subcritical = torch.where(is_supercritical, section.conjugate_depth(depth), depth)
        tail_depth, tail_discharge = self.tailwater(equation, (subcritical, discharge), data, at)
        is_felt = tail_depth > torch.where(is_supercritical, subcritical, critical)
        free_depth = torch.where(is_supercritical, depth, critical)
        return torch.where(is_felt, tail_depth, free_depth), torch.where(is_felt, tail_discharge, discharge)


class GivenDepth(Outlet):
    """The tailwater's depth is a number, or a function of `at`."""

    def __init__(self, depth: float | Function) -> None:
        self.depth = depth if callable(depth) else lambda at: depth

    def steady_depth(self, section: Section, discharge: Field, at: Point) -> Field:
        return as_field(self.depth(at), at)

    def data(self, at: Point, steady_state: StateFunction) -> Sequence[Field | float]:
        return (self.depth(at),)

    def tailwater(self, flow: ChannelFlow, arriving: State, data: State, at: Point) -> State:
        return data[0], arriving[1]


class Rated(Outlet):
    """The depth sets the discharge."""

    def rating(self, flow: ChannelFlow, depth: Field, at: Point) -> tuple[Field, Field]:
        """The discharge, and its slope in the depth."""
        raise NotImplementedError

    def tailwater(self, flow: ChannelFlow, arriving: State, data: State, at: Point) -> State:
        """Where the wave that comes in meets the rating. To impose one variable alone would be stiff on some curves."""
        depth, discharge = arriving
        rated, slope = self.rating(flow, depth, at)
        impedance = (flow.width(at) * (flow.gravity * depth).sqrt() - discharge / depth).relu()
        rise = (discharge - rated) / (slope + impedance + 1e-15)
        return depth + rise, discharge - impedance * rise


class NormalDepth(Rated):
    """The flow goes on uniformly, down a slope."""

    def __init__(self, slope: float) -> None:
        self.slope = slope

    def steady_depth(self, section: Section, discharge: Field, at: Point) -> Field:
        return section.normal_depth(self.slope)

    def rating(self, flow: ChannelFlow, depth: Field, at: Point) -> tuple[Field, Field]:
        unit = flow.section(torch.ones_like(depth), at).at(depth)
        discharge = (self.slope / unit.friction).sqrt()
        return discharge, discharge * unit.easing / (2 * unit.friction)


class RatingCurve(Rated):
    """Straight between its points, both of whose columns rise, and straight on beyond them."""

    def __init__(self, depths: Column, discharges: Column) -> None:
        self.discharges = discharges
        span, line = _FAR * np.ptp(depths), straight_lines(depths, discharges)
        depths = np.concatenate([[depths[0] - span], depths, [depths[-1] + span]])
        curve = straight_lines(depths, line(depths))
        self._discharge, self._slope = Piecewise(curve), Piecewise(curve.derivative())
        self._depth = Piecewise.linear(line(depths), depths)

    def steady_depth(self, section: Section, discharge: Field, at: Point) -> Field:
        return self._depth(discharge)

    def rating(self, flow: ChannelFlow, depth: Field, at: Point) -> tuple[Field, Field]:
        discharge = self._discharge(depth)
        return discharge.relu(), torch.where(discharge > 0, self._slope(depth), 0.0)
