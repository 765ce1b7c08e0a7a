"""The words of the page and of slips: a catalogue for each language, and an operator's changes."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from html import escape
from importlib.resources import files
from pathlib import Path

import orjson

from bb_mq.deployment.presentation import LANGUAGE_TAG, Presentation
from bb_mq.errors import InputError
from bb_mq.formats.files import read_text

SHIPPED = ("en", "fr", "es", "de", "ar", "zh")
PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
_KIND_NAME = re.compile(r"kind\.[a-z0-9][a-z0-9_-]*")
_MAX_FILE_BYTES = 256 << 10
Catalogue = dict[str, str]


@dataclass(frozen=True)
class Wording:
    """The first of `catalogues` is for a voter who reads none of them."""

    title: str | None
    contact: str | None
    catalogues: dict[str, Catalogue]

    @classmethod
    def load(cls, settings: Presentation | None = None) -> Wording:
        settings = settings or Presentation()
        own = dict(_own_catalogues(settings.messages)) if settings.messages else {}
        known = list(dict.fromkeys([*SHIPPED, *own]))
        for tag in settings.languages:
            if tag not in known:
                raise InputError(
                    f"web.languages names {tag}, which has no messages: choose from "
                    f"{', '.join(known)}, or put {tag}.json in the folder web.messages"
                )
        catalogues = {tag: _merged(tag, own) for tag in settings.languages or known}
        return cls(settings.title, settings.contact, catalogues)

    def check_kinds(self, kinds: Collection[str]) -> None:
        """Raise `InputError` if an operator's message names a kind that is none of these."""
        known = {*shipped_catalogue("en"), *(f"kind.{kind}" for kind in kinds)}
        for tag, catalogue in self.catalogues.items():
            if strays := catalogue.keys() - known:
                raise InputError(
                    f"web.messages: {min(strays)[:100]!r}, for {tag}, names no kind of this "
                    f"board, which has {', '.join(sorted(kinds))}"
                )


def shipped_catalogue(tag: str) -> Catalogue:
    file = files(__package__) / "static" / "messages" / f"{tag}.json"
    catalogue: Catalogue = orjson.loads(file.read_bytes())
    return catalogue


def as_html(message: str, **values: str) -> str:
    """Each value is in <bdi>, so that its direction cannot reorder the words around it."""
    parts = PLACEHOLDER.split(message)
    return "".join(
        f"<bdi>{escape(values[part])}</bdi>" if i % 2 else escape(part)
        for i, part in enumerate(parts)
    )


def _merged(tag: str, own: dict[str, Catalogue]) -> Catalogue:
    """What fr-CA lacks comes from fr, and then from English."""
    merged: Catalogue = {}
    for each in ("en", tag.partition("-")[0], tag):
        merged |= (shipped_catalogue(each) if each in SHIPPED else {}) | own.get(each, {})
    return merged


def _own_catalogues(folder: Path) -> Iterator[tuple[str, Catalogue]]:
    try:
        paths = sorted(filter(_is_for_messages, folder.iterdir()))
    except OSError as error:
        raise InputError(f"web.messages: cannot read {folder}: {error.strerror}") from None
    if not paths:
        raise InputError(f"web.messages: {folder} has no file of messages, such as en.json")
    for path in paths:
        if not LANGUAGE_TAG.fullmatch(path.stem) or path.suffix.lower() != ".json":
            raise InputError(f"{path} must be named for a language, as in cy.json or pt-BR.json")
        yield path.stem, _read_catalogue(path)


def _is_for_messages(path: Path) -> bool:
    """Also true of a typo such as en.jsn or en.json.txt, but not of notes or an editor's backup."""
    if path.name.startswith(".") or path.name.endswith("~") or path.is_dir():
        return False
    language = path.name.partition(".")[0]
    return path.suffix.lower() == ".json" or bool(LANGUAGE_TAG.fullmatch(language))


def _read_catalogue(path: Path) -> Catalogue:
    try:
        catalogue = orjson.loads(read_text(path, _MAX_FILE_BYTES))
    except orjson.JSONDecodeError as error:
        raise InputError(f"{path} is not JSON: {error}") from None
    if not isinstance(catalogue, dict):
        raise InputError(f'{path} must be one JSON object, as in {{"check": "Look up"}}')
    english = shipped_catalogue("en")
    for name, text in catalogue.items():
        if fault := _fault(english, name, text):
            raise InputError(f"{path}: {name[:100]!r} {fault}")
    if path.stem not in SHIPPED and "language.name" not in catalogue:
        raise InputError(f"{path} adds a language, so it needs 'language.name' for the switch")
    return catalogue


def _fault(english: Catalogue, name: str, text: object) -> str | None:
    if name not in english and not _KIND_NAME.fullmatch(name):
        close = get_close_matches(name, english, n=1)
        return "is no message of the page" + (f"; did you mean {close[0]}?" if close else "")
    if not isinstance(text, str) or not text.strip():
        return "must be text in quotes, and not empty"
    if name == "language.direction" and text not in ("ltr", "rtl"):
        return 'must be "ltr" or "rtl"'
    allowed = PLACEHOLDER.findall(english.get(name, ""))
    for found in PLACEHOLDER.findall(text):
        if found not in allowed:
            offer = ", ".join(f"{{{each}}}" for each in allowed) or "none"
            return f"has the unknown placeholder {{{found[:40]}}}; it may have {offer}"
    return None
