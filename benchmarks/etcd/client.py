"""Create-if-absent over gRPC, with the few messages of etcd's v3 API encoded directly.

The client shares the cores with etcd's members, so a lean client leaves etcd more CPU time.
"""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import cache

import grpc

from bb_mq.errors import Refused, Unknown
from bb_mq.formats.item import Item

Message = dict[int, int | bytes]  # by field number

_TIMEOUT_SECONDS = 30
_OPTIONS = [
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.max_receive_message_length", -1),
]
# Compare{result: EQUAL (the default), target: CREATE, create_revision: 0}; field 3 is the key.
_NEVER_CREATED = b"\x10\x01\x28\x00"


class EtcdClient:
    def __init__(self, channel: grpc.aio.Channel) -> None:
        self._transact = channel.unary_unary("/etcdserverpb.KV/Txn")

    async def post(self, item: Item) -> object:
        return await self.create([item])

    async def create(self, items: Sequence[Item]) -> object:
        """One transaction for all the items, which is cheaper for etcd than a verdict on each."""
        try:
            reply = await self._transact(_transaction(items), timeout=_TIMEOUT_SECONDS)
        except grpc.RpcError as error:
            raise Unknown(f"etcd: {error.details()}") from None
        if not _decode(reply, last_field=2).get(2):  # TxnResponse.succeeded
            raise Refused("etcd: a key exists", clash=True)
        return True


@asynccontextmanager
async def connect(address: str) -> AsyncIterator[EtcdClient]:
    async with grpc.aio.insecure_channel(address, _OPTIONS) as channel:
        yield EtcdClient(channel)


def is_leader(address: str) -> bool:
    try:
        status = _call(address, "Maintenance/Status", b"", timeout_seconds=1)
    except grpc.RpcError:
        return False
    header = status[1]
    return isinstance(header, bytes) and _decode(header)[2] == status.get(4)  # member_id, leader


def count_keys(address: str) -> int:
    everything = _field(1, b"\0") + _field(2, b"\0") + b"\x48\x01"  # key, range_end, count_only
    return int(_call(address, "KV/Range", everything, _TIMEOUT_SECONDS).get(4, 0))  # count


def _call(address: str, method: str, request: bytes, timeout_seconds: float) -> Message:
    with grpc.insecure_channel(address, _OPTIONS) as channel:
        call = channel.unary_unary(f"/etcdserverpb.{method}")
        return _decode(call(request, timeout=timeout_seconds))


def _transaction(items: Sequence[Item]) -> bytes:
    """TxnRequest{compare: each key was never created, success: put each item}."""
    parts = []
    for item in items:
        key = item.key.encode()
        parts.append(_field(1, _NEVER_CREATED + _field(3, key)))
        parts.append(_field(2, _field(2, _field(1, key) + _field(2, item.body))))
    return b"".join(parts)


def _field(number: int, value: bytes) -> bytes:
    return _prefix(number, len(value)) + value


@cache
def _prefix(number: int, length: int) -> bytes:
    prefix = bytearray([number << 3 | 2])
    while length > 0x7F:
        prefix.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*prefix, length])


def _decode(data: bytes, last_field: int = 15) -> Message:
    """The fields up to `last_field`. These replies hold only varints and byte strings."""
    fields: Message = {}
    at = 0
    while at < len(data) and (number := data[at] >> 3) <= last_field:
        is_bytes = data[at] & 7 == 2
        value, at = _varint(data, at + 1)
        fields[number] = data[at : at + value] if is_bytes else value
        at += value if is_bytes else 0
    return fields


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = shift = 0
    while data[at] & 0x80:
        value |= (data[at] & 0x7F) << shift
        at, shift = at + 1, shift + 7
    return value | data[at] << shift, at + 1
