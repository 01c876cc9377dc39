"""Dates written as text, read only where they can mean one thing."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, timezone

import numpy as np

from lifmpi.data.times.units import seconds_into_day
from lifmpi.data.times.zones import UNIVERSAL, OffsetAtHour, zone_from_offsets
from lifmpi.io.table import Where
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.system import progress
from lifmpi.system.errors import InputError

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(?P<day>\d{{1,4}}(?P<mark>[-/.])\d\d?(?P=mark)\d{{1,4}}|\d{{4}}[-/]\d\d|\d\d?[-/. ]+{_MONTH}[-/., ]+\d{{2,4}}"
    rf"|{_MONTH}[-/. ]+(?:\d\d?[-/, ]+)?\d{{4}})"
    r"(?:(?:T|,?\s+)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<meridiem>[ap]m)?"
    r"\s*(?:Z|UTC|GMT|(?P<sign>[+-])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?)?",
    re.IGNORECASE,
)
_ORDERS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d", "%Y %m"),
    *("%d %b %Y", "%d %b %y", "%b %d %Y", "%b %Y"),
)
_EPOCH = datetime(1970, 1, 1)
_UTC_EPOCH = _EPOCH.replace(tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def is_date(cell: str) -> bool:
    """Say whether a cell has the shape of a date, with or without a time."""
    return _DATE.fullmatch(cell) is not None


@dataclass
class Dates:
    """Parses a column of dates piece by piece, and works out the order of day, month and year."""

    may_wait: bool = False  # whether an ambiguous piece is accepted for now, since another file may settle it
    allowed: tuple[str, ...] = _ORDERS  # the orders to try, which are fewer on a second pass
    fitting: tuple[str, ...] = _ORDERS  # the orders that fit all pieces so far
    ambiguity: InputError | None = None  # about the first piece that could be read in two ways
    offsets: set[OffsetAtHour] = field(default_factory=set)  # from UTC, of the times that have one
    has_zoneless: bool = False

    def __call__(self, cells: Sequence[str], where: Where) -> np.ndarray:
        """Return datetime64, in UTC if the cells give a zone. `where` describes a cell's place for messages."""
        try:
            moments = [*map(datetime.fromisoformat, cells)]
        except ValueError:
            moments = self._in_any_order(cells, where)
        ticks = [(moment - (_UTC_EPOCH if moment.tzinfo else _EPOCH)) // _MICROSECOND for moment in moments]
        offsets = [moment.utcoffset() for moment in moments] if any(moment.tzinfo for moment in moments) else []
        self.has_zoneless |= not offsets or None in offsets
        seen = {(tick // 3_600_000_000, offset) for tick, offset in zip(ticks, offsets, strict=False)}
        self.offsets |= {(hour, offset // timedelta(minutes=1)) for hour, offset in seen if offset is not None}
        return np.array(ticks, dtype=np.int64).view("datetime64[us]")

    def must_reread(self, peers: Peers) -> bool:
        """Collective, after all pieces: say whether any was ambiguous, and if so allow only the orders that fit all."""
        ambiguity, self.may_wait = peers.first(self.ambiguity), False
        if ambiguity is None:
            return False
        by_rank = peers.allgather(self.fitting)
        self.allowed = tuple(order for order in _ORDERS if all(order in own for own in by_rank))
        if not self.allowed:
            raise ambiguity
        return True

    def zone(self, peers: Peers) -> str:
        zone = zone_from_offsets(set().union(*peers.allgather(self.offsets)))
        if peers.any(self.has_zoneless) and zone not in ("", UNIVERSAL) and peers.is_master:
            progress.warn("some times have no zone, though others do. They are taken as UTC: give them their zone")
        return zone

    def _in_any_order(self, cells: Sequence[str], where: Where) -> list[datetime]:
        # For each order that still fits, what it makes of each distinct day.
        readings: dict[str, dict[str, datetime]] = {order: {} for order in self.allowed}
        days, clocks, zones = [], [], []
        for position, cell in enumerate(cells):
            match = _DATE.fullmatch(cell)
            if match and match["day"] not in next(iter(readings.values())):
                _narrow(readings, match["day"])
            seconds = seconds_into_day(match) if match else None
            if not match or not readings or seconds is None:
                raise InputError(f"{where(position)}: {cell!r:.60} is not a date like those above it. Write YYYY-MM-DD")
            days.append(match["day"])
            clocks.append(timedelta(seconds=seconds))
            zones.append(_zone(match))
        self.fitting = tuple(order for order in self.fitting if order in readings)
        first, *others = readings.values()
        for other in (other for other in others if other != first):
            position, day = next((i, day) for i, day in enumerate(days) if first[day] != other[day])
            ambiguity = InputError(
                f"{where(position)}: the date '{day}' is ambiguous: it may be {first[day]:%d %B %Y} or "
                f"{other[day]:%d %B %Y}, and no other row tells day from month. Write dates as YYYY-MM-DD"
            )
            if not self.may_wait:
                raise ambiguity
            self.ambiguity = self.ambiguity or ambiguity
        moments = (first[day] + clock for day, clock in zip(days, clocks, strict=True))
        return [
            moment.replace(tzinfo=UTC).astimezone(zone) if zone else moment
            for moment, zone in zip(moments, zones, strict=True)
        ]


def from_digits(column: np.ndarray, peers: Peers = ALONE) -> np.ndarray:
    """Return numbers such as 20240131 as dates if they all are valid ones, and otherwise the column as it is."""
    known, days = ~np.isnan(column), None
    if ((column[known] >= 1e7) & (column[known] < 3e7) & (column[known] % 1 == 0)).all():
        numbers, inverse = np.unique(column[known].astype(np.int64), return_inverse=True)
        with suppress(ValueError):
            days = np.array([datetime.fromisoformat(str(number)) for number in numbers], dtype="datetime64[us]")
    if peers.any(days is None) or not peers.any(known.any()) or days is None:
        return column
    dates = np.full(len(column), "NaT", dtype="datetime64[us]")
    dates[known] = days[inverse]
    return dates


def _zone(match: re.Match[str]) -> timezone | None:
    if not match["sign"]:
        return UTC if match[0].upper().endswith(("Z", "UTC", "GMT")) else None
    offset = timedelta(hours=min(int(match["zone_hour"]), 23), minutes=min(int(match["zone_minute"] or 0), 59))
    return timezone(-offset if match["sign"] == "-" else offset)


def _narrow(readings: dict[str, dict[str, datetime]], day: str) -> None:
    """Read a day in each order, and drop the orders in which it is no date."""
    words = [word[:3] if word.isalpha() else word for word in re.findall(r"\w+", day)]
    for order in list(readings):
        try:
            readings[order][day] = datetime.strptime(" ".join(words), order)
        except ValueError:
            del readings[order]
