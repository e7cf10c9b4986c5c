"""The threads that run kernels. They last, since starting one takes as long as a small job; and sleep when idle."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache


def on_threads(tasks: Sequence[Callable[[], object]], *, is_brief: bool) -> None:
    """All at once. Unless they are brief, this thread only waits, so that Ctrl-C reaches it.

    The tasks then run on, so each must hold the memory that it uses.
    """
    try:
        started = [_pool().submit(task) for task in tasks[is_brief:]]
        for task in tasks[:is_brief]:
            task()
        for future in started:
            future.result()
    except BaseException:
        _pool.cache_clear()  # it may have lost count of its idle threads
        raise


@cache
def _pool() -> ThreadPoolExecutor:
    """It must start a thread whenever none is idle, since the members of a team wait for each other."""
    return ThreadPoolExecutor(2**20, "torchdg")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
