"""An operator's order to end a period, and the wait for its checkpoint."""

import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec

from bb_mq.deployment import Deployment
from bb_mq.errors import Invalid, Refused, Unavailable
from bb_mq.formats.checkpoint import Checkpoint
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from bb_mq.protocol.wire.messages import Order, Status
from bb_mq.protocol.wire.orders import order_message
from bb_mq.transport.switchboard import Switchboard

DEFAULT_TIMEOUT_SECONDS = 600.0
_ASK_SECONDS = 0.5
_REACH_SECONDS = 15.0
_REACH_ROUND_TRIPS = 16
_PAUSE_SECONDS = 0.05
_STRAGGLER_SECONDS = 5.0


class Closed(NamedTuple):
    period: int
    checkpoint: Checkpoint


def sign_order(
    manifest: Manifest, keys: Keys, period: int, final: bool, only: Sequence[str] | None
) -> Order:
    kinds = None if only is None else tuple(only)
    order = Order(keys.sign_key, period, time.time_ns() // 1_000_000, final, kinds)
    return msgspec.structs.replace(order, signature=keys.sign(order_message(manifest, order)))


def close_period(
    deployment: Deployment,
    *,
    final: bool = False,
    only: Sequence[str] | None = None,
    timeout_seconds: float = DEFAULT_TIMEOUT_SECONDS,
) -> Closed:
    """End the open period. Unless None, `only` is the kinds open afterwards; empty is all."""
    manifest, keys, started = deployment.manifest, deployment.operator_keys(), time.monotonic()
    with Switchboard(manifest, deployment.addresses, keys) as switchboard:
        answers = _reach(manifest, switchboard, timeout_seconds)
        if not final and sum(status.final for status in answers) > manifest.tolerated:
            raise Refused("the election has ended, so there is no period to close")
        period = sorted((status.period for status in answers), reverse=True)[manifest.tolerated]
        order, leave_at = sign_order(manifest, keys, period, final, only), started + timeout_seconds
        closed = None
        while time.monotonic() < leave_at:
            switchboard.tell(order)
            answers = _answers(switchboard)
            done = [s for s in answers if (s.final if final else s.published >= period)]
            if len(done) > manifest.tolerated:
                closed = _newest(manifest, done) or closed
            if closed and len(done) >= manifest.threshold:
                # A user may read any peer's board next, so wait a little for the slower peers too.
                if len(done) == len(answers):
                    break
                now = time.monotonic()
                leave_at = min(leave_at, now + _STRAGGLER_SECONDS + (now - started))
            time.sleep(min(_ASK_SECONDS, _PAUSE_SECONDS + (time.monotonic() - started) / 100))
    if closed is None:
        sealed = sum(status.period > period for status in answers) > manifest.tolerated
        state = "has ended but is not published" if sealed else "has not ended"
        raise Unavailable(
            f"period {period} {state} after {timeout_seconds:g} s. The peers that list this "
            "operator carry on by themselves; `bb-mq status` shows how far they are"
        )
    return closed


def _reach(manifest: Manifest, switchboard: Switchboard, timeout_seconds: float) -> list[Status]:
    started = time.monotonic()
    while len(answers := _answers(switchboard)) < manifest.threshold:
        if len(switchboard.denied) > manifest.tolerated:
            raise Refused("the peers do not list this operator's key")
        reach_seconds = _REACH_SECONDS + _REACH_ROUND_TRIPS * switchboard.round_trip_seconds()
        if time.monotonic() >= started + min(timeout_seconds, reach_seconds):
            raise Unavailable(
                f"{len(answers)} of {len(manifest.peers)} peers answer, and closing takes "
                f"{manifest.threshold}; nothing was ordered"
            )
    return answers


def _answers(switchboard: Switchboard) -> list[Status]:
    wait_seconds = _ASK_SECONDS + 2 * switchboard.round_trip_seconds()
    return list(filter(None, switchboard.statuses(wait_seconds)))


def _newest(manifest: Manifest, statuses: list[Status]) -> Closed | None:
    """The newest checkpoint whose period f + 1 peers, and so an honest one, agree on."""
    claims = []
    for status in statuses:
        with suppress(Invalid):
            claims.append(Closed(status.published, Checkpoint.verify(manifest, status.checkpoint)))
    counts = Counter((claim.period, claim.checkpoint.head) for claim in claims)
    sound = [c for c in claims if counts[c.period, c.checkpoint.head] > manifest.tolerated]
    return max(sound, key=lambda claim: claim.period, default=None)
