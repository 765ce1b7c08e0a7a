"""Translating a pattern for RE2.

The two syntaxes look alike, but differ over `\\s`, `{,2}`, `(?i)`, `\\Z` and more. So nothing of
the pattern's text is passed on: each set of characters is spelt out as ranges of code points.
"""

import re
import sys
from collections.abc import Callable
from itertools import groupby, pairwise
from typing import NamedTuple

from bb_mq.formats.pattern import syntax as s
from bb_mq.limits import MAX_KEY_BYTES, MAX_LINEAR_PATTERN_SIZE, MIB

_MAX_COUNT = 1000  # RE2's limit, which holds for the product of nested counts too
_MEMORY_BYTES = 32 * MIB
_NEWLINE = ord("\n")
_NOTHING = r"[^\x00-\x{10ffff}]"
# Each key is a line of the text that RE2 is given.
_ANCHORS = {
    "AT_BEGINNING": "(?m:^)",
    "AT_BEGINNING_STRING": "(?m:^)",
    "AT_END": "(?m:$)",
    "AT_END_STRING": "(?m:$)",
    "AT_BOUNDARY": r"\b",
    "AT_NON_BOUNDARY": r"\B",
}
_OBSTACLES = {
    s.Atomic: "an atomic group or a possessive repeat",
    s.Look: "a lookahead or a lookbehind",
    s.Backreference: "a backreference",
    s.Conditional: "a conditional group",
}


class Inexpressible(Exception):
    """RE2 cannot match this pattern. The text names what in it is the cause."""


class _Piece(NamedTuple):
    """`size` counts sets and anchors, with repeats written out. `shortest` is in characters."""

    text: str
    size: int
    shortest: int


def compile_lines(tree: s.Tree) -> Callable[[bytes], bool]:
    """A test of whether every line matches in full. One call thus serves a whole batch."""
    import re2  # Most boards have no pattern, and need not load it.

    options = re2.Options()
    options.max_mem, options.log_errors = _MEMORY_BYTES, False
    try:
        lines = re2.compile(f"(?:{_translate(tree).text}\\n)*".encode(), options)
    except re2.error:
        raise Inexpressible("more in it than RE2 can hold") from None
    return lambda text: lines.fullmatch(text) is not None


def _translate(tree: s.Tree) -> _Piece:
    pieces = []
    for node in tree:
        match node:
            case s.Run():
                pieces.append(_repeat(_Piece(_set_of(node), 1, 1), node.least, node.most))
            case s.Repeat():
                pieces.append(_repeat(_translate(node.body), node.least, node.most))
            case s.Choice():
                texts, sizes, lengths = zip(*map(_translate, node.options), strict=True)
                pieces.append(_Piece(f"(?:{'|'.join(texts)})", sum(sizes), min(lengths)))
            case s.Anchor():
                if node.test.flags & re.UNICODE:
                    raise Inexpressible("Unicode's classes or cases")
                pieces.append(_Piece(_ANCHORS[node.name], 1, 0))
            case s.Mark():
                pass
            case _:
                raise Inexpressible(_OBSTACLES[type(node)])
    size = _checked(max(1, sum(piece.size for piece in pieces)))
    return _Piece("".join(p.text for p in pieces), size, sum(p.shortest for p in pieces))


def _repeat(body: _Piece, least: int, most: int) -> _Piece:
    """No key has room for more than so many rounds, which makes all larger counts alike."""
    if least * body.shortest > MAX_KEY_BYTES:
        return _Piece(_NOTHING, 1, MAX_KEY_BYTES + 1)
    endless = most >= MAX_KEY_BYTES // max(1, body.shortest)
    least = min(least, MAX_KEY_BYTES + 1)
    most = least if endless else most
    size = _checked(body.size * max(1, most + endless))
    stride, text = max(1, _MAX_COUNT // body.size), ""
    for done in range(0, most, stride):
        count = min(stride, most - done)
        text += f"(?:{body.text}){{{min(max(least - done, 0), count)},{count}}}"
    return _Piece(text + f"(?:{body.text})*" * endless, size, least * body.shortest)


def _checked(size: int) -> int:
    if size > MAX_LINEAR_PATTERN_SIZE:
        raise Inexpressible("repeats with very large counts")
    return size


def _set_of(run: s.Run) -> str:
    if run.edges is None:
        raise Inexpressible("Unicode's classes or cases")

    def is_member(span: tuple[int, int]) -> bool:
        return span[0] != _NEWLINE and run.longest.fullmatch(chr(span[0])) is not None

    ranges = ""
    for wanted, group in groupby(pairwise(sorted(run.edges | {sys.maxunicode + 1})), is_member):
        if wanted:
            spans = list(group)
            ranges += f"\\x{{{spans[0][0]:x}}}-\\x{{{spans[-1][1] - 1:x}}}"
    return f"[{ranges}]" if ranges else _NOTHING
