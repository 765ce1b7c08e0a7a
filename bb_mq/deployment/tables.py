"""Reading files that people edit, so that each mistake is reported by its name."""

import tomllib
from collections.abc import Collection
from difflib import get_close_matches
from typing import Any

import orjson

from bb_mq.errors import InputError
from bb_mq.formats.files import check_version

_TYPE_NAMES = {
    str: "text in quotes",
    int: "a whole number",
    bool: "true or false",
    dict: "a table",
    list: "a list",
}


class Table:
    """Named values from `source`. With `known`, any other name is a mistake."""

    def __init__(
        self, values: dict[str, Any], source: object, known: Collection[str] | None, at: str = ""
    ) -> None:
        self.names = list(values)
        self._values, self._source, self._at = values, source, at
        for name in values:
            if known is not None and name not in known:
                close = get_close_matches(name, known, n=1, cutoff=0.7)
                hint = f"did you mean {close[0]}?" if close else f"expected {', '.join(known)}"
                raise self.mistake(name, f"is unknown here; {hint}")

    @classmethod
    def versioned(
        cls, values: object, source: object, version: int, known: Collection[str]
    ) -> Table:
        """A whole file. Its version is checked first, as a newer one explains unknown names."""
        fields = values if isinstance(values, dict) else {}
        check_version(fields.get("version"), version, source)
        return cls(fields, source, ("version", *known))

    @classmethod
    def from_json(cls, text: str, source: object, version: int, known: Collection[str]) -> Table:
        try:
            return cls.versioned(orjson.loads(text), source, version, known)
        except orjson.JSONDecodeError as error:
            raise InputError(f"{source} is not JSON: {error}") from None

    @classmethod
    def from_toml(cls, text: str, source: object, version: int, known: Collection[str]) -> Table:
        try:
            values = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"{source} is not TOML: {error}") from None
        return cls.versioned(values, source, version, known)

    def mistake(self, name: str, problem: object) -> InputError:
        return InputError(f"{self._source}: {(self._at + name)[:100]!r} {problem}")

    def get[T](self, name: str, kind: type[T]) -> T | None:
        value: T | None = self._values.get(name)
        if value is not None and type(value) is not kind:
            raise self.mistake(name, f"must be {_TYPE_NAMES[kind]}")
        if isinstance(value, str) and (not value or "\0" in value):
            raise self.mistake(name, "must not be empty or hold a NUL")
        return value

    def need[T](self, name: str, kind: type[T]) -> T:
        value = self.get(name, kind)
        if value is None:
            raise self.mistake(name, "is missing")
        return value

    def holds(self, name: str, kind: type) -> bool:
        return type(self._values.get(name)) is kind

    def tables(self, name: str, known: Collection[str]) -> list[Table] | None:
        """None unless it is a list of tables."""
        values = self._values.get(name)
        if not isinstance(values, list) or not all(isinstance(each, dict) for each in values):
            return None
        at = f"{self._at}{name}"
        return [Table(each, self._source, known, f"{at}[{i}].") for i, each in enumerate(values)]

    def table(self, name: str, known: Collection[str] | None = None) -> Table:
        return Table(self.get(name, dict) or {}, self._source, known, f"{self._at}{name}.")
