"""JSON that has one meaning, read with the same outcome on every machine.

Numbers become `Decimal`, which is exact, and which no setting of the interpreter limits in length.
"""

import json
import re
from decimal import Decimal
from itertools import accumulate
from typing import Any, NoReturn

from bb_mq.errors import Invalid

MAX_DEPTH = 64
MAX_VALUES = 500_000
MAX_NUMBER_CHARACTERS = 5000
MAX_EXPONENT_DIGITS = 4

_STRING = re.compile(rb'"[^"]*"')
_SURROGATE_PAIR = re.compile(rb"\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}", re.IGNORECASE)
_SURROGATE = re.compile(rb"\\ud[89a-f]", re.IGNORECASE)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


def parse(data: bytes) -> Any:
    """Raises `Invalid`, in our own words, since Python's differ between its versions."""
    try:
        text = data.decode()
    except UnicodeDecodeError:
        raise Invalid("not UTF-8") from None
    _screen(data)
    try:
        return json.loads(
            text,
            object_pairs_hook=_object,
            parse_int=_number,
            parse_float=_number,
            parse_constant=_constant,
        )
    except json.JSONDecodeError:
        raise Invalid("not JSON") from None


def quoted(text: str) -> str:
    """Somebody else's text, made short and printable for a reason."""
    written = json.dumps(text[:80])
    return written if len(written) <= 80 else written[:76] + '..."'


def _screen(data: bytes) -> None:
    """Bound the parser's memory and stack before it runs."""
    plain = data.replace(b"\\\\", b"_").replace(b'\\"', b"_")
    if _SURROGATE.search(_SURROGATE_PAIR.sub(b"_", plain)):
        raise Invalid("a string holds half of a surrogate pair")
    if plain.count(b'"') > 4 * MAX_VALUES:  # each value may be a string and have a name
        raise Invalid(f"more than {MAX_VALUES} values")
    structure = _STRING.sub(b"", plain)
    if sum(map(structure.count, b",[{")) >= MAX_VALUES:
        raise Invalid(f"more than {MAX_VALUES} values")
    brackets = structure.translate(None, _NOT_BRACKETS)
    for depth in accumulate(1 if each in b"[{" else -1 for each in brackets):
        if depth > MAX_DEPTH:
            raise Invalid(f"nested more than {MAX_DEPTH} deep")
        if depth < 0:
            raise Invalid("not JSON")


def _object(members: list[tuple[str, Any]]) -> dict[str, Any]:
    found = {}
    for name, value in members:
        if name in found:
            raise Invalid(f"the member {quoted(name)} is repeated")
        found[name] = value
    return found


def _number(text: str) -> Decimal:
    if len(text) > MAX_NUMBER_CHARACTERS:
        raise Invalid(f"a number has more than {MAX_NUMBER_CHARACTERS} characters")
    if len(text.lower().partition("e")[2].lstrip("+-")) > MAX_EXPONENT_DIGITS:
        raise Invalid(f"an exponent has more than {MAX_EXPONENT_DIGITS} digits")
    return Decimal(text)


def _constant(text: str) -> NoReturn:
    raise Invalid(f"{text} is not JSON")
