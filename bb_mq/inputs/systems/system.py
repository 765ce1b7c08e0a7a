"""What `--from` knows about one voting system's export."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from bb_mq.inputs.files.forms import Form
from bb_mq.inputs.files.walk import File
from bb_mq.inputs.labels import Labels
from bb_mq.inputs.messages import PassedOver


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How to read one form of an export.

    `trace` is a pattern that any file with records shows somewhere, even a damaged one. A file
    that shows it is read or refused, and never passed over. `signature` is a pattern that no other
    system's files show near their start.
    """

    labels: Labels
    records: str | None = None
    trace: bytes
    signature: bytes


@dataclass(frozen=True, kw_only=True)
class System:
    """`record_files` matches the names of files that must hold records, whatever is in them."""

    name: str
    recipes: Mapping[Form, Recipe]
    record_files: re.Pattern[str] | None = None
    voters_code: str | None = None  # what the system calls the code that it gives a voter
    rearrange: Callable[[Iterator[File], PassedOver], Iterator[File]] | None = None


def member(names: str) -> bytes:
    """A pattern for a JSON member with one of these names, which are parted by `|`."""
    return rb'"(?:%s)"\s{0,99}:' % names.encode()


def element(names: str) -> bytes:
    return rb"<(?:[\w.-]{1,99}:)?(?:%s)[\s/>]" % names.encode()


def column(names: str) -> bytes:
    """A pattern for a table's cell that holds one of these names, and has a neighbour."""
    cell = rb'[ "=]{0,9}(?:%s)[ "]{0,9}' % names.encode()
    return rb"(?:(?:^|[\r\n]|\xbf|\xfe|\xff)%s[,;\t|]|[,;\t|]%s(?:[,;\t|\r\n]|$))" % (cell, cell)


def in_any_form(names: str) -> bytes:
    """A pattern for such a column, also where the table was saved as JSON, XML or HTML."""
    attribute = rb"""\s(?:%s)=["']""" % names.encode()
    cell = rb">\s{0,99}(?:%s)\s{0,99}</(?:td|th|data|cell)>" % names.encode()
    return b"|".join([column(names), member(names), element(names), attribute, cell])
