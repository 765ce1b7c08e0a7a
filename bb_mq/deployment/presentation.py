"""The settings in `[web]` that say how the page and slips present the election."""

import re
from dataclasses import dataclass
from pathlib import Path

from bb_mq.deployment.tables import Table

# A language, with a script and a region if need be. Browsers format dates for any tag of this form.
LANGUAGE_TAG = re.compile(r"[a-z]{2,3}(-[A-Z][a-z]{3})?(-[A-Z]{2}|-[0-9]{3})?")


@dataclass(frozen=True)
class Presentation:
    """No `languages` means all that have messages.

    The folder `messages` is read only by what draws a page, so a mistake there stops no peer.
    """

    title: str | None = None
    contact: str | None = None
    languages: tuple[str, ...] = ()
    messages: Path | None = None

    @classmethod
    def read(cls, web: Table, folder: Path) -> Presentation:
        tags = web.get("languages", list)
        if tags == [] or not all(type(t) is str and LANGUAGE_TAG.fullmatch(t) for t in tags or ()):
            raise web.mistake("languages", 'must be a list of languages, as in ["fr", "pt-BR"]')
        messages = web.get("messages", str)
        return cls(
            web.get("title", str),
            web.get("contact", str),
            tuple(tags or ()),
            folder / messages if messages else None,
        )
