"""Users' names in files: none may hide another, and none may turn into a formula or a number in a spreadsheet."""

import re
from collections.abc import Collection, Iterable

_FORMULA_OR_VALUE = re.compile(r"[=+\-@\t\r].*|\s*[\d.,(][\d.,\s:/()%eE+-]*|true|false", re.IGNORECASE | re.DOTALL)


def free_names(names: Iterable[str], taken: Collection[str], prefix: str) -> dict[str, str]:
    """Each name as a file has it. One that is taken, or that NetCDF cannot hold, gets the prefix."""
    names, found = list(names), dict[str, str]()
    for name in names:
        free = re.sub(r"[/\x00-\x1f]", "_", name).rstrip()
        while free in taken or free in found.values() or (free != name and free in names) or not re.match(r"\w", free):
            free = prefix + free
        found[name] = free
    return found


def as_text(cell: object) -> object:
    """An apostrophe marks text in any spreadsheet."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA_OR_VALUE.fullmatch(cell) else cell
