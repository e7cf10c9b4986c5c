"""The GPU path on CPU tensors, through its own launch code. Triton must be set up before import, so this is a program.

TRITON_INTERPRET=1 python -m tests.codegen.without_a_gpu interpret CASE
python -m tests.codegen.without_a_gpu build
"""

import re
import subprocess
import sys
import tempfile
import warnings

import torch
import triton
from triton.backends.compiler import GPUTarget

import torchdg
from tests.codegen.functions import ALL, COMMON, assert_like_torch
from tests.codegen.schemes import SCHEMES, assert_same_as_eager
from torchdg._utils.trees import tensors_of
from torchdg.codegen import loops
from torchdg.codegen.gpu import loop
from torchdg.problems.parameters import ensemble
from torchdg.timestepping.settings import Settings, build_engine

BUILDS = {
    "advection, q=2": ("advection", {}),
    "river, q=2, both limiters": ("examples/river/case.yaml", {"limiters": ("shock", "positivity")}),
    "shallow water, q=2": ("shallow-water-subcritical", {}),
    "polytrope, q=2, additive": ("euler-poisson-polytropic", {"basis": "additive"}),
    "2D, q=1, 2 × 2 nodes": ("shallow-water-2d", {"degree": 1, "nodes": 2}),
    "2D, q=2, 5 × 5 nodes": ("shallow-water-2d", {}),
}


def interpret(case):
    if case in SCHEMES:
        gradient = case in ("gravity", "periodic")
        assert_same_as_eager(case, "Triton", samples=3, cells=(5, 3), gradient=gradient)
    elif case == "peaks":
        track = torchdg.Track(["h", "speed"], gauges=[[0.3, 0.4]], maps=True, arrival=1e-6)
        assert_same_as_eager("2D", "Triton", samples=3, cells=(5, 3), degree=0, gradient=False, track=track)
    elif case == "float32":
        assert_same_as_eager("2D", "Triton", samples=9, cells=(5, 3), degree=0, steps=2, dtype=torch.float32)
    else:
        assert_like_torch(COMMON, torch.float64)  # the interpreter lacks NVIDIA's library of functions


class Launches(dict):
    """Stands in for the driver: keeps each kernel with the types that it is launched with, and runs nothing."""

    def jitted(self, source):
        kernel, launches = JITTED(source), self

        class Grid:
            def __getitem__(self, grid):
                return lambda *arguments, **options: launches.setdefault(kernel, arguments)

        return Grid()

    def usage(self, architecture):
        """The most registers and the most spilt bytes of any kernel."""
        found = [resources(kernel, arguments, architecture) for kernel, arguments in self.items()]
        return [max(column) for column in zip(*found, strict=True)]


def resources(kernel, arguments, architecture):
    types = {torch.float64: "*fp64", torch.float32: "*fp32"}
    signature = {
        parameter.name: types[value.dtype] if isinstance(value, torch.Tensor) else parameter.annotation or "i32"
        for parameter, value in zip(kernel.params, arguments, strict=False)
    }
    source = triton.compiler.ASTSource(kernel, signature | {"BLOCK": "constexpr"}, {"BLOCK": loop.BLOCK})
    built = triton.compile(source, target=GPUTarget("cuda", architecture, 32), options=loop.OPTIONS)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(built.asm["cubin"])
        file.flush()
        report = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    return tuple(map(int, re.search(r"REG:(\d+) STACK:(\d+)", report).groups()))


def launches_of(name, options, *, backward):
    problem, launches = torchdg.get_problem(name), Launches()
    engine, loop.jitted = build_engine(problem, Settings(**options)), launches.jitted
    inputs, state = engine.prepare(ensemble(problem.parameters, problem.parameters.sample(2)), problem.steady_state, 1)
    generated = loops.GeneratedLoops([engine.stepper.step], inputs, state)
    if backward:
        wanted = [position for position, tensor in enumerate(tensors_of(inputs)) if tensor.shape[-1] == 2]
        generated.pull_back(engine.stepper.step, inputs, state, 1, state, wanted)
    else:
        generated.repeat(engine.stepper.step, inputs, state, 1)
    return launches


def every_operation():
    def body(constants, state):
        return (torch.stack([f(*constants[0]).double() for f in ALL.values()]),), constants[0][0, 0] > 0

    launches, tensors = Launches(), [(torch.ones(size, 1, 1).double(),) for size in (2, len(ALL))]
    loop.jitted = launches.jitted
    loops.GeneratedLoops([body], *tensors).repeat(body, *tensors, 1)
    return launches


def build(*chosen):
    """Prints, for each scheme and direction, the registers and the spilt bytes on sm_80 and then on sm_90."""
    for label in chosen or BUILDS:
        name, _, direction = label.partition(":")
        for way in [direction] if direction else ["forward", "backward"]:
            launches = launches_of(*BUILDS[name], backward=way == "backward") if name in BUILDS else every_operation()
            print(name, way, *launches.usage(80), *launches.usage(90), sep=" | ", flush=True)


if __name__ == "__main__":
    warnings.filterwarnings("error", category=torchdg.TorchDGWarning, module="torchdg.timestepping.generated")
    JITTED, loops.TARGETS["cpu"] = loop.jitted, loops.TARGETS["cuda"]
    {"interpret": interpret, "build": build}[sys.argv[1]](*sys.argv[2:])
