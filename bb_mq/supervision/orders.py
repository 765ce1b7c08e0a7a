"""Operators' orders in words, for the peers' logs and for `bb-mq status`."""

from bb_mq.formats.manifest import Manifest
from bb_mq.formats.times import MAX_TIME, in_utc
from bb_mq.protocol.poster.reports import Reports
from bb_mq.protocol.wire.messages import HandoverOrder, Order
from bb_mq.supervision.logs import printable

_MAX_TEXT_CHARACTERS = 200


def describe(order: Order | HandoverOrder, author: str) -> str:
    what = f"to end period {order.period}"
    if isinstance(order, HandoverOrder):
        what += f" and hand the board to {order.successor.hex()[:16]}"
    elif order.final:
        what = f"to end the election with period {order.period}"
    elif order.only is not None:
        what += f" and then take {'only ' + ', '.join(order.only) if order.only else 'all kinds'}"
    who = author or f"the unlisted key {order.operator.hex()[:16]}"
    return printable(f"order by {who} {what}"[:_MAX_TEXT_CHARACTERS])


def fields_of(order: Order | HandoverOrder, author: str) -> dict[str, object]:
    """`issued_at` is by the operator's own clock."""
    issued = in_utc(min(order.issued_ms, MAX_TIME * 1000) / 1000)
    what: dict[str, object] = (
        {"successor": order.successor.hex()}
        if isinstance(order, HandoverOrder)
        else {"final": order.final, "only": None if order.only is None else list(order.only)}
    )
    return {
        "operator": author or None,
        "operator_key": order.operator.hex(),
        "period": order.period,
        **what,
        "issued_at": issued.isoformat(timespec="milliseconds"),
    }


def order_notes(manifest: Manifest, reports: Reports) -> list[str]:
    notes = [f"Pending: the {describe(each.order, each.author)}." for each in reports.pending()]
    signed, needed = reports.ending_operators(), reports.operators_to_end()
    if too_old := ", ".join(manifest.peers[peer].name for peer in reports.too_old()):
        notes.append(
            f"Too old, or never started: {too_old}. Until every peer has run this release, "
            "orders do not lapse, and one operator can end the election."
        )
    elif 0 < len(signed) < needed:
        last = min(each.order.period for each in reports.pending() if each.order.final) + 1
        notes.append(
            f"Ending the election takes {needed} operators, and {len(signed)} ordered it. "
            f"The others must do so before period {last} ends."
        )
    return notes
