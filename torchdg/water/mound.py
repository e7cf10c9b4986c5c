"""Flow past a mound in a walled channel. Its steady state has no formula."""

from torchdg.discretization.boundaries import Wall
from torchdg.equations.point import Field, Point, State
from torchdg.problems.base import Problem
from torchdg.problems.parameters import ParameterBox
from torchdg.water.boundaries import InflowDischarge, OutflowDepth
from torchdg.water.equation import ShallowWater

LENGTH, WIDTH, OUTLET_DEPTH = 4.0, 2.0, 1.0


class FlowPastMound(Problem):
    """Flow with friction past a mound in a walled channel, in two dimensions. Only its boundaries are given."""

    name = "shallow-water-mound"
    equation: ShallowWater
    domain = ((0.0, LENGTH), (0.0, WIDTH))
    parameters = ParameterBox(discharge=(0.5, 1.0), height=(0.1, 0.25), manning=(0.02, 0.04))
    boundaries = {  # noqa: RUF012
        "left": InflowDischarge(lambda at: at.discharge),
        "right": OutflowDepth(OUTLET_DEPTH),
        "bottom": Wall(),
        "top": Wall(),
    }
    final_time = 2.0
    cells = (20, 10)
    degrees = (1,)
    convergence_cells = ((10, 5), (20, 10), (40, 20))
    enriched_nodes = 5

    def __init__(self) -> None:
        self.equation = ShallowWater(self.slope, dimension=2, friction=True)

    def bottom(self, at: Point) -> Field:
        return at.height * (-4 * ((at.x - 2) ** 2 + (at.y - 0.8) ** 2)).exp()

    def slope(self, at: Point) -> State:
        factor = -8 * self.bottom(at)
        return factor * (at.x - 2), factor * (at.y - 0.8)

    def network_inputs(self, at: Point) -> State:
        return at.x, at.y, at.discharge**2, at.height, at.manning**2, self.bottom(at)

    def ansatz(self, outputs: State, at: Point) -> State:
        # The surface is smooth where the bed is not, and what the mound does to the flow grows with its height.
        along, across = at.x / LENGTH, at.y / WIDTH
        dip = at.height * outputs[0] / self.equation.gravity
        level = OUTLET_DEPTH + at.discharge**2 * (1 - along) * (at.manning**2 * LENGTH + 2 * dip)
        swell = at.discharge * at.height
        return (
            level - self.bottom(at),
            at.discharge + swell * outputs[1],
            4 * across * (1 - across) * swell * outputs[2],
        )
