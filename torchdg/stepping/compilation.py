"""Compiling kernels with torch.compile, and keeping them on disk."""

import json
import os
import platform
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from torchdg.discretization.layout import Tensors
from torchdg.errors import InputError, TorchDGWarning
from torchdg.files import atomic_path, cache_folder
from torchdg.stepping.step import Kernel
from torchdg.stepping.tracing import Traceable, fingerprint, free_axes, resized, trace

MODES = ("auto", "on", "off")

_INDUCTOR_OPTIONS: dict[str, Any] = {
    # The defaults would cut a stage into many loops, each with its own trip through memory.
    "max_fusion_size": 4096,
    "cpp.max_horizontal_fusion_size": 4096,
    "aggressive_fusion": True,
    "realize_opcount_threshold": 300,
    "realize_reads_threshold": 100,
    "realize_acc_reads_threshold": 100,
    # The layout is right as it is. These would only lengthen compiling, or undo the vectorisation.
    "unroll_reductions_threshold": 1,
    "cpp.enable_tiling_heuristics": False,
    "cpp.enable_loop_tail_vec": False,
    "pick_loop_orders": False,
    "pattern_matcher": False,
    "size_asserts": False,
    "cpp.enable_floating_point_contract_flag": "fast",
    "cpp.dynamic_threads": True,
}

_loaded: dict[str, "CompiledKernel"] = {}
_broken: set[str] = set()
_warned: set[str] = set()


class CompiledKernel:
    def __init__(self, function: Any, names: Sequence[str], constants: Tensors) -> None:
        self.function, self.names = function, names
        self.constants = [constants[name] for name in sorted(constants)]

    def __call__(self, tensors: Tensors) -> tuple[Tensor, ...]:
        return self.function.fn(None, *[tensors[name] for name in self.names], *self.constants)

    def accepts(self, tensors: Tensors) -> bool:
        """Torch's guards, checked once for a batch rather than at every stage."""
        inputs = [tensors[name].detach() for name in self.names]
        return bool(self.function.guard_check(None, *inputs, *self.constants))


class Variant:
    """One kernel, for one pattern of tensors. `sizes` is [*cell, sample]."""

    def __init__(self, kernel: Traceable, tensors: Tensors, sizes: Sequence[int]) -> None:
        self.kernel, self.tensors, self.sizes = kernel, tensors, sizes
        digest = fingerprint(kernel, self._examples((5, 7, 3)))
        self.key = f"{digest}-{platform.machine()}-{torch.backends.cpu.get_cpu_capability()}"
        self.path = cache_folder("kernels") / f"{self.key}.bin"

    @property
    def state(self) -> str:
        return "loaded" if self.key in _loaded else "stored" if self.path.is_file() else "new"

    def get(self) -> Kernel | None:
        """The compiled kernel; or None, with one warning, if it cannot be compiled."""
        if self.key not in _loaded and self.key not in _broken:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # torch's own deprecations
                    _loaded[self.key] = self._load() or self._compile()
            except Exception as error:  # whatever stops the compiler, eager code gives the same answer
                _broken.add(self.key)
                _warn_once(f"{type(error).__name__}: {str(error).strip().partition(os.linesep)[0]:.200}")
        kernel = _loaded.get(self.key)
        return kernel if kernel is not None and kernel.accepts(self.tensors) else None

    def _examples(self, new_sizes: Sequence[int]) -> Tensors:
        return resized(self.tensors, self.sizes, new_sizes[-len(self.sizes) :])

    def _compile(self) -> CompiledKernel:
        code, names, constants = trace(self.kernel, self._examples((5, 7, 3)))
        # Typical sizes, from which inductor chooses the loops to vectorise and to share among threads.
        typical = (61, 67, 96) if self.sizes[-1] > 1 else (211, 223 if len(self.sizes) == 3 else 20011, 1)
        examples = self._examples(typical)
        for name in names:
            for axis in free_axes(self.tensors[name], self.sizes):
                torch._dynamo.maybe_mark_dynamic(examples[name], examples[name].ndim + axis)
        compiled: Any = torch.compile(
            code, fullgraph=True, options=_INDUCTOR_OPTIONS | {"guard_filter_fn": _on_tensors}
        )
        function = compiled.aot_compile(((None, *(examples[name] for name in names), *constants.values()), {}))
        with suppress(InputError, OSError):  # a cache that cannot be written only costs time
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_path(self.path) as draft:
                function.save_compiled_function(str(draft))
            with atomic_path(self.path.with_suffix(".safetensors")) as draft:
                safetensors.torch.save_file(constants, draft, {"names": json.dumps(names)})
        return CompiledKernel(function, names, constants)

    def _load(self) -> CompiledKernel | None:
        try:
            device = str(self.tensors["u"].device)
            with safetensors.safe_open(self.path.with_suffix(".safetensors"), "pt", device) as stored:
                names = json.loads(stored.metadata()["names"])
                constants = {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
            # With other options, inductor would not recognise its own binary, and would build it again.
            with self.path.open("rb") as file, import_module("torch._inductor.config").patch(_INDUCTOR_OPTIONS):
                return CompiledKernel(torch.compiler.load_compiled_function(file), names, constants)
        except Exception:  # missing, damaged or from another machine: it is compiled again
            return None


def _on_tensors(guards: Sequence[Any]) -> list[bool]:
    """The guards to keep. The others are on torch's settings, such as its thread count, which no kernel reads."""
    return [guard.guard_type in ("TENSOR_MATCH", "SHAPE_ENV") for guard in guards]


def _warn_once(cause: str) -> None:
    if not _warned:
        _warned.add(cause)
        message = "cannot compile, so the solver runs eagerly, several times slower. Is a C++ compiler on PATH?"
        warnings.warn(f"{message} ({cause})", TorchDGWarning, stacklevel=2)
