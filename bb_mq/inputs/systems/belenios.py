"""Belenios's ballots, keyed by the voter's tracker, from `ballots.jsons` or a `.bel` archive.

An archive's files are named by their hashes. Each `.event.json` has a type and names a
`.data.json`, and the ballots are the data of the events of type `Ballot`.
"""

import re
import sqlite3
from collections.abc import Iterator, Mapping
from hashlib import sha256

import msgspec

from bb_mq.inputs.files.forms import Form
from bb_mq.inputs.files.scratch import database
from bb_mq.inputs.files.walk import File
from bb_mq.inputs.labels import Labels
from bb_mq.inputs.messages import Fault, Misfit, PassedOver, faults_of, quoted
from bb_mq.inputs.systems.system import Recipe, System, member
from bb_mq.inputs.systems.trackers import tracker
from bb_mq.limits import MAX_BODY_BYTES

_ENTRY = re.compile(r"(?:(.*)/)?([0-9a-f]{64})\.(data|event)\.json", re.DOTALL)
_ANSWERS = re.compile(member("answers") + rb"\s*\[")
_BALLOT = member("election_hash") + b"|" + _ANSWERS.pattern + rb"\s*\{\s*" + member("choices")
_OF_HELIOS = re.compile(member("vote_hash|randomness"))


class _Event(msgspec.Struct):
    type: str
    height: int = 0
    parent: str | None = None
    payload: str | None = None


def _key(_fields: Mapping[str, str], body: bytes) -> str:
    if not _ANSWERS.search(body) or _OF_HELIOS.search(body):
        raise Misfit("expected a ballot of Belenios, which has its 'answers' at the top")
    if b"\n" in body or b"\r" in body:
        raise Fault(
            "the ballot has been laid out over several lines, so its hash is no longer the "
            "voter's tracker; post the file as Belenios wrote it"
        )
    return tracker(body)


def _ballots_of_events(files: Iterator[File], passed_over: PassedOver) -> Iterator[File]:
    """The other files as they come, and then the archive's ballots in the order of casting."""
    with database() as store:
        store.execute("CREATE TABLE data (place, hash, name, body)")
        store.execute("CREATE TABLE events (place, hash, name, type, height, parent, payload)")
        for file in files:
            if entry := _ENTRY.fullmatch(file.path):
                with faults_of(file.name):
                    _store(store, file, ascii(entry[1]), entry[2], entry[3])
            else:
                yield file
        for table, name in [("data", "hash"), ("events", "hash"), ("events", "payload")]:
            store.execute(f"CREATE INDEX {table}_{name} ON {table} (place, {name})")
        _refuse_gaps(store)
        for name, body in store.execute(
            "SELECT data.name, body FROM events CROSS JOIN data "
            "ON data.place = events.place AND data.hash = payload "
            "WHERE type = 'Ballot' ORDER BY events.place, height"
        ):
            yield File(name, "", Form.JSON, body, iter([body]))
        for (name,) in store.execute(
            "SELECT name FROM data WHERE NOT EXISTS (SELECT 1 FROM events WHERE type = 'Ballot' "
            "AND events.place = data.place AND payload = data.hash)"
        ):
            passed_over.add(name, "passed over, as it is no ballot")


def _store(store: sqlite3.Connection, file: File, place: str, digest: str, role: str) -> None:
    body, hashed = bytearray(), sha256()
    for block in file.blocks:
        hashed.update(block)
        if len(body) <= MAX_BODY_BYTES:  # a larger one is a tally, or is refused as a ballot
            body += block
    if hashed.hexdigest() != digest:
        raise Fault("the file has been changed: its name is not its hash")
    if role == "data":
        store.execute("INSERT INTO data VALUES (?, ?, ?, ?)", (place, digest, file.name, body))
        return
    try:
        event = msgspec.json.decode(body, type=_Event)
        row = (place, digest, file.name, event.type, event.height, event.parent, event.payload)
        store.execute("INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?)", row)
    except (msgspec.DecodeError, UnicodeError, OverflowError, RecursionError) as error:
        raise Fault(f"expected an event of Belenios: {quoted(str(error))}") from None


def _refuse_gaps(store: sqlite3.Connection) -> None:
    """The archive has no end marker, so only its own links can show that a ballot is missing."""
    for name, lacking in store.execute(
        "SELECT name, 'its ballot' FROM events WHERE type = 'Ballot' AND NOT EXISTS "
        "(SELECT 1 FROM data WHERE data.place = events.place AND data.hash = payload) UNION ALL "
        "SELECT name, 'the event before it' FROM events AS later WHERE parent IS NOT NULL AND NOT "
        "EXISTS (SELECT 1 FROM events WHERE place = later.place AND hash = later.parent)"
    ):
        with faults_of(name):
            raise Fault(f"the archive lacks {lacking}")
    for name, body in store.execute(
        "SELECT name, body FROM data WHERE NOT EXISTS "
        "(SELECT 1 FROM events WHERE events.place = data.place AND payload = data.hash)"
    ):
        if re.search(_BALLOT, body):
            with faults_of(name):
                raise Fault(
                    "this looks like a ballot, but no event casts it: is the archive whole?"
                )


BELENIOS = System(
    name="belenios",
    voters_code="tracker",
    record_files=re.compile(r"ballots\.jsons"),
    rearrange=_ballots_of_events,
    recipes={
        Form.JSON: Recipe(
            labels=Labels(key_rule=_key),
            trace=_BALLOT,
            signature=member("election_hash") + rb"[^\[\n]{0,200}" + member("credential|signature"),
        )
    },
)
