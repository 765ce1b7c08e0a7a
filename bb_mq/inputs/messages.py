"""What reading a file has to tell its user, with the file's own text made safe to print."""

from collections.abc import Callable, Sequence

from bb_mq.errors import InputError

Note = Callable[[str], None]

_SHOWN_CHARACTERS = 60
_SHOWN_NAMES = 30


class Fault(InputError):
    """What is wrong with a file. The reader adds its name, and if need be the current line."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


def quoted(text: str) -> str:
    return repr(text[:_SHOWN_CHARACTERS]) + ("..." if len(text) > _SHOWN_CHARACTERS else "")


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(map(quoted, names[:_SHOWN_NAMES])) or "none"
    rest = len(names) - _SHOWN_NAMES
    return f"{shown} and {rest:,} more" if rest > 0 else shown


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
