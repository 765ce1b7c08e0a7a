"""What the user has said about the files' form. Their content decides the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


class Lines(NamedTuple):
    """The lines that hold a table's records."""

    first: int
    last: int | None

    def hold(self, line: int) -> bool:
        return self.first <= line and (self.last is None or line <= self.last)


@dataclass(frozen=True, kw_only=True)
class Layout:
    system: str | None = None
    include: Sequence[str] = ()
    raw: bool = False
    records: str | None = None
    encoding: str | None = None
    sheets: Sequence[str] = ()
    separator: str | None = None
    header_rows: int | None = None
    lines: Lines | None = None
    partial: bool = False
    skip_rows: Sequence[str] = ()
    keep_rows: Sequence[str] = ()
    date_keys: bool = False
