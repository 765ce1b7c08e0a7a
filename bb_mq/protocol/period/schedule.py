"""When a peer calls for the end of a period by itself."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

from bb_mq.errors import InputError

_DAY_SECONDS = 86400
_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": _DAY_SECONDS}
_INTERVAL = re.compile(r"([1-9][0-9]{0,6}) ?([smhd])", re.I | re.A)
_DAILY = re.compile(r"(?:daily +(?:at +)?)?([01]?[0-9]|2[0-3]):([0-5][0-9]) +(\S+)", re.I | re.A)
# Capitals rule out `localtime` and the other files that differ from one peer's host to the next.
_ZONE = re.compile(r"[A-Z][\w+-]{0,30}(?:/[A-Z][\w+-]{0,30}){0,2}", re.A)
_MAX_SKEW_SECONDS = 60


@dataclass(frozen=True)
class Schedule:
    """Boundaries at whole multiples of an interval since 1970, or daily at a local time.

    Either way all peers find the same boundaries, whenever each of them started.
    """

    typical_seconds: int
    daily: tuple[time, ZoneInfo] | None = None

    @classmethod
    def parse(cls, text: str) -> Schedule | None:
        text = text.strip()
        if text.lower() == "manual":
            return None
        if match := _INTERVAL.fullmatch(text):
            return cls(int(match[1]) * _UNIT_SECONDS[match[2].lower()])
        if match := _DAILY.fullmatch(text):
            return cls(_DAY_SECONDS, (time(int(match[1]), int(match[2])), _zone(match[3])))
        raise InputError(
            f"the period {text!r} must be manual, an interval such as 30s, 10m, 1h or 1d, "
            "or a daily time with its zone, such as '20:00 Australia/Melbourne'"
        )

    def due(self, opened: float) -> float:
        """The end of a period that opened at this Unix time.

        It is one boundary on, however many an outage has spanned. A boundary just ahead is
        skipped: it is the one that opened this period, seen from a clock that is a little slow.
        """
        return self.boundary_after(opened + min(self.typical_seconds / 2, _MAX_SKEW_SECONDS))

    def boundary_after(self, after: float) -> float:
        if self.daily is None:
            return (after // self.typical_seconds + 1) * self.typical_seconds
        # A local time that occurs twice counts the first time; a skipped one, late by the jump.
        at, zone = self.daily
        today = datetime.fromtimestamp(after, zone).date()
        days = (today + timedelta(days=offset) for offset in range(-1, 3))
        return next(t for day in days if (t := datetime.combine(day, at, zone).timestamp()) > after)


def _zone(name: str) -> ZoneInfo:
    if _ZONE.fullmatch(name):
        with suppress(KeyError, ValueError, OSError):
            return ZoneInfo(name)
    raise InputError(f"unknown time zone {name[:60]!r}: expected one such as Australia/Melbourne")
