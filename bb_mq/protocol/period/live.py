"""The periods that a peer holds: the open one, and those that are not on its board yet."""

from collections.abc import Mapping
from typing import NamedTuple

from bb_mq.protocol.context import Context
from bb_mq.protocol.period.door import Door
from bb_mq.protocol.period.period import Period
from bb_mq.protocol.period.repair import Repair


class Live(NamedTuple):
    """A period, with the two ways by which other peers add to it."""

    period: Period
    door: Door
    repair: Repair

    @classmethod
    def load(cls, context: Context, number: int, stored: Mapping[bytes, bytes]) -> Live:
        period = Period(context, number, stored)
        door = Door(context, period)
        return cls(period, door, Repair(context, period, door))
