"""Where buffers lie in one block of memory."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

from torchdg.codegen.program import Buffer, Launch, touched


class Layout:
    """`offsets` and `size` are in bytes. What is to last is reserved first, and temporary buffers follow it."""

    def __init__(self, bytes_of: Callable[[Buffer], int]) -> None:
        self.bytes_of = bytes_of
        self.offsets: dict[Buffer, int] = {}
        self.size = self._lasting_size = 0

    def reserve(self, buffers: Iterable[Buffer]) -> None:
        for buffer in buffers:
            self.offsets[buffer] = self.size
            self.size = self._lasting_size = self.size + self.bytes_of(buffer)

    def placed(self, launches: Sequence[Launch]) -> Iterator[Launch]:
        """Each launch, while its buffers have their offsets.

        A temporary buffer takes the place of one that is no longer needed, which is likely still in the cache.
        """
        lasting, top = set(self.offsets), self._lasting_size
        last_use = {buffer: index for index, launch in enumerate(launches) for buffer in touched(launch)}
        free: dict[int, list[int]] = defaultdict(list)
        for index, launch in enumerate(launches):
            temporaries = [buffer for buffer in dict.fromkeys(touched(launch)) if buffer not in lasting]
            for buffer in temporaries:
                if buffer not in self.offsets:
                    size = self.bytes_of(buffer)
                    self.offsets[buffer], top = (free[size].pop(), top) if free[size] else (top, top + size)
            self.size = max(self.size, top)
            yield launch
            for buffer in temporaries:
                if last_use[buffer] == index:
                    free[self.bytes_of(buffer)].append(self.offsets.pop(buffer))
