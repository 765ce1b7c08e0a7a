"""The results file. Each part replaces its own section and leaves the others."""

import statistics
from collections.abc import Collection
from pathlib import Path

import msgspec

from bb_mq.errors import InputError
from bb_mq.formats.files import check_version, write_durably
from benchmarks.trial import Cases

VERSION = 1
FILE_NAME = "results.json"
DEFAULT_FOLDER = Path(__file__).resolve().parent.parent / "build" / "bench"


class Section(msgspec.Struct):
    """One part's figures, with the conditions in which they were taken."""

    cases: Cases
    quick: bool
    taken: str
    revision: str
    busy_cores_before: float
    seconds: float = 0
    error: str | None = None


class Results(msgspec.Struct):
    version: int = VERSION
    machine: dict[str, str] = {}
    parts: dict[str, Section] = {}

    @classmethod
    def load(cls, folder: Path) -> Results:
        path = folder / FILE_NAME
        if not path.exists():
            return cls()
        try:
            fields = msgspec.json.decode(path.read_bytes(), type=dict)
            check_version(fields.get("version"), VERSION, path)
            return msgspec.convert(fields, cls)
        except msgspec.DecodeError as error:
            raise InputError(f"{path} is not a results file: {error}") from None

    def save(self, folder: Path) -> None:
        write_durably(folder / FILE_NAME, msgspec.json.format(msgspec.json.encode(self)) + b"\n")

    def begin(self, machine: dict[str, str], parts: Collection[str]) -> None:
        """Get ready to take `parts` on `machine`. One file never holds two machines' figures."""
        for name, now in machine.items():
            # What follows a semicolon is measured, and differs every time.
            before = self.machine.get(name, now).partition(";")[0]
            if before != now.partition(";")[0]:
                if kept := [part for part in self.parts if part not in parts]:
                    raise InputError(
                        f"the results of {', '.join(kept)} come from another machine "
                        f"({name}: {before}); run those parts too, or choose another --out"
                    )
                self.parts = {}
        self.machine = machine

    def cases(self, part: str, prefix: str = "") -> list[str]:
        """A part that failed has none: its figures stay in the file, and out of every report."""
        section = self.parts.get(part)
        if section is None or section.error:
            return []
        return [case for case in section.cases if case.startswith(prefix)]

    def values(self, part: str, case: str, figure: str) -> list[float]:
        rounds = self.parts[part].cases[case] if case in self.cases(part) else []
        return [figures[figure] for figures in rounds if figure in figures]

    def median(self, part: str, case: str, figure: str) -> float:
        """NaN if it was not measured, so that what is derived from it is NaN too."""
        values = self.values(part, case, figure)
        return statistics.median(values) if values else float("nan")
