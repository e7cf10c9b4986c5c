"""Tensors whose device is `cuda`, on a CPU build of torch. They refuse what a GPU's would, and count transfers."""

from contextlib import contextmanager, nullcontext
from functools import partial
from types import SimpleNamespace

import torch
from torch.utils._python_dispatch import _disable_current_modes

aten = torch.ops.aten
GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
MEMORY = 2**33

# Each makes the host wait: for a value, for the shape of its result, or for an error code.
_READING = {
    *"_local_scalar_dense equal allclose is_nonzero nonzero masked_select _unique2 unique_dim".split(),
    *"unique_consecutive bincount _linalg_check_errors linalg_lstsq linalg_eig _linalg_eigh _linalg_svd".split(),
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}

traffic = SimpleNamespace(reads=0, bytes_read=0, writes=0, forbidden=None)


@contextmanager
def without_transfers(where):
    outer, traffic.forbidden = traffic.forbidden, where
    try:
        yield
    finally:
        traffic.forbidden = outer


def _note(kind, name, size=0):
    assert not traffic.forbidden, f"`{name}` makes the host wait for the device, in {traffic.forbidden}"
    setattr(traffic, kind, getattr(traffic, kind) + 1)
    traffic.bytes_read += size


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        layout = host.shape, host.stride(), host.storage_offset()
        new = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=host.dtype, device=GPU)
        new.host = host
        return new

    def __repr__(self):
        return f"{self.host} on the GPU"

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __deepcopy__(self, memo):
        copy = memo[id(self)] = self.detach().clone().requires_grad_(self.requires_grad)
        vars(copy).update({name: value for name, value in vars(self).items() if name != "host"})
        return copy

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def tolist(self):
        with _disable_current_modes():
            return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if torch._C._is_torch_function_mode_enabled():
            return torch.overrides.handle_torch_function(torch.Tensor.numpy, (self,), self, force=force)
        if force:
            return self.detach().cpu().numpy()
        raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first")

    def data_ptr(self):
        return self.host.data_ptr()

    # With these, `Module.to` keeps each parameter the same object, as it does for a real GPU.
    def __tensor_flatten__(self):
        return ["host"], None

    @staticmethod
    def __tensor_unflatten__(inner, *_):
        return OnDevice(inner["host"])

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        # In inference mode, operations such as `to` arrive whole.
        if (
            torch.is_inference_mode_enabled()
            and (result := function.decompose(*args, **kwargs or {})) is not NotImplemented
        ):
            return result
        return _run(function, *args, **kwargs or {})


def _map(function, value):
    if isinstance(value, torch.Tensor):
        return function(value)
    return type(value)(_map(function, part) for part in value) if type(value) in (list, tuple) else value


def _unwrapped(may_be_on_host, name, tensor):
    if isinstance(tensor, OnDevice):
        return tensor.host
    if not may_be_on_host(tensor):
        raise RuntimeError(f"Expected all tensors to be on the same device, but {name} found cuda:0 and cpu")
    return tensor


def _run(function, /, *args, **kwargs):
    name, first = function.overloadpacket.__name__, args[0] if args else None
    to_host = (kwargs.get("device") or GPU).type != "cuda"
    if "device" in kwargs and not to_host:
        kwargs["device"] = CPU
    if name == "copy_":
        target, source = (getattr(tensor, "host", tensor) for tensor in args[:2])
        if target is first:
            _note("reads", name, source.nbytes)
        elif source is args[1]:
            _note("writes", name)
        target.copy_(source)
        return first
    if name in _READING or (to_host and kwargs["device"] == CPU and name == "_to_copy"):
        _note("reads", name, first.host.nbytes * to_host)
    # Torch takes a number from the host, unless it is the thing written to, or the operation is not pointwise.
    takes_numbers = torch.Tag.pointwise in function.tags or name in (*_INDEXING, "fill_", "masked_fill_", "clamp_")
    written = first if function._schema.is_mutable and "out" not in kwargs else kwargs.get("out")
    unwrap = partial(_unwrapped, lambda tensor: takes_numbers and not tensor.ndim and tensor is not written, name)
    if name in _INDEXING:
        for index in (index for index in args[1] if index is not None):
            is_masked_fill = name != "index" and len(args[1]) == 1 and args[2].numel() == 1
            if not isinstance(index, OnDevice):
                _note("writes", name)
            elif index.dtype == torch.bool and not is_masked_fill:
                _note("reads", name)
        args = (_unwrapped(lambda _: False, name, first), _map(lambda i: getattr(i, "host", i), args[1]), *args[2:])
        args = (*args[:2], *_map(unwrap, args[2:]))
    else:
        args = _map(unwrap, args)
    result = function(*args, **{key: _map(unwrap, value) for key, value in kwargs.items()})
    if name.startswith("empty") and not to_host:  # what was never written reads as NaN
        result.untyped_storage().fill_(1 if result.dtype == torch.bool else 255)
    if result is None or written is None:
        return result if to_host else _map(OnDevice, result)
    if isinstance(written, OnDevice) and (written.shape, written.stride()) != (result.shape, result.stride()):
        with torch._C._DisableTorchDispatch(), torch.utils._mode_utils.no_dispatch():
            torch.ops.aten.as_strided_.default(written, result.shape, result.stride(), result.storage_offset())
    return written


_library = torch.library.Library("aten", "IMPL")


def install():
    """Torch itself must already have the hooks of backend.cpp."""
    # These are reached with no tensor of ours, or where torch turns off the dispatch to Python.
    for function in (
        *(aten.empty.memory_format, aten.empty_strided.default, aten.copy_.default, aten.view.default),
        *(aten.arange.default, aten.arange.start, aten.arange.start_step, aten.eye.default, aten.linspace.default),
    ):
        _library.impl(function, partial(_run, function), "CUDA")
    _library.impl("_efficientzerotensor", partial(_run, aten.zeros.default), "CUDA")
    torch.autograd.set_multithreading_enabled(False)
    stream = SimpleNamespace(cuda_stream=0, wait_stream=lambda other: None)
    answers = {
        **dict.fromkeys(["_lazy_init", "init", "set_device", "synchronize", "empty_cache", "manual_seed_all"]),
        **{"is_available": True, "device_count": 1, "current_device": 0, "is_current_stream_capturing": False},
        **{"get_device_capability": (8, 0), "get_device_name": "no GPU", "mem_get_info": (MEMORY, MEMORY)},
        **{"current_stream": stream, "get_rng_state_all": [], "set_rng_state_all": None, "device": nullcontext()},
    }
    for name, answer in answers.items():
        setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
