"""A pattern as a tree. Python's own parser reads it, and `re` itself judges single characters.

That parser has no public name. This is the only file that knows of it.
"""

import re
from dataclasses import dataclass
from re import _compiler, _parser  # type: ignore[attr-defined]
from typing import Any

_CHARACTERS = ("LITERAL", "NOT_LITERAL", "ANY", "IN")
_REPEATS = ("MAX_REPEAT", "MIN_REPEAT", "POSSESSIVE_REPEAT")
_ASCII_END = 0x80
_BMP_END = 0x10000


@dataclass(frozen=True, slots=True)
class Run:
    """From `least` to `most` characters of one set. `longest` matches as many as there are.

    From one of the `edges` to the next, all code points are in the set, or none is. Without
    `edges`, the set depends on Unicode's tables.
    """

    longest: re.Pattern[str]
    edges: frozenset[int] | None
    least: int = 1
    most: int = 1
    lazy: bool = False


@dataclass(frozen=True, slots=True)
class Anchor:
    """`name` is the parser's, such as AT_END."""

    name: str
    test: re.Pattern[str]


@dataclass(frozen=True, slots=True)
class Choice:
    options: tuple[Tree, ...]


@dataclass(frozen=True, slots=True)
class Repeat:
    body: Tree
    least: int
    most: int
    lazy: bool


@dataclass(frozen=True, slots=True)
class Mark:
    """Where a group starts (twice its number) or ends (one more)."""

    slot: int


@dataclass(frozen=True, slots=True)
class Atomic:
    body: Tree


@dataclass(frozen=True, slots=True)
class Look:
    """A lookahead, or a lookbehind that starts `back` characters earlier."""

    body: Tree
    back: int
    wanted: bool


@dataclass(frozen=True, slots=True)
class Backreference:
    group: int
    flags: int


@dataclass(frozen=True, slots=True)
class Conditional:
    group: int
    options: tuple[Tree, Tree]  # if that group has matched, and if not


Node = Run | Anchor | Choice | Repeat | Mark | Atomic | Look | Backreference | Conditional
Tree = tuple[Node, ...]  # one after the other


def parse(text: str) -> Tree:
    parsed = _parser.parse(text, re.ASCII)
    return _convert(parsed, parsed.state.flags)


def _convert(parsed: Any, flags: int) -> Tree:
    """One stack frame for each level, like `re`'s compiler, so what that accepts fits here too."""
    nodes: list[Node] = []
    for code, value in parsed:
        match code.name:
            case name if name in _CHARACTERS:
                repeated = (_parser.MAX_REPEAT, (0, _parser.MAXREPEAT, _alone((code, value))))
                nodes.append(Run(_compile(repeated, flags), _edges(name, value, flags)))
            case "AT":
                nodes.append(Anchor(value.name, _compile((code, value), flags)))
            case "BRANCH":
                options = []
                for option in value[1]:
                    options.append(_convert(option, flags))
                nodes.append(Choice(tuple(options)))
            case name if name in _REPEATS:
                nodes.append(_repeat(name, _convert(value[2], flags), *map(int, value[:2])))
            case "SUBPATTERN":
                group, added, removed, inner = value
                body = _convert(inner, _compiler._combine_flags(flags, added, removed))
                nodes += (Mark(2 * group), *body, Mark(2 * group + 1)) if group else body
            case "ATOMIC_GROUP":
                nodes.append(Atomic(_convert(value, flags)))
            case "ASSERT" | "ASSERT_NOT" as name:
                back = value[1].getwidth()[0] if value[0] < 0 else 0
                nodes.append(Look(_convert(value[1], flags), back, name == "ASSERT"))
            case "FAILURE":
                nodes.append(Look((), 0, wanted=False))
            case "GROUPREF":
                nodes.append(Backreference(value, flags))
            case "GROUPREF_EXISTS":
                group, yes, no = value
                nodes.append(Conditional(group, (_convert(yes, flags), _convert(no or (), flags))))
            case name:
                raise ValueError(f"bb-mq does not know this Python's {name}")
    return tuple(nodes)


def _repeat(name: str, body: Tree, least: int, most: int) -> Node:
    lazy, possessive = name == "MIN_REPEAT", name == "POSSESSIVE_REPEAT"
    node: Node
    match body:
        case (Run(longest, edges, least=1, most=1),):
            node = Run(longest, edges, least, most, lazy)
        case _:
            node = Repeat((Atomic(body),) if possessive else body, least, most, lazy)
    return Atomic((node,)) if possessive else node


def _edges(name: str, value: Any, flags: int) -> frozenset[int] | None:
    """Under `re.ASCII`, classes such as `\\w` and the folding of case concern ASCII alone."""
    named = [(value, value)] if name.endswith("LITERAL") else []
    for code, member in value if name == "IN" else ():
        if code.name in ("LITERAL", "RANGE"):
            named.append(member if code.name == "RANGE" else (member, member))
    # The exception is a set that reaches past U+FFFF, for which `re` folds by Unicode's rules.
    folds_widely = flags & re.IGNORECASE and any(last >= _BMP_END for _, last in named)
    if flags & re.UNICODE or folds_widely:
        return None
    return frozenset(range(_ASCII_END + 1)).union(*((first, last + 1) for first, last in named))


def _alone(item: object, flags: int = 0) -> Any:
    state = _parser.State()
    state.flags = flags
    return _parser.SubPattern(state, [item])


def _compile(item: object, flags: int) -> re.Pattern[str]:
    compiled: re.Pattern[str] = _compiler.compile(_alone(item, flags))
    return compiled
