"""The options of `post` that describe its input, from what the user typed."""

import re
from collections.abc import Sequence

from bb_mq.errors import InputError
from bb_mq.formats.item import key_fault, normalise_key, normalise_kind
from bb_mq.inputs.files.sources import as_typed
from bb_mq.inputs.files.text import codec_named
from bb_mq.inputs.labels import Labels, kind_value
from bb_mq.inputs.layout import Layout, Lines
from bb_mq.inputs.messages import quoted
from bb_mq.inputs.systems import SYSTEMS

Option = str | bool | Sequence[str] | None

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";"}
_OF_TABLES = ["separator", "lines", "sheet", "header_rows", "skip_row", "keep_row", "date_keys"]
_CONFLICTS = [
    ("key", "key_field"),
    ("kind", "kind_field"),
    ("kind", "kind_map"),
    *(("records", other) for other in _OF_TABLES),
    *(
        ("raw", other)
        for other in ("system", "key_field", "kind_field", "records", "encoding", *_OF_TABLES)
    ),
]


def parse_arguments(**options: Option) -> tuple[Labels, Layout]:
    """`options` are named as on the command line, with `_` for `-`, and `system` for `--from`.

    One that may be repeated is a sequence. None, False and an empty sequence mean not given.
    """
    flags = {name for name, value in options.items() if value is True}
    given = {name: as_typed(value) for name, value in options.items() if isinstance(value, str)}
    lists = {
        name: [*map(as_typed, value)]
        for name, value in options.items()
        if value and isinstance(value, list | tuple)
    }
    for pair in _CONFLICTS:
        if set(pair) <= {*flags, *given, *lists}:
            raise InputError(f"{_flag(pair[0])} and {_flag(pair[1])} cannot be used together")
    for name, texts in [*lists.items(), *((name, [text]) for name, text in given.items())]:
        if not all(map(str.strip, texts)) and name != "separator":
            raise InputError(f"{_flag(name)} is empty")
    system = _system(given["system"]) if "system" in given else None
    if "kind_map" in given and "kind_field" not in given and not _has_kind_field(system):
        raise InputError("--kind-map needs --kind-field, the field whose values it translates")
    if "partial" in flags and "lines" not in given:
        raise InputError("--partial needs --lines, which says what part is meant")
    labels = Labels(
        key=_key(given["key"]) if "key" in given else None,
        key_fields=_parts("--key-field", given["key_field"]) if "key_field" in given else (),
        kind=normalise_kind(given["kind"]) if "kind" in given else None,
        kind_field=given.get("kind_field", "").strip() or None,
        kind_map=_kind_map(given["kind_map"]) if "kind_map" in given else {},
    )
    layout = Layout(
        system=system,
        include=lists.get("include", ()),
        raw="raw" in flags,
        records=given.get("records"),
        encoding=_encoding(given["encoding"]) if "encoding" in given else None,
        sheets=lists.get("sheet", ()),
        separator=_separator(given["separator"]) if "separator" in given else None,
        header_rows=_header_rows(given["header_rows"]) if "header_rows" in given else None,
        lines=_lines(given["lines"]) if "lines" in given else None,
        partial="partial" in flags,
        skip_rows=lists.get("skip_row", ()),
        keep_rows=lists.get("keep_row", ()),
        date_keys="date_keys" in flags,
    )
    return labels, layout


def _system(text: str) -> str:
    name = re.sub(r"[\W_]", "", text).lower()  # so ES&S is ess
    if name not in SYSTEMS:
        raise InputError(f"--from: expected one of {', '.join(SYSTEMS)}, not {quoted(text)}")
    return name


def _has_kind_field(system: str | None) -> bool:
    recipes = SYSTEMS[system].recipes.values() if system else ()
    return any(recipe.labels.kind_field for recipe in recipes)


def _header_rows(text: str) -> int:
    if not re.fullmatch("[1-9][0-9]?", text.strip()):
        raise InputError(f"--header-rows: expected a number from 1 to 99, not {quoted(text)}")
    return int(text)


def _flag(name: str) -> str:
    return "--from" if name == "system" else f"--{name.replace('_', '-')}"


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
    if codec_named(name):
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
