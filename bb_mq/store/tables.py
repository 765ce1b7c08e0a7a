"""How a table's fields are kept in Redis, whose log has no checksums of its own."""

import struct
from collections.abc import Iterator, Mapping
from zlib import crc32

from bb_mq.errors import InputError
from bb_mq.limits import MIB
from bb_mq.protocol.period.batches import LISTING
from bb_mq.protocol.wire.batch import decode_listing
from bb_mq.store.bodies import Place
from bb_mq.store.connection import Command

PLACE = b"place:"  # the field, in a period's table, that says where a batch's bodies are
_CHECKSUM = struct.Struct(">I")
_STEP_BYTES, _STEP_FIELDS = 4 * MIB, 4096


def key_of(table: int) -> bytes:
    return b"bb-mq:state:%d" % table


def version_1_key_of(table: int) -> bytes:
    return b"bb-mq:table:%d" % table


def set_fields(table: int, fields: Mapping[bytes, bytes]) -> Command:
    command = [b"HSET", key_of(table)]
    for name, value in fields.items():
        command += name, value + _checksum(table, name, value)
    return command


def checked(table: int, name: bytes, stored: bytes) -> bytes:
    """The value that was stored. A peer that cannot be sure what it promised must not sign."""
    value = stored[: -_CHECKSUM.size]
    if stored[-_CHECKSUM.size :] != _checksum(table, name, value):
        raise InputError(
            f"the store is damaged: a field of table {table} fails its checksum. Stop the peer, "
            "remove its store, and then run `bb-mq up` and `bb-mq recover`"
        )
    return value


def migration(table: int, old: Mapping[bytes, bytes]) -> Iterator[list[Command]]:
    """Commits that move the fields of a version 1 table to the present one, a few at a time.

    After a crash each field is in just one of the two. Version 1 kept all bodies in Redis, so
    they get places there, and then move out like those of any small commit.
    """
    names: list[bytes] = []
    fields: dict[bytes, bytes] = {}
    size_bytes = 0
    for count, (name, value) in enumerate(old.items(), 1):
        names.append(name)
        fields[name] = value
        if name.startswith(LISTING):
            place = Place.in_redis(decode_listing(value).body_bytes())
            fields[PLACE + name.removeprefix(LISTING)] = place.encode()
        size_bytes += len(value)
        if size_bytes >= _STEP_BYTES or len(names) == _STEP_FIELDS or count == len(old):
            yield [set_fields(table, fields), ["HDEL", version_1_key_of(table), *names]]
            names, fields, size_bytes = [], {}, 0


def _checksum(table: int, name: bytes, value: bytes) -> bytes:
    return _CHECKSUM.pack(crc32(value, crc32(name, table)))
