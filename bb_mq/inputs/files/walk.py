"""Finds the files in what the user named: through folders, archives and compression.

Nothing is written to a path that an archive names. What must be read twice or out of order is
copied to a file that has no name.
"""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from fnmatch import fnmatchcase
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple

from bb_mq.errors import InputError
from bb_mq.inputs.bounds import MAX_ARCHIVE_LEVELS, MAX_WORKBOOK_PARTS
from bb_mq.inputs.files.forms import Form, form_of
from bb_mq.inputs.files.packing import Budget, compression_of, decompressed
from bb_mq.inputs.files.scratch import by_number, copied, in_order
from bb_mq.inputs.files.sources import Source, as_typed, blocks_of, peek
from bb_mq.inputs.files.tars import tar_members
from bb_mq.inputs.files.zips import Zip
from bb_mq.inputs.messages import Fault, PassedOver, faults_of, listed, printable

_HIDDEN = re.compile(r"(^|/)(\.(?!\.?/)|~\$|(thumbs\.db|desktop\.ini|__macosx)(/|$))", re.I)
_ARCHIVE_NAME = re.compile(r"\.(zip|bel|tgz|tbz2?|txz|tar(\.(gz|bz2|xz))?)$", re.I)
_NOT_INCLUDED = "passed over, as --include does not name it"


class File(NamedTuple):
    """One file's content. It can be read only until the next file is asked for.

    `name` is for messages. `path` is its place in the folder or archive that the user named, and
    is empty if the user named the file itself. A workbook comes `whole`, and not in `blocks`.
    """

    name: str
    path: str
    form: Form
    head: bytes
    blocks: Iterator[bytes]
    whole: tuple[IO[bytes], Budget] | None = None


class _Place(NamedTuple):
    name: str
    path: str
    budget: Budget
    level: int = 0
    on_disk: Path | None = None


class Walk:
    """`raw` leaves files as they are stored, and opens only an archive that `include` must search.

    Files come in order of name. In archives, and if `numbered` in folders, `3` comes before `11`.
    """

    def __init__(
        self,
        include: Sequence[str],
        passed_over: PassedOver,
        advance: Callable[[int], None],
        *,
        raw: bool = False,
        numbered: bool = False,
    ) -> None:
        self._include = include
        self._unmatched = list(include)
        self._passed_over = passed_over
        self._advance = advance
        self._raw = raw
        self._numbered = numbered

    def files(self, source: Source) -> Iterator[File]:
        if source.path and source.path.is_dir():
            return self._folder(source.path, "", ())
        return self._stored(source, "")

    def finish(self) -> None:
        """A misspelt pattern would leave out its records, and nobody would know."""
        if self._unmatched:
            raise InputError(
                f"--include {listed(self._unmatched)} matches no file in a folder or an archive"
            )

    def _folder(self, folder: Path, inside: str, above: tuple[Path, ...]) -> Iterator[File]:
        real = folder.resolve()
        if real in above:
            raise InputError(f"{Source(folder)}: this link leads back to a folder that holds it")
        for entry in in_order(self._listing(folder)):
            source = Source(child := folder / os.fsdecode(entry))
            path = inside + as_typed(child.name)
            if _HIDDEN.search(child.name):
                self._passed_over.add(str(source), "skipped, as a hidden file")
            elif child.is_dir():
                yield from self._folder(child, f"{path}/", (*above, real))
            elif not self._may_hold_included(path):
                self._passed_over.add(str(source), _NOT_INCLUDED)
            elif not child.is_file():
                raise InputError(f"{source}: expected an ordinary file or a folder")
            elif _is_output(child):
                self._passed_over.add(str(source), "skipped, as this command's own output")
            else:
                yield from self._stored(source, path)

    def _listing(self, folder: Path) -> Iterator[tuple[bytes, bytes]]:
        try:
            with os.scandir(os.fsencode(folder)) as entries:
                for entry in entries:
                    yield by_number(entry.name) if self._numbered else entry.name, entry.name
        except OSError as error:
            raise InputError(f"{Source(folder)}: cannot be read: {error.strerror}") from None

    def _stored(self, source: Source, path: str) -> Iterator[File]:
        budget = Budget()

        def advance(count: int) -> None:
            budget.packed_bytes += count
            self._advance(count)

        on_disk = None if source.is_pipe else source.path
        return self._open(_Place(str(source), path, budget, 0, on_disk), source.blocks(advance))

    def _open(self, place: _Place, blocks: Iterator[bytes]) -> Iterator[File]:
        included = not place.path or self._is_included(place.path)
        with faults_of(place.name), ExitStack() as stack:
            head, blocks = peek(blocks)
            searched = not included or (not place.path and self._include)
            if self._raw and not searched:
                yield File(place.name, place.path, Form.MEDIA, head, blocks)
                return
            stored: IO[bytes] | None = None
            if compression := compression_of(head):
                # Unpacking is many times quicker than parsing, so a bomb is refused at once.
                stored = stack.enter_context(
                    copied(decompressed(compression, blocks, place.budget))
                )
                head, blocks = peek(blocks_of(stored))
                place = place._replace(on_disk=None)
            form = form_of(head)
            if form in (Form.ZIP, Form.TAR):
                if place.on_disk:
                    stored = stack.enter_context(place.on_disk.open("rb"))
                    place.budget.packed_bytes = os.fstat(stored.fileno()).st_size
                stored = stored or stack.enter_context(copied(blocks))
                yield from self._archive(place, form, stored)
            elif not included:
                self._passed_over.add(place.name, _NOT_INCLUDED)
            elif self._raw:
                raise Fault("--include picks files from a folder or an archive; this is neither")
            else:
                yield File(place.name, place.path, form, head, blocks)

    def _archive(self, place: _Place, form: Form, stored: IO[bytes]) -> Iterator[File]:
        inside = f"{place.path}/" if place.path else ""

        def name_of(path: str) -> str:
            return f"{place.name}/{printable(path)}"

        def wanted(path: str) -> bool:
            if _HIDDEN.search(path):
                self._passed_over.add(name_of(path), "skipped, as a hidden file")
            elif not self._may_hold_included(inside + path):
                self._passed_over.add(name_of(path), _NOT_INCLUDED)
            else:
                return True
            return False

        if form is Form.ZIP:
            archive = Zip(stored, place.budget)
            if document := _document_form(archive):
                yield File(place.name, place.path, document, b"", iter(()), (stored, place.budget))
                return
            members = archive.members(wanted)
        else:
            members = tar_members(stored, place.budget, wanted)
        if place.level == MAX_ARCHIVE_LEVELS:
            raise Fault(f"archives are nested deeper than the limit of {MAX_ARCHIVE_LEVELS} levels")
        for path, stored_bytes, blocks in members:
            if place.on_disk:
                self._advance(stored_bytes)
            member = _Place(name_of(path), inside + path, place.budget, place.level + 1)
            yield from self._open(member, blocks)

    def _may_hold_included(self, path: str) -> bool:
        return self._is_included(path) or bool(_ARCHIVE_NAME.search(path))

    def _is_included(self, path: str) -> bool:
        """A pattern matches whole names of the path, so a folder's name takes all that is in it."""
        matched = [
            pattern
            for pattern in self._include
            if f"/{path}".endswith(f"/{pattern}")  # a name may have brackets in it
            or fnmatchcase(
                f"/{path.lower()}/", f"*/{pattern.lower().removeprefix('./').strip('/')}/*"
            )
        ]
        if matched and self._unmatched:
            self._unmatched = [pattern for pattern in self._unmatched if pattern not in matched]
        return bool(matched) or not self._include


def _document_form(archive: Zip) -> Form | None:
    """Office documents are zip archives too, but their parts are no files of the user's."""
    parts = {path.lower() for path in islice(archive.paths(), MAX_WORKBOOK_PARTS)}
    if "xl/workbook.xml" in parts:
        return Form.WORKBOOK
    if "xl/workbook.bin" in parts or {"mimetype", "content.xml"} <= parts:
        raise Fault("this is an xlsb or OpenDocument file: save it as xlsx or CSV")
    return Form.MEDIA if {"[content_types].xml", "_rels/.rels"} <= parts else None


def _is_output(path: Path) -> bool:
    try:
        found = path.stat()
        return any(os.path.samestat(found, os.fstat(out)) for out in (1, 2))
    except OSError:
        return False
