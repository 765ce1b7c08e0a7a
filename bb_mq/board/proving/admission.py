"""The audit's check of the admission rules, from nothing but the board and the manifest."""

import tempfile
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from bb_mq.admission import validators
from bb_mq.admission.checks import check_body, payload_of
from bb_mq.admission.roll import MAX_LINE_BYTES, Line, Roll
from bb_mq.board import layout
from bb_mq.board.proving.sorting import Sorter
from bb_mq.board.reading.hosts import errors_about
from bb_mq.board.reading.pinned import read_pinned
from bb_mq.board.reading.sources import Source
from bb_mq.errors import InputError, Invalid, Unavailable
from bb_mq.formats.admission import RollPin
from bb_mq.formats.item import Entry, Item
from bb_mq.formats.manifest import Manifest


class AdmissionCheck:
    """Of one manifest's periods. Fetches the pinned files that `scratch` lacks, and checks all."""

    def __init__(self, manifest: Manifest, source: Source, scratch: Path, validate: bool) -> None:
        self._manifest, rules = manifest, manifest.rules
        for pin in rules.pins.values():
            if not (path := scratch / pin.sha256).exists() or path.stat().st_size != pin.size:
                with path.open("wb") as file:
                    file.writelines(read_pinned(pin, source))
        counted = {pin for kind, pin in rules.rolls.items() if rules.admit[kind].counts}
        by_pin = {pin: Roll(pin, [scratch / pin.sha256]) for pin in rules.rolls.values()}
        for pin in by_pin:
            with errors_about(source, layout.pinned_path(pin.sha256)):
                _check_roll(scratch / pin.sha256, pin, is_one_to_one=pin in counted)
        self._rolls = {kind: by_pin[pin] for kind, pin in rules.rolls.items()}
        try:
            self._validators = {
                kind: validators.start(pin, (scratch / pin.parameters.sha256).read_bytes())
                for kind, pin in rules.validators.items()
                if validate
            }
        except (Unavailable, InputError) as error:
            raise Unavailable(f"{error}. --skip-validators audits all the rest") from None

    def fault(self, entry: bytes, body: bytes) -> str | None:
        """Which rule an item breaks, but for `after`. Raises `Unavailable` if a validator fails."""
        (key, kind, _), rules = Entry.parse(entry), self._manifest.rules
        if kind not in rules.admit:
            return None
        objection = check_body(self._manifest, self._rolls, key, kind, body)
        if not objection and (validator := self._validators.get(kind)):
            item = Item(kind=kind, key=key, body=payload_of(rules, kind, body))
            try:
                objection = validators.validate(validator, item)
            except Unavailable as error:
                raise Unavailable(f"on the {kind} under the key {key!r}, {error}") from None
        return objection.refusal(rules, kind).reason if objection else None


def _check_roll(path: Path, pin: RollPin, is_one_to_one: bool) -> None:
    """In a roll that is out of order, two readers could disagree on who is listed."""
    count, previous = 0, None
    with tempfile.TemporaryFile(dir=path.parent) as scratch:
        keys = Sorter(scratch)
        for count, line in enumerate(_lines(path), 1):
            if line is None or (previous and bool(line.key) != bool(previous.key)):
                raise Invalid(f"line {count} is malformed")
            if previous and line.author <= previous.author:
                raise Invalid(f"line {count} is out of order, or repeats an author")
            if is_one_to_one:
                keys.add([line.key.encode()])
            previous = line
        if count != pin.count:
            raise Invalid(f"lists {count} authors, and the manifest says {pin.count}")
        if is_one_to_one and (
            not (previous and previous.key) or any(a == b for a, b in pairwise(keys))
        ):
            raise Invalid("does not pair authors and keys one to one")


def _lines(path: Path) -> Iterator[Line | None]:
    with path.open("rb") as file:
        while written := file.readline(MAX_LINE_BYTES):
            yield Line.parse(written)
