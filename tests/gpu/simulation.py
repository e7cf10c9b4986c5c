"""A pytest plugin that gives a machine with no GPU a simulated one: `pytest -p tests.gpu.simulation -m gpu`.

The generated CUDA C is built as C++, and reaches the host through NVIDIA's bindings and a stand-in for the driver.
With a real GPU this does nothing. $SANITIZER is `address` or `thread`, whose library must be preloaded.
"""

import ctypes
import hashlib
import importlib.util
import os
import re
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
SANITIZER = os.environ.get("SANITIZER")
TORCH = Path(importlib.util.find_spec("torch").origin).parent
IS_SIMULATED = not (TORCH / "lib" / "libtorch_cuda.so").exists()
FLAGS = [f"-fsanitize={SANITIZER}"] if SANITIZER else []


def built(source, *flags):
    """The path of a shared library. Several processes of one run may ask for it at once."""
    folder = HERE.parents[1] / "build" / "simulation"
    path = folder / f"{hashlib.sha256(repr((source, flags, TORCH.stat().st_mtime)).encode()).hexdigest()[:32]}.so"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            command = ["g++", "-std=c++20", "-shared", "-fPIC", "-w", "-x", "c++", "-", "-o", f"{scratch}/a", *flags]
            clean = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
            done = subprocess.run(command, input=source, capture_output=True, text=True, env=clean)
            assert not done.returncode, done.stderr[:3000]
            Path(scratch, "a").replace(path)
    return str(path)


def _simulate():
    libraries = [f"-L{TORCH / 'lib'}", f"-Wl,-rpath,{TORCH / 'lib'}", "-lc10", "-ltorch_cpu"]
    ctypes.CDLL(built((HERE / "backend.cpp").read_text(), f"-I{TORCH / 'include'}", *libraries))  # before torch
    stand_in = ctypes.CDLL(built((HERE / "driver.cpp").read_text(), "-O1", "-Wl,-soname,libcuda.so.1", *FLAGS))

    from tests.gpu import device
    from torchdg.codegen.cuda import compiler, loop

    class HostCompiler(compiler.Nvrtc):
        def __init__(self, architecture):
            self.setting = ("host", FLAGS)

        def compile(self, source, output):
            entries = [f"ENTRY({name})" for name in re.findall(r"#define EXPORTED (\w+)", source)]
            output.write_text(built("\n".join([(HERE / "host.h").read_text(), source, *entries]), *FLAGS))

        def load(self, binary, name):
            return compiler.Function(name, binary.read_bytes() + b"\0")

    device.install()
    loop.Nvrtc = HostCompiler
    return stand_in


driver = _simulate() if IS_SIMULATED else None
