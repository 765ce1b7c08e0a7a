"""Explains broken JSON. The quick parser only finds that it is; the standard one says where."""

import json

from bb_mq.inputs.files.text import line_ends
from bb_mq.inputs.messages import Fault, quoted
from bb_mq.limits import MIB

_DIAGNOSED_BYTES = MIB
_LONGEST_TOKEN_CHARACTERS = 12  # an escaped surrogate pair


def syntax_fault(value: bytes, line: int, *, whole: bool) -> Fault | None:
    """The first error in a value that starts on `line`. Only a `whole` one can end too soon."""
    whole = whole and len(value) <= _DIAGNOSED_BYTES
    text = value[:_DIAGNOSED_BYTES].decode(errors="ignore")
    try:
        json.loads(text, parse_int=str, parse_constant=_refuse_constant)
    except json.JSONDecodeError as error:
        at_end = error.pos > len(text) - _LONGEST_TOKEN_CHARACTERS
        if not whole and (at_end or error.msg.startswith("Unterminated")):
            return None
        return _explain(error, line)
    except Fault as fault:
        return fault
    except RecursionError:
        pass
    return None


def _explain(error: json.JSONDecodeError, line: int) -> Fault:
    before, after = error.doc[: error.pos], error.doc[error.pos :]
    if after.startswith(("\r", "\n")):
        cause = "the line ends inside a string"
    elif error.msg.startswith("Illegal trailing comma"):
        cause = f"no comma may stand before {after[1:].lstrip()[0]!r}"
    else:
        what = error.msg.removesuffix(" at").replace("Expecting", "expected")
        cause = f"{what[0].lower()}{what[1:]} at {quoted(after[:20])}"
    if below := line_ends(before):
        cause += f", in the record that starts on line {line}"
    return Fault(f"not valid JSON: {cause}", line + below)


def _refuse_constant(word: str) -> None:
    raise Fault(f"not valid JSON: {word} is not a JSON number")
