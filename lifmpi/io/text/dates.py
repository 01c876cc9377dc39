"""Dates written as text, read only where they can mean one thing."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, timezone

import numpy as np

from lifmpi.data.times.units import MICROSECONDS, ORIGIN, seconds_into_day
from lifmpi.data.times.zones import UNIVERSAL, Sighting, zone_seen
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.system import progress
from lifmpi.system.errors import InputError

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(?P<day>\d{{1,4}}(?P<mark>[-/.])\d\d?(?P=mark)\d{{1,4}}|\d{{4}}[-/]\d\d|\d\d?[-/. ]+{_MONTH}[-/., ]+\d{{2,4}}"
    rf"|{_MONTH}[-/. ]+(?:\d\d?[-/, ]+)?\d{{4}})"
    r"(?:(?:T|,?\s+)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap]m)?"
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
    """Reads a column of dates, piece by piece. If it `may_wait`, later pieces may tell day from month."""

    may_wait: bool = False
    orders: tuple[str, ...] = _ORDERS  # of day, month and year, that fit all pieces so far
    sightings: set[Sighting] = field(default_factory=set)
    doubt: InputError | None = None  # about the first piece that could be read in two ways
    has_zoneless: bool = False
    settled: tuple[str, ...] = _ORDERS

    def __call__(self, cells: Sequence[str], where: Callable[[int], str]) -> np.ndarray:
        """Return datetime64, in UTC if the cells give a zone. `where` describes a cell's place for messages."""
        try:
            moments = [*map(datetime.fromisoformat, cells)]
        except ValueError:
            moments = self._in_any_order(cells, where)
        ticks = [(moment - (_UTC_EPOCH if moment.tzinfo else _EPOCH)) // _MICROSECOND for moment in moments]
        offsets = [moment.utcoffset() for moment in moments] if any(moment.tzinfo for moment in moments) else []
        self.has_zoneless |= not offsets or None in offsets
        seen = {(tick // 3_600_000_000, offset) for tick, offset in zip(ticks, offsets, strict=False)}
        self.sightings |= {(hour, offset // timedelta(minutes=1)) for hour, offset in seen if offset is not None}
        return np.array(ticks, dtype=np.int64).view("datetime64[us]")

    def must_reread(self, peers: Peers) -> bool:
        """Collective: after all pieces, settle what some left open. Say whether they must then be read again."""
        doubt, self.may_wait = peers.first(self.doubt), False
        if doubt is None:
            return False
        fitting = peers.allgather(self.orders)
        self.settled = tuple(order for order in _ORDERS if all(order in own for own in fitting))
        if not self.settled:
            raise doubt
        return True

    def zone(self, peers: Peers) -> str:
        zone = zone_seen(set().union(*peers.allgather(self.sightings)))
        if peers.any(self.has_zoneless) and zone not in ("", UNIVERSAL) and peers.is_master:
            progress.warn("some times have no zone, though others do. They are taken as UTC: give them their zone")
        return zone

    def _in_any_order(self, cells: Sequence[str], where: Callable[[int], str]) -> list[datetime]:
        readings: dict[str, dict[str, datetime]] = {order: {} for order in self.settled}  # the orders that fit so far
        days, clocks, zones = [], [], []
        for position, cell in enumerate(cells):
            match = _DATE.fullmatch(cell)
            if match and match["day"] not in next(iter(readings.values())):
                _narrow(readings, match["day"])
            clock = _clock(match) if match else None
            if not match or not readings or clock is None:
                raise InputError(f"{where(position)}: {cell!r:.60} is not a date like those above it. Write YYYY-MM-DD")
            days.append(match["day"])
            clocks.append(clock)
            zones.append(_zone(match))
        self.orders = tuple(order for order in self.orders if order in readings)
        first, *others = readings.values()
        for other in (other for other in others if other != first):
            position, day = next((i, day) for i, day in enumerate(days) if first[day] != other[day])
            doubt = InputError(
                f"{where(position)}: the date '{day}' is ambiguous: it may be {first[day]:%d %B %Y} or "
                f"{other[day]:%d %B %Y}, and no other row tells day from month. Write dates as YYYY-MM-DD"
            )
            if not self.may_wait:
                raise doubt
            self.doubt = self.doubt or doubt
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


def from_offsets(column: np.ndarray, units: str, calendar: str) -> np.ndarray | None:
    """Return times in CF units such as "hours since 1900-1-1" as dates, or None unless the calendar is Gregorian."""
    match = ORIGIN.fullmatch(units.strip())
    clock = _clock(match) if match else None
    if not match or clock is None or match["unit"].lower() not in MICROSECONDS:
        return None
    try:
        origin = datetime.strptime(match["day"], "%Y-%m-%d") + clock
    except (ValueError, OverflowError):
        return None
    # The "standard" calendar is Julian until October 1582.
    if calendar != "proleptic_gregorian" and (calendar not in ("standard", "gregorian") or origin.year < 1583):
        return None
    offsets = np.rint(column.astype(float) * MICROSECONDS[match["unit"].lower()])
    return None if (np.abs(offsets) > 1e18).any() else np.datetime64(origin, "us") + offsets.astype("timedelta64[us]")


def _zone(match: re.Match[str]) -> timezone | None:
    if not match["sign"]:
        return UTC if match[0].upper().endswith(("Z", "UTC", "GMT")) else None
    offset = timedelta(hours=min(int(match["zone_hour"]), 23), minutes=min(int(match["zone_minute"] or 0), 59))
    return timezone(-offset if match["sign"] == "-" else offset)


def _narrow(readings: dict[str, dict[str, datetime]], day: str) -> None:
    words = [word[:3] if word.isalpha() else word for word in re.findall(r"\w+", day)]
    for order in list(readings):
        try:
            readings[order][day] = datetime.strptime(" ".join(words), order)
        except ValueError:
            del readings[order]


def _clock(match: re.Match[str]) -> timedelta | None:
    seconds = seconds_into_day(match)
    return None if seconds is None else timedelta(seconds=seconds)
