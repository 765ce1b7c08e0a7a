"""The rules file: TOML that a person wrote, in which each mistake is reported by its line."""

import tomllib
from collections.abc import Sequence
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from bb_mq.admission import validators
from bb_mq.errors import Error, InputError
from bb_mq.formats.admission import LATEST, Admit, Mistake, Pin, RollPin, ValidatorPin
from bb_mq.formats.envelope import MIN_ENVELOPE_BYTES
from bb_mq.formats.files import read_text
from bb_mq.formats.item import normalise_kind
from bb_mq.formats.rules import Rules
from bb_mq.inputs.messages import FileError, Note
from bb_mq.inputs.rules.rolls import Compiled, compile_roll
from bb_mq.limits import MAX_BODY_BYTES, MAX_MANIFEST_BYTES, MAX_PARAMETERS_BYTES

_MAX_DOTS = 2048  # tomllib takes quadratic time and memory over a dotted name
_MAX_PARSES = 300  # to find a setting's line
_SOME_ROLL = RollPin("0" * 64, 1, 1)  # stands in, so that the rest is checked before a long roll
_EXPECTED: dict[str, tuple[Any, str]] = {
    "max_bytes": (int, f"a number from 0 to {MAX_BODY_BYTES}"),
    "authors": (str, 'the name of a file, such as "voters.csv"'),
    "counts": (str, f'"{LATEST}"'),
    "after": (str, "a kind"),
    "validator": (dict, 'such as { name = "json-schema", parameters = "ballot.json" }'),
}


def read_rules(path: Path, pinned: Path, note: Note = lambda _: None) -> Rules:
    """Each file that the rules pin is written into the folder `pinned`, under its hash.

    `note` is told what was skipped or assumed.
    """
    text = read_text(path, MAX_MANIFEST_BYTES)
    try:
        if text.count(".") > _MAX_DOTS:
            raise InputError(f"rules hold at most {_MAX_DOTS} dots")
        return _Reading(path.parent, pinned, note).rules(tomllib.loads(text))
    except FileError:
        raise
    except (ValueError, RecursionError, InputError) as error:
        line = _line_of(text, error.where) if isinstance(error, Mistake) else None
        raise InputError(f"{path}, line {line}: {error}" if line else f"{path}: {error}") from None


class _Reading:
    def __init__(self, folder: Path, pinned: Path, note: Note) -> None:
        self._folder, self._pinned, self._note = folder, pinned, note
        self._rolls: dict[Path, Compiled] = {}

    def rules(self, table: dict[str, Any]) -> Rules:
        if unknown := sorted(table.keys() - {"kinds", "key_pattern", "admit"}):
            expected = "expected key_pattern, [kinds] or [admit.KIND]"
            raise Mistake(f"unknown setting {unknown[0]!r}: {expected}", unknown[0])
        kinds, pattern = table.get("kinds"), table.get("key_pattern", "")
        if isinstance(kinds, dict) and isinstance(kinds.get("key_pattern"), str):
            raise Mistake("key_pattern must stand above [kinds]", "kinds", "key_pattern")
        written = _admit_tables(table.get("admit", {}))
        admit = {kind: self._admit(kind, settings) for kind, settings in written.items()}
        rules = Rules.build(kinds, pattern, admit)
        for kind in rules.rolls:
            pin = self._roll(rules, kind, self._path(written[kind]["authors"], kind, "authors"))
            admit[kind] = replace(admit[kind], authors=pin)
        return Rules.build(kinds, pattern, admit)

    def _admit(self, kind: str, settings: dict[str, Any]) -> Admit:
        for name, value in settings.items():
            if name not in _EXPECTED:
                message = f"unknown rule {name!r}: expected {', '.join(_EXPECTED)}"
                raise Mistake(message, "admit", kind, name)
            shape, expected = _EXPECTED[name]
            is_sound = type(value) is shape and (
                0 <= value <= MAX_BODY_BYTES if name == "max_bytes" else bool(value)
            )
            if not is_sound or (name == "counts" and value != LATEST):
                raise Mistake(f"{name} must be {expected}", "admit", kind, name)
        if "authors" in settings and settings.get("max_bytes", MAX_BODY_BYTES) < MIN_ENVELOPE_BYTES:
            message = f"max_bytes admits nothing: a signature alone takes {MIN_ENVELOPE_BYTES}"
            raise Mistake(message, "admit", kind, "max_bytes")
        return Admit(
            settings.get("max_bytes"),
            _SOME_ROLL if "authors" in settings else None,
            settings.get("counts"),
            normalise_kind(settings["after"]) if "after" in settings else None,
            self._validator(kind, settings["validator"]) if "validator" in settings else None,
        )

    def _roll(self, rules: Rules, kind: str, path: Path) -> RollPin:
        if path not in self._rolls:
            roll = compile_roll(path, rules, kind, self._pinned, self._note)
            self._rolls[path] = roll
            if not roll.is_tied:
                self._note(f"{path} has no column 'key', so its authors may sign under any key")
        pin, is_tied, shared_key = self._rolls[path]
        if rules.admit[kind].counts and (shared_key or not is_tied):
            why = shared_key or f"{path} has no column 'key'"
            message = f'counts = "{LATEST}" needs a roll that pairs authors and keys one to one'
            raise Mistake(f"{message}. {why}", "admit", kind, "counts")
        return pin

    def _validator(self, kind: str, settings: dict[str, Any]) -> ValidatorPin:
        where = "admit", kind, "validator"
        has_shape = {"name"} <= settings.keys() <= {"name", "version", "parameters"}
        if not has_shape or not all(isinstance(each, str) for each in settings.values()):
            raise Mistake(f"validator must be {_EXPECTED['validator'][1]}", *where)
        parameters = b""
        if "parameters" in settings:
            with self._path(settings["parameters"], kind, "validator").open("rb") as file:
                parameters = file.read(MAX_PARAMETERS_BYTES + 1)
            if len(parameters) > MAX_PARAMETERS_BYTES:
                raise Mistake(f"the parameters are over {MAX_PARAMETERS_BYTES} bytes", *where)
        try:
            name = settings["name"]
            version = settings.get("version") or validators.installed(name).version
            pin = ValidatorPin(name, version, Pin(sha256(parameters).hexdigest(), len(parameters)))
            validators.start(msgspec.convert(msgspec.to_builtins(pin), ValidatorPin), parameters)
        except (Error, msgspec.ValidationError) as error:
            raise Mistake(str(error), *where) from None
        (self._pinned / pin.parameters.sha256).write_bytes(parameters)
        return pin

    def _path(self, name: str, kind: str, rule: str) -> Path:
        with suppress(ValueError, OSError):
            if (path := self._folder / name).is_file():
                return path
        message = f"there is no file {name!r} in {self._folder.absolute()}"
        raise Mistake(message, "admit", kind, rule)


def _admit_tables(admit: object) -> dict[str, dict[str, Any]]:
    if not isinstance(admit, dict):
        raise Mistake("admit must be tables such as [admit.vote]", "admit")
    tables: dict[str, dict[str, Any]] = {}
    for written, settings in admit.items():
        if not isinstance(settings, dict):
            raise Mistake(f"{written!r} must stand under [admit.KIND]", "admit", written)
        if (kind := normalise_kind(written)) in tables:
            raise Mistake(f"[admit.{kind}] is given twice", "admit", written)
        tables[kind] = settings
    return tables


def _line_of(text: str, where: Sequence[str]) -> int | None:
    """The line on which a setting begins. tomllib does not tell, so we parse ever more lines."""
    lines, parsed_count = text.split("\n"), 0
    used = [number for number, line in enumerate(lines, 1) if line.strip()[:1] not in ("", "#")]
    for count, number in enumerate(used[:_MAX_PARSES], 1):
        with suppress(tomllib.TOMLDecodeError):  # it ends inside a value
            if _holds(tomllib.loads("\n".join(lines[:number])), where):
                return used[parsed_count]
            parsed_count = count
    return None


def _holds(value: object, where: Sequence[str]) -> bool:
    return not where or (
        isinstance(value, dict)
        and any(
            where[0] in (name, normalise_kind(name)) and _holds(inner, where[1:])
            for name, inner in value.items()
        )
    )
