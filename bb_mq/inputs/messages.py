"""What reading a file has to tell its user, with the file's own text made safe to print."""

import shlex
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import takewhile

from bb_mq.errors import InputError

Note = Callable[[str], None]

_SHOWN_CHARACTERS = 60
_SHOWN_NAMES = 30
_SHOWN_FILES = 100


class Fault(InputError):
    """What is wrong with a file. The reader adds its name, and if need be the current line."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


class Misfit(Fault):
    """The options do not describe the file: they name no key, or not the fields that hold it.

    `advice` is a guess at better options, which a surer hint may replace.
    """

    def __init__(self, message: str, line: int | None = None, advice: str = "") -> None:
        super().__init__(message, line)
        self.advice = advice


class FileError(InputError):
    """A fault, with the name of its file."""

    def __init__(self, name: str, fault: Fault) -> None:
        self.fault = fault
        self.cause = f"{name}, line {fault.line}: {fault}" if fault.line else f"{name}: {fault}"
        advice = fault.advice if isinstance(fault, Misfit) else ""
        super().__init__(f"{self.cause}. {advice}" if advice else self.cause)


@contextmanager
def faults_of(name: str) -> Iterator[None]:
    try:
        yield
    except Fault as fault:
        raise FileError(name, fault) from None
    except MemoryError:
        raise FileError(name, Fault("reading it takes more memory than there is")) from None


def notes_on(name: str, note: Note) -> Note:
    return lambda message: note(f"{name}: {message}")


class PassedOver:
    """Says which files were left out. An export may hold a million images, so most are counted."""

    def __init__(self, note: Note) -> None:
        self._note = note
        self._count = 0

    def add(self, name: str, remark: str) -> None:
        self._count += 1
        if self._count <= _SHOWN_FILES:
            self._note(f"{name}: {remark}")

    def finish(self) -> None:
        if self._count > _SHOWN_FILES:
            self._note(f"passed over {counted(self._count - _SHOWN_FILES, 'more file')}")


def quoted(text: str) -> str:
    return repr(text[:_SHOWN_CHARACTERS]) + ("..." if len(text) > _SHOWN_CHARACTERS else "")


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(map(quoted, names[:_SHOWN_NAMES])) or "none"
    rest = len(names) - _SHOWN_NAMES
    return f"{shown} and {rest:,} more" if rest > 0 else shown


def printable(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def for_shell(text: str) -> str:
    """The start of a file's text, as an argument that is safe to paste into a command."""
    start = "".join(takewhile(str.isprintable, text[:_SHOWN_CHARACTERS]))
    return shlex.quote(start.strip())
