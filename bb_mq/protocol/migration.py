"""Reading a store of format version 1, which kept the open period and all orders in one field."""

from collections.abc import Mapping

from bb_mq.protocol.orders import ending, kinds, orders
from bb_mq.protocol.period import sealing
from bb_mq.protocol.wire.messages import Fields, OpenKinds, Order, Signed, decoder, encode

_FIELD = b"sealing"


class _Version1(Fields, frozen=True):
    period: int
    seal: tuple[Signed, ...]
    opened_at: float | None
    call: Signed | None
    closing_order: Order | None
    kinds_order: Order | None
    final_order: Order | None
    only: tuple[str, ...]
    stopped_in: int  # 0 while the peer still endorses


_decode = decoder(_Version1)


def migrate(lasting: Mapping[bytes, bytes]) -> dict[bytes, bytes]:
    """The fields to add, in one commit. A crash before it leaves the old field to be read again."""
    if _FIELD not in lasting or sealing.FIELD in lasting:
        return {}
    old: _Version1 = _decode(lasting[_FIELD])
    final_orders = (old.final_order,) if old.final_order else ()
    new: dict[bytes, Fields] = {
        sealing.FIELD: sealing.SealingState(old.period, old.seal, old.opened_at, old.call),
        kinds.FIELD: kinds.KindsState(old.kinds_order, OpenKinds(only=old.only)),
        ending.FIELD: ending.EndingState(final_orders, stopped=old.stopped_in > 0),
    }
    if old.closing_order:
        new[orders.FIELD] = old.closing_order
    return {name: encode(value) for name, value in new.items()}
