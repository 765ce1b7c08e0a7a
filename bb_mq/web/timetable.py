"""`GET /v1/schedule`: when the open period should end. Nobody signs this, so it is only a hint."""

import time

import orjson
from starlette.requests import Request
from starlette.responses import Response

from bb_mq.formats.times import rfc_3339
from bb_mq.protocol.period.schedule import Schedule
from bb_mq.web.copies import Copies
from bb_mq.web.reading import CHANGING


class Timetable:
    def __init__(self, copies: Copies, schedule: Schedule | None) -> None:
        self._copies, self._schedule = copies, schedule

    def next_close(self, _: Request) -> Response:
        fields = {"next_close": rfc_3339(self._next_close())}
        return Response(orjson.dumps(fields), headers=CHANGING, media_type="application/json")

    def _next_close(self) -> float | None:
        newest = next(iter(self._copies.newest_first()), None)
        if self._schedule is None or (newest and newest.board.final):
            return None
        # The open period began shortly before the last one was published.
        opened = newest.dates().published_by if newest else None
        return max(self._schedule.boundary_after(time.time()), self._schedule.due(opened or 0))
