"""What a case says of one table or raster."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Layout:
    """Its fields are a case's keys. `key` names the table there; with none, nobody could have said any of this."""

    key: str | None = None
    bare_file: str | None = None
    """The file's name, if the case gave nothing else."""
    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    rows: Mapping[str, str] = field(default_factory=dict)
    bridges_gaps: bool = False
    no_data: tuple[float, ...] | None = None
    dates: str | None = None
    timezone: str | None = None
    stations: str | None = None
    datum: float = 0.0
    variable: str | None = None
    """Of a raster; or its band."""
    positive: str | None = None
    crs: str | None = None

    def advice(self, entry: str) -> str:
        """How to add an entry to the table's description."""
        if self.bare_file is None:
            return f"add `{entry}` to the case's {self.key}"
        return f"write `{self.key}: {{file: {self.bare_file}, {entry}}}`"
