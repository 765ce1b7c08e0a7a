"""What somebody pasted as a key, after a mail program, a PDF reader or a narrow slip had it."""

import re
from collections.abc import Callable
from contextlib import suppress

from bb_mq.errors import InputError, Invalid
from bb_mq.formats.item import WHITE_SPACE, key_fault, normalise_key
from bb_mq.formats.receipt import Receipt

_RECEIPT = re.compile(r"bbr[1-9][0-9]{0,3}\.[A-Za-z0-9_-]*")
# Soft hyphens, zero-width marks and direction marks.
_INVISIBLE = re.compile("[\u00ad\u200b-\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]")
_SPACES = re.compile(f"[{WHITE_SPACE}]+")
# The hyphens, dashes and minus signs that typesetting makes of "-".
_DASH = re.compile("[\u2010-\u2015\u2212\ufe58\ufe63\uff0d]")
_LINE_BREAK = re.compile("[\n\r\t]")


def readings(text: str) -> list[str]:
    """The keys to try, in order. A key may itself hold such characters, so the first is as typed.

    The page's `question.js` must give the same.
    """
    pieces = (piece.strip(WHITE_SPACE) for piece in _LINE_BREAK.split(_INVISIBLE.sub("", text)))
    lines = list(filter(None, pieces))
    joins = ["".join(lines), " ".join(lines)]
    spacings = [text, *joins, *(_SPACES.sub(" ", each) for each in joins), _squeezed(text)]
    keys = (normalise_key(key) for each in spacings for key in (each, _DASH.sub("-", each)))
    if found := [key for key in dict.fromkeys(keys) if not key_fault(key)]:
        return found
    raise InputError(key_fault(normalise_key(text)))


def may_hold_receipt(text: str) -> bool:
    return bool(_RECEIPT.search(_squeezed(text)))


def receipt_in(text: str, verify: Callable[[Receipt], None]) -> Receipt | None:
    """The first valid one, as in a link or a line of `post`. Raises if there are only others."""
    if not (found := _RECEIPT.findall(_squeezed(text))):
        return None
    for each in found[:-1]:
        with suppress(Invalid):
            return _verified(each, verify)
    return _verified(found[-1], verify)


def _verified(text: str, verify: Callable[[Receipt], None]) -> Receipt:
    verify(receipt := Receipt.parse(text))
    return receipt


def _squeezed(text: str) -> str:
    return _SPACES.sub("", _INVISIBLE.sub("", text))
