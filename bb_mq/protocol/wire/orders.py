"""The bytes that are signed for an operator's order, and hashed for the peers' decision on one."""

from collections.abc import Iterable
from hashlib import sha256

from bb_mq.formats.manifest import Manifest
from bb_mq.formats.tags import prefixed, tag
from bb_mq.protocol.wire.messages import FirstPage, HandoverOrder, HandoverPage, OpenKinds, Order


def order_message(manifest: Manifest, order: Order | HandoverOrder) -> bytes:
    """What an operator signs."""
    if isinstance(order, HandoverOrder):
        numbers = order.period.to_bytes(8) + order.issued_ms.to_bytes(8)
        return tag("handover order") + manifest.board_id + numbers + order.successor
    only = b"\0" if order.only is None else b"\1" + _joined(order.only)
    numbers = order.period.to_bytes(8) + order.issued_ms.to_bytes(8) + bytes([order.final])
    return tag("order") + manifest.board_id + numbers + only


def first_page_digest(page: FirstPage) -> bytes:
    if isinstance(page, HandoverPage):
        terms = page.terms
        fields = page.period.to_bytes(8) + page.rest + terms.successor
        fields += sha256(terms.manifest).digest() + _joined(terms.only)
        return sha256(tag("handover page") + fields).digest()
    numbers = page.period, page.kinds.period, page.kinds.issued_ms
    fields = b"".join(number.to_bytes(8) for number in numbers) + page.rest
    return sha256(tag("kinds page") + fields + _joined(page.kinds.only)).digest()


def _joined(kinds: Iterable[str]) -> bytes:
    return b"".join(prefixed(kind.encode()) for kind in kinds)


def is_later(one: Order | OpenKinds, other: Order | OpenKinds | None) -> bool:
    """The kinds break a tie, or each peer would keep whichever order it heard first."""
    return other is None or _rank(one) > _rank(other)


def _rank(order: Order | OpenKinds) -> tuple[int, int, tuple[str, ...]]:
    return order.period, order.issued_ms, order.only or ()
