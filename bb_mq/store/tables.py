"""How a table's fields are kept in Redis, whose log has no checksums of its own.

Names are checked as well as values. Otherwise a changed bit could turn one name into another, and a
later write to that one would wipe out the traces.
"""

import struct
from collections.abc import Iterator, Mapping
from contextlib import suppress
from zlib import crc32

from bb_mq.crypto import merkle
from bb_mq.errors import InputError, Invalid
from bb_mq.limits import MIB
from bb_mq.protocol.period.batches import LISTING
from bb_mq.protocol.wire.batch import Listing, decode_listing
from bb_mq.store.bodies import Place
from bb_mq.store.connection import Command, Connection

TABLES = b"bb-mq:tables"
PLACE = b"place:"  # the field, in a period's table, that says where a batch's bodies are
_CHECKSUM = struct.Struct(">I")
_STEP_BYTES, _STEP_FIELDS = 4 * MIB, 4096


class StoreDamaged(InputError):
    """The store may not hold all that the peer has promised, so the peer must not sign."""


class RolledBack(StoreDamaged):
    """The store lacks commits that it had confirmed."""


def key_of(table: int) -> bytes:
    """The number is there twice, so that one changed byte cannot give another table's key."""
    return b"bb-mq:state:%d:%d" % (table, table)


def version_1_key_of(table: int) -> bytes:
    return b"bb-mq:table:%d" % table


def stored_name(table: int, name: bytes) -> bytes:
    return name + _CHECKSUM.pack(crc32(name, table))


def set_fields(table: int, fields: Mapping[bytes, bytes]) -> Command:
    command, pack = [b"HSET", key_of(table)], _CHECKSUM.pack
    for name, value in fields.items():
        so_far = crc32(name, table)
        command += name + pack(so_far), value + pack(crc32(value, so_far))
    return command


def checked(table: int, raw_name: bytes, raw_value: bytes) -> tuple[bytes, bytes]:
    """The name and the value that were stored."""
    name, value = raw_name[: -_CHECKSUM.size], raw_value[: -_CHECKSUM.size]
    so_far = crc32(name, table)
    found = raw_name[-_CHECKSUM.size :], raw_value[-_CHECKSUM.size :]
    if found != (_CHECKSUM.pack(so_far), _CHECKSUM.pack(crc32(value, so_far))):
        raise StoreDamaged(f"a field of table {table} fails its checksum")
    return name, value


def checked_numbers(connection: Connection) -> set[int]:
    """The tables' numbers. A changed byte in a key's name takes fields out of their table."""
    numbers = _numbers(connection)
    for number in numbers:
        types = set(connection.run(["TYPE", key_of(number)], ["TYPE", version_1_key_of(number)]))
        if types - {b"none"} != {b"hash"}:
            raise StoreDamaged(f"table {number} is missing")
    if strays(connection):
        raise StoreDamaged("fields have strayed from their table")
    return numbers


def strays(connection: Connection) -> list[bytes]:
    """The keys that hold fields of ours, and are no table."""
    numbers, found = _numbers(connection), []
    expected = {name(number) for name in (key_of, version_1_key_of) for number in numbers}
    for key in set(connection.scan("TYPE", "hash")) - expected:
        (raw_name,) = connection.attempt(["HRANDFIELD", key, 1]) or [b""]
        names = (stored_name(number, raw_name[: -_CHECKSUM.size]) for number in numbers)
        if key.startswith(b"bb-mq:") or raw_name in names:
            found.append(key)
    return found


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
            place = Place.in_redis(_version_1_listing(table, value).body_bytes())
            fields[PLACE + name.removeprefix(LISTING)] = place.encode()
        size_bytes += len(value)
        if size_bytes >= _STEP_BYTES or len(names) == _STEP_FIELDS or count == len(old):
            yield [set_fields(table, fields), ["HDEL", version_1_key_of(table), *names]]
            names, fields, size_bytes = [], {}, 0


def _numbers(connection: Connection) -> set[int]:
    return {int(each) for each in connection.run(["SMEMBERS", TABLES])[0] if each.isdigit()}


def _version_1_listing(table: int, value: bytes) -> Listing:
    """Version 1 had no checksums, but a batch's keys must hash to its root."""
    with suppress(Invalid, struct.error):
        listing: Listing = decode_listing(value)
        is_whole = len(listing.entry_lengths) == len(listing.body_lengths)
        if is_whole and merkle.root(merkle.leaf_hashes(listing.entries().all())) == listing.root:
            return listing
    raise StoreDamaged(f"a batch of period {table} does not match its hash")
