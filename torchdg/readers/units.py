"""Units as people write them, converted by Pint."""

import re
import unicodedata
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

from torchdg.errors import InputError

if TYPE_CHECKING:
    import pint

_PLAIN = {"", "-", "m", "s", "m2/s", "m^2/s", "m3/s/m", "s/m^(1/3)", "s/m^1/3"}
_KINDS = {"m": "length", "s": "time", "m2/s": "discharge per unit width", "m3/s": "discharge", "m/s": "rain per time"}
_SPELLINGS = {
    r"cfs|cusecs?|cubic feet per second": "ft3/s",
    r"cms|cumecs?|cubic met(er|re)s per second": "m3/s",
    r"kcfs": "kft*ft2/s",
    r"hrs": "h",
    r"us[ _]survey[ _]f(oo|ee)?t|ftus": "survey_foot",
    r"(m|ft)[ _]?(a\.?s\.?l\.?|a?msl|a?od|ahd|nap|ngf|nhn|navd ?88|ngvd ?29)": r"\1",  # a height, and its datum
}


def to_si(unit: str, target: str | None) -> float:
    """The factor that takes `unit` to `target`. With no target the quantity is unknown, and none is converted."""
    plain = unit.replace(" ", "").lower()
    if plain in ("", "-", target) or (plain in _PLAIN and target not in _KINDS):
        return 1.0
    if target not in _KINDS:
        raise InputError(
            f"the unit {unit!r} is not converted, since the problem's own are not known. Give plain numbers"
        )
    found = [quantity for text in _readings(unit) if (quantity := _parsed(text)) is not None]
    for quantity in found:
        if quantity.is_compatible_with(_parsed(target)):
            return float(f"{quantity.to(_parsed(target)).magnitude:.15g}")
    if target == "m2/s" and any(quantity.is_compatible_with(_parsed("m3/s")) for quantity in found):
        raise InputError(
            f"{unit} is a whole discharge, but the channel has no width. Give `width` in the case, or name the bed's "
            "column of widths. The parameter discharge is then in m3/s too"
        )
    if target == "m3/s" and any(quantity.is_compatible_with(_parsed("m2/s")) for quantity in found):
        raise InputError(
            f"{unit} is per unit width, but a whole discharge is needed here. Give m3/s, or leave a river's width out"
        )
    raise InputError(f"{unit!r:.40} is not a unit of {_KINDS[target]}, such as {target.replace('m/s', 'mm/h')}")


def _readings(unit: str) -> list[str]:
    """As written, and in lower case. A lone M or FT is no molar and no femtotesla."""
    text = unicodedata.normalize("NFKC", unit).replace("\N{MINUS SIGN}", "-").strip()
    for pattern, spelling in _SPELLINGS.items():
        if match := re.fullmatch(pattern, text.lower()):
            return [match.expand(spelling)]
    return [text, text.lower()]


def _parsed(text: str) -> "pint.Quantity | None":
    # Pint would evaluate any arithmetic, however long it took.
    text = re.sub(r"(?<=[a-zA-Z])(?:\^|\*\*)?(-?\d)", r"**\1", text)
    if re.fullmatch(r"([a-zA-Z_]++(\*\*-?\d)?[ */.]*){1,6}", text[:60]) and len(text) <= 60:
        with suppress(Exception):  # its parser raises many types
            return 1.0 * _registry().parse_units(text.replace(".", " "))
    return None


@cache
def _registry() -> "pint.UnitRegistry":
    import pint  # it takes half a second, which tables in metres and seconds are spared

    return pint.UnitRegistry()
