"""JSON Schema's patterns, which are ECMA-262's, matched in linear time by RE2.

What the two read differently is translated or refused. So is whatever needs Unicode's tables,
which change with RE2's version.
"""

import re
from collections.abc import Callable

import re2

from bb_mq.admission.validators.strict_json import quoted
from bb_mq.errors import Invalid

_SPACE = r"\t-\r \xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}\x{feff}"
_OUTSIDE_A_SET = {".": r"[^\n\r\x{2028}\x{2029}]", r"\s": f"[{_SPACE}]", r"\S": f"[^{_SPACE}]"}
_OUTSIDE_A_SET |= {r"\b": r"\b", "[]": r"[^\x00-\x{10ffff}]", "[^]": r"[\x00-\x{10ffff}]"}
_INSIDE_A_SET = {r"\s": _SPACE, r"\b": r"\x08", "[": r"\["}

_ESCAPE = r"\\u[0-9a-fA-F]{4}|\\u\{[0-9a-fA-F]+\}|\\x[0-9a-fA-F]{2}|\\.?"
_TOKEN = re.compile(_ESCAPE + r"|\[(?:\\.|[^\\\]])*\]|\(\?.?|\{(?:\d+,)?0\d|.", re.DOTALL)
_SET_TOKEN = re.compile(rf"{_ESCAPE}|.", re.DOTALL)
_SAME_ESCAPE = re.compile(r"\\(?:[dDwWfnrtv]|x..|[ -/:-@\[-`{-~])")
_SPACE_IN_A_RANGE = re.compile(r"\\s-.|[^^]-\\s", re.DOTALL)


def compile_pattern(pattern: str) -> Callable[[str], bool]:
    options = re2.Options()
    options.log_errors, options.never_capture = False, True
    try:
        translated = "".join(map(_translate, _TOKEN.findall(pattern)))
        compiled = re2.compile(translated.encode(), options)
    except Invalid as error:
        raise Invalid(f"the pattern {quoted(pattern)} is not supported: {error}") from None
    except re2.error:
        raise Invalid(f"the pattern {quoted(pattern)} is malformed, or too large") from None
    return lambda text: compiled.search(text.encode()) is not None


def _translate(token: str) -> str:
    if token in _OUTSIDE_A_SET:
        return _OUTSIDE_A_SET[token]
    if token == "[":
        raise Invalid("a set is not closed")
    if token.startswith("["):
        if _SPACE_IN_A_RANGE.search(token[1:-1]):
            raise Invalid(r"it has \s at one end of a range")
        members = _SET_TOKEN.findall(token[1:-1])
        return "[" + "".join(_INSIDE_A_SET.get(each) or _literal(each) for each in members) + "]"
    if token.startswith("(?") and token != "(?:":
        raise Invalid("it has a lookaround, a flag or a named group")
    if token.startswith("{") and token != "{":
        raise Invalid("a count has a leading zero")  # RE2 would take it for plain text
    return _literal(token)


def _literal(token: str) -> str:
    if not token.startswith("\\") or _SAME_ESCAPE.fullmatch(token):
        return token
    if token.startswith(r"\u") and len(token) > 2:
        code = int(token[2:].strip("{}"), 16)
        if not 0xD800 <= code <= 0xDFFF:
            return rf"\x{{{code:x}}}"
    raise Invalid(f"it has the escape {token}")
