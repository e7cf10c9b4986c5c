"""Dates as gauges and spreadsheets write them. Nothing is guessed: a date that could be two days is refused."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from torchdg.errors import InputError
from torchdg.readers.sheets import Sheet

ORDERS = ("day-first", "month-first")

_MONTHS = "january february march april may june july august september october november december"
_DAYS = (
    r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?=[t ]|$)",
    r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d(?=[t, ]|$))",
    r"(?P<day>\d\d?)[-./ ]*(?P<month>[a-z]{3,9})[-.,/ ]*(?P<year>\d{4}|\d\d(?=[t, ]|$))",
    r"(?P<month>[a-z]{3,9})[-./ ]*(?P<day>\d\d?)[-,/ ]+(?P<year>\d{4})",
)
_CLOCK = (
    r"(?:[t,:_ ]+(?P<hour>\d\d?)(?:[:h.]?(?P<minute>\d\d)(?:[:.]?(?P<seconds>\d\d(?:[.,]\d+)?))?)?"
    r" *(?P<half>[ap])?(?(half)\.?m\.?))? *(?P<zone>[a-z+-].*)?"
)
_FORMS = [re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?{day}{_CLOCK}", re.I | re.A) for day in _DAYS]
# Hours east of Greenwich. CST and the like are those of North America, as in USGS files.
_ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3},
    **{"AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AKST": -9, "AKDT": -8, "HST": -10, "JST": 9, "AWST": 8, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
_LAST_SHORT_YEAR = 68  # as POSIX reads two digits: 2068, and then 1969

Parts = dict[str, str | None]


def is_date(text: str) -> bool:
    return _parts(text) is not None


def parse_zone(text: str) -> tzinfo:
    if text.upper() in _ZONES:
        return timezone(timedelta(hours=_ZONES[text.upper()]))
    if match := re.fullmatch(r"(?:utc|gmt)? ?([+-])([01]?\d)(?::?([0-5]\d))?", text, re.I):
        return timezone(int(f"{match[1]}1") * timedelta(hours=int(match[2]), minutes=int(match[3] or 0)))
    try:
        return ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        raise InputError(f"unknown time zone {text!r:.40}. Write it as +01:00, UTC or Europe/Paris") from None


def parse_date(text: str) -> datetime:
    """One that needs no others to be read."""
    if (parts := _parts(text)) is None or parts.get("first"):
        raise InputError(f"{text!r:.40} is not a date such as 2021-03-01 14:30")
    return _built(parts, None)


def read_dates(sheet: Sheet, column: str, texts: Sequence[str]) -> list[datetime]:
    """Either all have a fixed offset from UTC, or none has a zone."""
    rows = []
    for row, text in enumerate(texts):
        if (parts := _parts(text)) is None:
            raise sheet.error(row, column, f"{text!r:.40} is not a date such as 2021-03-01 14:30")
        rows.append(parts)
    order, zone, dates = _order(sheet, column, rows, texts), _usual_zone(sheet, column), list[datetime]()
    for row, parts in enumerate(rows):
        try:
            date = _built(parts, order)
        except InputError as error:
            raise sheet.error(row, column, f"{texts[row]!r}: {error}") from None
        if date.tzinfo is None and zone is not None:
            date = date.replace(tzinfo=zone)
        if date.tzinfo is not None:
            if date.astimezone(UTC).astimezone(date.tzinfo).replace(tzinfo=None) != date.replace(tzinfo=None):
                advice = sheet.layout.advice("timezone: +01:00")
                problem = f"the clocks of {date.tzinfo} skipped {texts[row]}. If the gauge kept one offset all year"
                raise sheet.error(row, column, f"{problem}, {advice}, with its own")
            date = _with_fixed_offset(date, dates[-2:])
        if dates and (date.tzinfo is None) != (dates[0].tzinfo is None):
            advice = sheet.layout.advice("timezone: UTC")
            raise sheet.error(
                row, column, f"only some dates have a time zone. For the others, {advice}, with their own"
            )
        dates.append(date)
    return dates


def _with_fixed_offset(date: datetime, earlier: Sequence[datetime]) -> datetime:
    """When clocks go back an hour comes twice, and the order of the rows says which is meant."""
    first, second = (date.replace(tzinfo=timezone(date.replace(fold=n).utcoffset() or timedelta())) for n in (0, 1))
    if not earlier or earlier[-1].tzinfo is None:
        return first
    if earlier[0] > earlier[-1]:  # the newest row comes first
        return second if second < earlier[-1] else first
    return first if first > earlier[-1] else second


def _parts(text: str) -> Parts | None:
    return next((match.groupdict() for form in _FORMS if (match := form.fullmatch(text))), None)


def _usual_zone(sheet: Sheet, column: str) -> tzinfo | None:
    """The case's, or one that stands where a unit would."""
    if sheet.layout.timezone:
        return parse_zone(sheet.layout.timezone)
    units = (sheet.unit(name) for name in (column, "date") if name in sheet.places)
    for unit in units:
        try:
            return parse_zone(unit)
        except InputError:
            continue
    return None


def _order(sheet: Sheet, column: str, rows: Sequence[Parts], texts: Sequence[str]) -> str | None:
    """Of the day and the month, where both are numbers."""
    pairs = {row: (int(p["first"] or 0), int(p["second"] or 0)) for row, p in enumerate(rows) if p.get("first")}
    pattern = sheet.unit("date" if "date" in sheet.places else column).lower()
    stated = {"dd": "day-first", "mm": "month-first"}.get(pattern[:2])
    if order := sheet.layout.dates or stated:
        return order
    for order, place in zip(ORDERS, (0, 1), strict=True):
        if any(pair[place] > 12 for pair in pairs.values()):
            return order
    for row, (first, second) in pairs.items():
        if first != second:
            advice = sheet.layout.advice("dates: day-first")
            problem = (
                f"{texts[row]!r} is ambiguous: either number may be the month. To say which, {advice} or month-first"
            )
            raise sheet.error(row, column, problem)
    return ORDERS[0]


def _built(parts: Parts, order: str | None) -> datetime:
    day, month, year = parts.get("day") or "", parts.get("month") or "", int(parts["year"] or 0)
    if parts.get("first"):
        day, month = (parts["first"] or "", parts["second"] or "")[:: 1 if order == "day-first" else -1]
    if not month.isdigit():
        numbers = [str(n) for n, name in enumerate(_MONTHS.split(), start=1) if name.startswith(month.lower())]
        if not numbers:
            raise InputError(f"{month} is no month in English. Write dates as 2021-03-01")
        month = numbers[0]
    if year < 100:
        year += 2000 if year <= _LAST_SHORT_YEAR else 1900
    hour, minute = int(parts["hour"] or 0), int(parts["minute"] or 0)
    seconds = float((parts["seconds"] or "0").replace(",", "."))
    clock = timedelta(hours=hour, minutes=minute, seconds=seconds)
    if minute > 59 or seconds >= 61 or clock > timedelta(days=1) or (parts["half"] and not 1 <= hour <= 12):
        raise InputError("there is no such time of day")
    if parts["half"]:
        clock += timedelta(hours=hour % 12 - hour + 12 * (parts["half"].lower() == "p"))
    zone = parse_zone(parts["zone"]) if parts["zone"] else None
    try:
        return datetime(year, int(month), int(day), tzinfo=zone) + clock  # so 24:00 is the next midnight
    except (ValueError, OverflowError):
        raise InputError(f"there is no such day{f', read {order}' if parts.get('first') else ''}") from None
