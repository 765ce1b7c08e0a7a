from datetime import UTC, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo, available_timezones

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bb_mq.errors import InputError
from bb_mq.protocol.period.schedule import Schedule

HOUR = 3600


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def closes(text, opened, count):
    """When each period ends, if the next one opens on the instant."""
    schedule = Schedule.parse(text)
    return [opened := schedule.due(opened) for _ in range(count)]


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("30s", 30), (" 10 M ", 600), ("1h", HOUR), ("2d", 48 * HOUR), ("daily at 8:05 UTC", 86400)],
)
def test_accepted_spellings(text, seconds):
    assert Schedule.parse(text).typical_seconds == seconds


def test_manual_is_no_schedule():
    assert Schedule.parse("Manual") is None


@pytest.mark.parametrize(
    "text", ["", "0s", "-1s", "30", "1.5h", "1w", "5\u017f", "20:00", "24:00 UTC", "20:60 UTC"]
)
def test_other_spellings_are_refused_with_examples(text):
    with pytest.raises(InputError, match="must be manual, an interval such as"):
        Schedule.parse(text)


@pytest.mark.parametrize(
    "zone",
    ["Mars/Olympus", "Australia", "../UTC", "/etc/passwd", "localtime", "__init__/x", "A/" * 600],
    ids=lambda zone: zone[:12],
)
def test_an_unknown_zone_is_named(zone):
    with pytest.raises(InputError, match=f"unknown time zone '{zone[:12]}"):
        Schedule.parse(f"20:00 {zone}")


def test_every_named_zone_is_accepted():
    for zone in (each for each in available_timezones() if not each.endswith("localtime")):
        assert Schedule.parse(f"20:00 {zone}").daily[1].key == zone


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        # Evenings on either side of a change: days of 23 and 25 hours.
        ("20:00 Australia/Melbourne", ["2024-10-05 10:00", "2024-10-06 09:00"]),
        ("20:00 Australia/Melbourne", ["2024-04-06 09:00", "2024-04-07 10:00"]),
        ("20:00 America/New_York", ["2024-03-10 01:00", "2024-03-11 00:00"]),
        ("20:00 America/New_York", ["2024-11-03 00:00", "2024-11-04 01:00"]),
        ("20:00 Australia/Lord_Howe", ["2024-10-05 09:30", "2024-10-06 09:00"]),
        # A time that the clocks skip still closes that day.
        ("2:30 Europe/Berlin", ["2024-03-30 01:30", "2024-03-31 01:30", "2024-04-01 00:30"]),
        ("2:30 Australia/Melbourne", ["2024-10-04 16:30", "2024-10-05 16:30", "2024-10-06 15:30"]),
        ("0:00 America/Santiago", ["2024-09-07 04:00", "2024-09-08 04:00", "2024-09-09 03:00"]),
        # A time that occurs twice closes once.
        ("2:30 Europe/Berlin", ["2024-10-26 00:30", "2024-10-27 00:30", "2024-10-28 01:30"]),
        ("2:30 Australia/Melbourne", ["2024-04-05 15:30", "2024-04-06 15:30", "2024-04-07 16:30"]),
        # Samoa had no 30 December.
        ("20:00 Pacific/Apia", ["2011-12-30 06:00", "2011-12-31 06:00", "2012-01-01 06:00"]),
    ],
)
def test_a_daily_close_across_a_change_of_the_clocks(text, expected):
    times = list(map(utc, expected))
    assert closes(text, times[0] - HOUR, len(times)) == times


@pytest.mark.parametrize(
    "zone", ["Europe/London", "America/Santiago", "Australia/Melbourne", "Pacific/Kiritimati"]
)
@pytest.mark.parametrize("at", ["0:00", "1:30", "2:30", "23:30"])
def test_a_year_has_exactly_one_close_each_local_day(zone, at):
    times = closes(f"{at} {zone}", utc("2024-01-01"), 366)
    days = [datetime.fromtimestamp(time, ZoneInfo(zone)).date() for time in times]
    assert {later - earlier for earlier, later in pairwise(days)} == {timedelta(days=1)}


SCHEDULES = st.sampled_from(["1s", "30s", "7m", "1h", "1d", "2:30 Europe/Berlin"]).map(
    Schedule.parse
)
TIMES = st.floats(utc("2020-01-01"), utc("2040-01-01"))


@given(SCHEDULES, TIMES, st.floats(-0.45, 0.45))
def test_peers_with_slightly_different_clocks_find_the_same_boundary(schedule, start, error):
    boundary = schedule.due(start)
    seen = boundary + error * min(schedule.typical_seconds, 120)
    assert schedule.due(seen) == schedule.due(boundary) > boundary


@given(SCHEDULES, TIMES, st.floats(2, 500))
def test_an_outage_over_many_boundaries_costs_one_close(schedule, opened, periods_down):
    length = schedule.typical_seconds
    back = opened + periods_down * length
    assert schedule.due(opened) <= back  # so the period closes at once, and the next one opens
    following = schedule.due(back)
    assert min(length / 2, 60) <= following - back <= length * 25 / 24 + min(length / 2, 60)
    on_time = opened
    while on_time < following:
        on_time = schedule.due(on_time)
    assert on_time == following
