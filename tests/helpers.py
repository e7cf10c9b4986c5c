import math
import socket
import subprocess
import sys
from pathlib import Path

import torch

import torchdg
from experiments import studies
from torchdg import catalog
from torchdg.dg import bases

ROOT = Path(__file__).parents[1]
NOZZLE = f"{ROOT / 'examples' / 'nozzle.py'}:Nozzle"
RIVER = ROOT / "examples" / "river" / "case.yaml"
BUILT_IN = list(catalog.BUILT_IN)
PAPER = list(studies.PROBLEMS)
STRANGERS = ROOT / "tests" / "strangers.py"
BASES = list(bases.BASES)


def admitted(name):
    return [basis for basis in BASES if (name, basis) != ("shallow-water-2d", "multiplicative")]


def f64(values):
    return torch.as_tensor(values, dtype=torch.float64)


def point(**values):
    return torchdg.Point({name: f64(value) for name, value in values.items()})


def close(actual, expected, tolerance):
    torch.testing.assert_close(actual, f64(expected).to(actual).expand_as(actual), rtol=0, atol=tolerance)


def order(coarse, fine):
    """Of errors on two meshes, the second twice as fine."""
    return torch.log2(f64(coarse) / f64(fine))


def rippled(problem, size=0.01):
    """The steady state, with a ripple on the first variable."""

    def initial(at):
        first, *rest = problem.steady_state(at)
        return first * (1 + size * torch.sin(2 * math.pi * at.x)), *rest

    return initial


def python(*arguments, timeout=300, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)


class Transport(torchdg.Problem):
    """Periodic advection with no source."""

    equation = torchdg.Advection(reaction=False)
    domain = (0.0, 1.0)
    parameters = torchdg.ParameterBox(height=(0.5, 1.0))
    boundaries = torchdg.Periodic()

    def initial_state(self, at):
        return self.exact(at.replace(t=0 * at.x))

    def exact(self, at):
        return (2 + at.height * torch.sin(2 * math.pi * (at.x - at.t)),)

    def steady_state(self, at):
        return (2.0,)


class Basin(torchdg.Problem):
    """Still water over a flat bed, between walls."""

    domain = (0.0, 1.0)
    parameters = torchdg.ParameterBox(depth=(1.0, 2.0))
    boundaries = torchdg.Wall()

    def __init__(self, **physics):
        self.equation = torchdg.ShallowWater(**physics)
        if physics.get("dimension") == 2:
            self.domain = (self.domain, (0.0, 0.5))

    def steady_state(self, at):
        return at.depth, *[0.0] * self.dimension


def torchrun(*arguments):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launch = f"torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    return python("-m", *launch.split(), *arguments)
