"""The options of `post` that describe its input, from what the user typed."""

import codecs
import re
from contextlib import suppress

from bb_mq.errors import InputError
from bb_mq.formats.item import key_fault, normalise_key, normalise_kind
from bb_mq.inputs.labels import Labels, kind_value
from bb_mq.inputs.messages import quoted
from bb_mq.inputs.reader import Layout, as_typed
from bb_mq.inputs.tables.records import Lines

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";"}
_NOT_FOR_FILES = {"idna", "punycode", "raw-unicode-escape", "unicode-escape", "utf-7"}
_CONFLICTS = [
    ("key", "key_field"),
    ("kind", "kind_field"),
    ("records", "separator"),
    ("records", "lines"),
    *(
        ("raw", other)
        for other in ("key_field", "kind_field", "records", "encoding", "separator", "lines")
    ),
]


def parse_arguments(raw: bool = False, **options: str | None) -> tuple[Labels, Layout]:
    """`options` are named as on the command line, with `_` for `-`. None means not given."""
    given = {name: as_typed(text) for name, text in options.items() if text is not None}
    for pair in _CONFLICTS:
        if all(raw if name == "raw" else name in given for name in pair):
            raise InputError(f"{_flag(pair[0])} and {_flag(pair[1])} cannot be used together")
    for name, text in given.items():
        if not text.strip() and name != "separator":
            raise InputError(f"{_flag(name)} is empty")
    if "kind_map" in given and "kind_field" not in given:
        raise InputError("--kind-map needs --kind-field, the field whose values it translates")
    labels = Labels(
        key=_key(given["key"]) if "key" in given else None,
        key_fields=_parts("--key-field", given["key_field"]) if "key_field" in given else (),
        kind=normalise_kind(given.get("kind", "vote")),
        kind_field=given.get("kind_field", "").strip() or None,
        kind_map=_kind_map(given["kind_map"]) if "kind_map" in given else {},
    )
    layout = Layout(
        raw=raw,
        records=given.get("records"),
        encoding=_encoding(given["encoding"]) if "encoding" in given else None,
        separator=_separator(given["separator"]) if "separator" in given else None,
        lines=_lines(given["lines"]) if "lines" in given else None,
    )
    return labels, layout


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _key(text: str) -> str:
    key = normalise_key(text)
    if fault := key_fault(key):
        raise InputError(f"--key: {fault}")
    return key


def _parts(flag: str, text: str) -> list[str]:
    parts = [part.replace("\\,", ",").strip() for part in re.split(r"(?<!\\),", text)]
    if not all(parts):
        raise InputError(f"{flag} {quoted(text)} has nothing on one side of a comma")
    return parts


def _kind_map(text: str) -> dict[str, str]:
    kinds: dict[str, str] = {}
    for pair in _parts("--kind-map", text):
        written, _, target = pair.rpartition("=")
        value, kind = kind_value(written), normalise_kind(target)
        if not value or not kind:
            raise InputError(f"--kind-map: expected VALUE=KIND, as in 1=vote, not {quoted(pair)}")
        if kinds.setdefault(value, kind) != kind:
            raise InputError(f"--kind-map gives {quoted(value)} two kinds")
    return kinds


def _encoding(name: str) -> str:
    with suppress(LookupError, ValueError):
        "".encode(name)  # raises for a codec such as rot13 or base64
        if codecs.lookup(name).name not in _NOT_FOR_FILES:
            return name
    raise InputError(
        f"--encoding: expected a name such as utf-8, windows-1250 or shift_jis, not {quoted(name)}"
    )


def _separator(text: str) -> str:
    separator = _SEPARATOR_NAMES.get(text.lower(), text)
    if len(separator) != 1 or separator in '"\r\n ' or separator.isalnum():
        raise InputError(f"--separator: expected one sign such as ';', or tab, not {quoted(text)}")
    return separator


def _lines(text: str) -> Lines:
    if match := re.fullmatch(r"([0-9]{1,12})-([0-9]{1,12})?", text.strip()):
        first, last = int(match[1]), int(match[2]) if match[2] else None
        if first > 1 and (last is None or last >= first):
            return Lines(first, last)
    raise InputError(
        f"--lines: expected the lines of the records under the header, as in 2-501 or 3-, "
        f"not {quoted(text)}"
    )
