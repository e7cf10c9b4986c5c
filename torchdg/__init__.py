"""Batched Discontinuous Galerkin solver whose bases are enriched with PINN steady states.

The names below are the public API. They load on first use, so that `torchdg --help` need not import torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchdg.version import __version__ as __version__

if TYPE_CHECKING:
    from torchdg.catalog import get_problem
    from torchdg.discretization.boundaries import Dirichlet, Periodic, Wall, ZeroGradient
    from torchdg.ensembles.track import Track
    from torchdg.equations.advection import Advection
    from torchdg.equations.base import Equation
    from torchdg.equations.euler import Euler
    from torchdg.equations.euler_poisson import EulerPoisson
    from torchdg.equations.point import Point
    from torchdg.errors import FileFormatError, InputError, NoSteadyStateError, TorchDGWarning, TrainingError
    from torchdg.priors.network import Prior
    from torchdg.priors.storage import load_prior, save_prior
    from torchdg.problems.base import Problem
    from torchdg.problems.distributions import LogNormal, Normal, Triangular
    from torchdg.problems.parameters import ParameterBox
    from torchdg.shores.inflows import Inflow
    from torchdg.shores.sides import WaterLevel
    from torchdg.solution import Solution
    from torchdg.solver import Solver
    from torchdg.status import Status
    from torchdg.studies.calibration import calibrate
    from torchdg.studies.convergence import convergence
    from torchdg.studies.gains import gain_statistics
    from torchdg.water.boundaries import InflowDischarge, OutflowDepth
    from torchdg.water.equation import ShallowWater
    from torchdg.water.terrain import Terrain

__all__ = [
    "Advection",
    "Dirichlet",
    "Equation",
    "Euler",
    "EulerPoisson",
    "FileFormatError",
    "Inflow",
    "InflowDischarge",
    "InputError",
    "LogNormal",
    "NoSteadyStateError",
    "Normal",
    "OutflowDepth",
    "ParameterBox",
    "Periodic",
    "Point",
    "Prior",
    "Problem",
    "ShallowWater",
    "Solution",
    "Solver",
    "Status",
    "Terrain",
    "TorchDGWarning",
    "Track",
    "TrainingError",
    "Triangular",
    "Wall",
    "WaterLevel",
    "ZeroGradient",
    "calibrate",
    "convergence",
    "gain_statistics",
    "get_problem",
    "load_prior",
    "save_prior",
]

_HOMES = {
    "catalog": "get_problem",
    "discretization.boundaries": "Dirichlet Periodic Wall ZeroGradient",
    "ensembles.track": "Track",
    "equations.advection": "Advection",
    "equations.base": "Equation",
    "equations.euler": "Euler",
    "equations.euler_poisson": "EulerPoisson",
    "equations.point": "Point",
    "errors": "FileFormatError InputError NoSteadyStateError TorchDGWarning TrainingError",
    "priors.network": "Prior",
    "priors.storage": "load_prior save_prior",
    "problems.base": "Problem",
    "problems.distributions": "LogNormal Normal Triangular",
    "problems.parameters": "ParameterBox",
    "shores.inflows": "Inflow",
    "shores.sides": "WaterLevel",
    "solution": "Solution",
    "solver": "Solver",
    "status": "Status",
    "studies.calibration": "calibrate",
    "studies.convergence": "convergence",
    "studies.gains": "gain_statistics",
    "water.boundaries": "InflowDischarge OutflowDepth",
    "water.equation": "ShallowWater",
    "water.terrain": "Terrain",
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"torchdg.{module}"), name)
    raise AttributeError(f"module 'torchdg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
