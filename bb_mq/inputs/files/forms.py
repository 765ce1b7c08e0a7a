"""What a file is, by its first bytes. Its name is never asked."""

import re
import tarfile
from enum import Enum, auto

from bb_mq.formats.files import marked_encoding
from bb_mq.inputs.files.text import BYTE_ORDER_MARK
from bb_mq.inputs.messages import Misfit
from bb_mq.limits import KIB


class Form(Enum):
    JSON = auto()
    XML = auto()
    TABLE = auto()  # any other text
    WORKBOOK = auto()
    ZIP = auto()
    TAR = auto()
    MEDIA = auto()  # it cannot hold records
    SEALED = auto()  # it may hold records, but cannot be opened here


BLANK = f" \t\r\n{BYTE_ORDER_MARK}"
# A table may start with a bracket too, as in "[Draft] results", "[id],[name]" or "<id>,<name>".
JSON_START = re.compile(r'\{|\[\s*([\[\]{"]|[-\d.]+\s*,|$)')
_XML_START = re.compile(
    r"<(\?|!--|!DOCTYPE|[\w:.-]+(\s+[\w:.-]+\s*=|\s*/>|\s*>[^<,;\t|]*<[/\w!?]|\s*>\s*<))", re.I
)
_CONTROL = re.compile("[\x01-\x08\x0e-\x19]")

_MEDIA = {
    b"%PDF-": "a PDF document",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"II*\0": "an image",
    b"MM\0*": "an image",
}
_SEALED = {
    b"\xd0\xcf\x11\xe0": "an encrypted workbook, or an old Office document: save it as xlsx or "
    "CSV, with no password",
    b"-----BEGIN PGP MESSAGE": "encrypted: decrypt it",
    b"age-encryption.org/": "encrypted: decrypt it",
    b"Salted__": "encrypted: decrypt it",
    b"\x1f\x8b": "packed twice: unpack it",
    b"\xfd7zXZ": "packed twice: unpack it",
    b"\x28\xb5\x2f\xfd": "packed with zstd: unpack it",
    b"7z\xbc\xaf": "a 7z archive: unpack it",
    b"Rar!\x1a": "a RAR archive: unpack it",
    b"PK\x07\x08": "a part of a split zip archive: unpack it",
}
_MEDIA_STARTS, _SEALED_STARTS = tuple(_MEDIA), tuple(_SEALED)


def form_of(head: bytes) -> Form:
    """A workbook passes for a zip archive until its files have been listed."""
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return Form.ZIP
    if head.startswith(_MEDIA_STARTS):
        return Form.MEDIA
    if head.startswith(_SEALED_STARTS):
        return Form.SEALED
    if _is_tar(head[: tarfile.BLOCKSIZE]):
        return Form.TAR
    start = head.decode(marked_encoding(head) or "utf-8", "replace").lstrip(BLANK)
    if JSON_START.match(start):
        return Form.JSON
    return Form.XML if _XML_START.match(start) else Form.TABLE


def is_binary(head: bytes) -> bool:
    """A damaged table may have a stray control character, but not dozens of them."""
    encoding = marked_encoding(head)
    start = head[: 4 * KIB].decode(encoding or "utf-8", "replace")
    strays = len(_CONTROL.findall(start)) + (start.count("\ufffd") if encoding else 0)
    return strays > 2 + len(start) // 100


def unreadable(head: bytes) -> Misfit:
    known = (what for mark, what in (_MEDIA | _SEALED).items() if head.startswith(mark))
    what = next(known, "an Office document")
    advice = "" if head.startswith(_SEALED_STARTS) else "--raw posts a file whole"
    return Misfit(f"expected JSON, XML or a table, but this is {what}", advice=advice)


def _is_tar(block: bytes) -> bool:
    """Old tar files have no mark, so the first header's checksum must tell."""
    if b"\0" not in block:
        return False
    try:
        tarfile.TarInfo.frombuf(block, "utf-8", "surrogateescape")
    except tarfile.HeaderError:
        return False
    return True
