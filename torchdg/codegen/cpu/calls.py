"""The structures of driver.c and maps.c, which explain them."""

import ctypes
from collections.abc import Sequence
from enum import IntEnum

Op = IntEnum("Op", "KERNEL FILL COPY ADD LARGEST SUM_BEFORE SUM_AFTER SPREAD READ WRITE", start=0)
FAR = 255


def _integers(names: str) -> list[tuple[str, type]]:
    return [(name, ctypes.c_int64) for name in names.split()]


class View(ctypes.Structure):
    _fields_ = _integers("offset row_step column_step near_lanes far")


class Buffer(ctypes.Structure):
    _fields_ = _integers("offset entries width height rows item")


class Call(ctypes.Structure):
    _fields_ = (
        *_integers("op is_shared"),
        ("kernel", ctypes.c_void_p),
        ("views", ctypes.POINTER(View)),
        *_integers("slots rows columns first_lane lanes row column halo"),
        ("source", Buffer),
        ("target", Buffer),
        ("value", ctypes.c_double),
        *_integers("tensor first_entry stop_entry"),
    )


class Calls(ctypes.Structure):
    _fields_ = (("calls", ctypes.POINTER(Call)), *_integers("count"))

    @classmethod
    def of(cls, calls: Sequence[Call]) -> "Calls":
        return cls((Call * len(calls))(*calls), len(calls))


class Job(ctypes.Structure):
    _fields_ = (
        *((name, Calls) for name in ("enter", "body", "body_back", "leave")),
        *_integers("lanes lane_x row_x team running state state_bytes tape"),
        ("active", Buffer),
        *_integers("reach distances"),
        ("tensors", ctypes.c_void_p),
        ("tables", ctypes.c_void_p),
        *_integers("samples iterations next_sample arrivals is_cancelled"),
    )


class MapJob(ctypes.Structure):
    _fields_ = (
        ("kernel", ctypes.c_void_p),
        ("views", ctypes.POINTER(View)),
        ("tensors", ctypes.c_void_p),
        *_integers("slots"),
        ("sizes", ctypes.c_int64 * 3),
        *_integers("samples next_run"),
    )
