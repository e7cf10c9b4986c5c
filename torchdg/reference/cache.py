"""Steady states that were found before. Whoever reads one checks that it is still steady, so none is ever stale."""

import hashlib
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress

from torchdg.files import cache_folder

_MOST_BYTES = 2 * 10**9


def key_of(*parts: object) -> bytes:
    return hashlib.sha256(repr(parts).encode()).digest()


def read(keys: Sequence[bytes]) -> list[bytes | None]:
    with suppress(OSError, sqlite3.Error), _database() as database:
        rows = [database.execute("SELECT value FROM states WHERE key = ?", [key]).fetchone() for key in keys]
        return [row and row[0] for row in rows]
    return [None] * len(keys)


def write(values: Mapping[bytes, bytes]) -> None:
    """A cache that cannot be written only costs time. When it is full, the older half goes."""
    with suppress(OSError, sqlite3.Error), _database() as database, database:
        database.executemany("REPLACE INTO states VALUES (?, ?)", values.items())
        pages, free, size = (
            database.execute(f"PRAGMA {name}").fetchone()[0] for name in ("page_count", "freelist_count", "page_size")
        )
        if (pages - free) * size > _MOST_BYTES:
            database.execute("DELETE FROM states WHERE rowid < (SELECT avg(rowid) FROM states)")


@contextmanager
def _database() -> Iterator[sqlite3.Connection]:
    folder = cache_folder("references")
    folder.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(folder / "steady-states.sqlite", timeout=30)) as database:
        database.execute("CREATE TABLE IF NOT EXISTS states (key BLOB PRIMARY KEY, value BLOB)")
        yield database
