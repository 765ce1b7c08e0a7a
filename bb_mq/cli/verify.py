"""`bb-mq verify`."""

import marshal
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, cast

import click

from bb_mq.board.layout import MANIFEST
from bb_mq.board.proving.proof import KeyProof, prove
from bb_mq.board.proving.saved import Claim, read_claims
from bb_mq.board.proving.verdicts import ReceiptStatus, Verdict, against_board, judge
from bb_mq.board.reading.handovers import handovers_of
from bb_mq.board.reading.reader import Board, NotPublished
from bb_mq.board.reading.sources import Source
from bb_mq.cli.reading import (
    board_sources,
    json_option,
    json_report,
    reading_options,
    show_answer,
    show_handovers,
    trusted_manifest,
    warn,
)
from bb_mq.errors import ChainNeeded, Error, InputError, Invalid, Unavailable
from bb_mq.formats.chain import later_of
from bb_mq.formats.item import Entry
from bb_mq.formats.manifest import Manifest
from bb_mq.inputs.messages import counted
from bb_mq.limits import MAX_MANIFEST_BYTES, MIB

_LISTED_RECEIPTS = 10  # up to this many are listed one by one; with more, only the failures are
_SHOWN_CHARACTERS = 100  # of a line that is no receipt
_RECEIPTS_IN_MEMORY_BYTES, _LENGTH_BYTES = MIB, 8
_UNSETTLED = (ReceiptStatus.UNREAD, ReceiptStatus.PENDING)
_FAILED = (ReceiptStatus.INVALID, ReceiptStatus.MISSING)
_NO_RECEIPT = (ReceiptStatus.REFUSED, ReceiptStatus.UNKNOWN)


@click.command()
@click.argument("file")
@json_option
@reading_options("With it, each item must also be published. Repeat it to ask several.")
def verify(
    file: str, as_json: bool, folder: Path, manifest_file: Path | None, boards: tuple[str, ...]
) -> None:
    """Check the receipts or the saved proof in FILE (- for standard input).

    FILE holds the lines that `post` printed, bare receipts, or a proof from `lookup`. Lines of
    posts that were refused or unknown have no receipt: they are counted apart. Other text, such as
    what `2>&1` adds, is named line by line.

    \b
    Exit status: 0 all valid (with --board: all published); 1 one is invalid, or
    missing from the board; 3 one's period is not published yet, the board cannot
    be read, or one is from after a handover that neither the manifest, a proof
    nor the board shows.

    \b
    Example:
      bb-mq verify receipts.jsonl --manifest manifest.json \\
          --board https://one.example
    """
    with json_report(as_json) as report, click.open_file(file, "rb") as stream:
        manifest = trusted_manifest(folder, manifest_file)
        board = _open_board(manifest, board_sources(folder, boards)) if boards else None
        run = _Run(manifest, board, as_json)
        name = "the input" if file == "-" else file
        verdicts = run.judge_all(read_claims(cast(BinaryIO, stream), name, run.note_other_line))
        for verdict in verdicts if board is None else against_board(board, verdicts):
            run.record(verdict)
        if as_json:
            report |= run.fields()
        else:
            run.show_totals()
        run.conclude()


def _open_board(manifest: Manifest, sources: Sequence[Source]) -> Board | Unavailable:
    """The board, or why it cannot be read. Invalid receipts can be found without it."""
    try:
        return Board.newest(manifest, sources, warn)
    except NotPublished as error:
        # A wrong address has no checkpoint either, and a handover proves that there is one.
        if len(manifest.chain) == 1 and any(map(_has_manifest, sources)):
            return error
        return Unavailable(f"there is no checkpoint at {', '.join(s.name for s in sources)}")
    except Unavailable as error:
        return error


def _has_manifest(source: Source) -> bool:
    with suppress(Error):
        return bool(source.read(MANIFEST, MAX_MANIFEST_BYTES))
    return False


class _Run:
    """With `as_json` it prints nothing, and keeps what `fields` needs."""

    def __init__(
        self, manifest: Manifest, board: Board | Unavailable | None, as_json: bool
    ) -> None:
        self._board = board
        self._opened = board if isinstance(board, Board) else None
        self._manifest = later_of(manifest, self._opened.manifest) if self._opened else manifest
        self._as_json = as_json
        self._failures: list[Verdict] = []
        self._other_lines: list[int] = []
        self._answers: list[dict[str, Any]] = []
        self._counts: Counter[ReceiptStatus] = Counter()
        self._listed: list[Verdict] = []
        self._waiting_for: dict[ReceiptStatus, str] = {}
        self._proofs = 0
        self._proof_errors: list[Error] = []

    def judge_all(self, claims: Iterable[Claim]) -> Iterator[Verdict]:
        """Check the proofs first, wherever they are in the file, as one may show a handover."""
        with tempfile.SpooledTemporaryFile(_RECEIPTS_IN_MEMORY_BYTES) as waiting:
            for line, claim in claims:
                if isinstance(claim, dict) and "receipt" not in claim and "checkpoint" in claim:
                    self._proofs += 1
                    try:
                        self._check_proof(claim)
                    except (Invalid, Unavailable) as error:
                        self._proof_errors.append(error)
                else:
                    saved = str(claim) if isinstance(claim, Invalid) else claim
                    record = marshal.dumps((line, isinstance(claim, Invalid), saved))
                    waiting.write(len(record).to_bytes(_LENGTH_BYTES) + record)
            waiting.seek(0)
            while length := int.from_bytes(waiting.read(_LENGTH_BYTES)):
                line, is_fault, saved = marshal.loads(waiting.read(length))
                yield judge(
                    self._manifest, line, Invalid(saved) if is_fault else saved, self._opened
                )

    def note_other_line(self, line: int, text: str) -> None:
        self._other_lines.append(line)
        if not self._as_json:
            click.echo(f"line {line}: not a receipt: {text[:_SHOWN_CHARACTERS]!r}")

    def record(self, verdict: Verdict) -> None:
        self._counts[verdict.status] += 1
        if verdict.status in _FAILED and self._as_json:
            self._failures.append(verdict)
        elif verdict.status in _FAILED:
            _show(verdict)
        elif verdict.entry and len(self._listed) <= _LISTED_RECEIPTS:
            self._listed.append(verdict)
        if verdict.status in _UNSETTLED:
            self._waiting_for[verdict.status] = verdict.reason

    @property
    def _without(self) -> int:
        return sum(self._counts[status] for status in _NO_RECEIPT)

    def fields(self) -> dict[str, Any]:
        return {
            "receipts": self._counts.total() - self._without,
            **{status.name.lower(): self._counts[status] for status in ReceiptStatus},
            "failures": list(map(_fields, self._failures)),
            "other_lines": self._other_lines,
            "proofs": self._answers,
            "handovers": [each.report() for each in handovers_of(self._manifest, self._opened)],
        }

    def show_totals(self) -> None:
        counts, without = self._counts, self._without
        receipts = counts.total() - without
        for verdict in self._listed if receipts <= _LISTED_RECEIPTS else []:
            _show(verdict)
        if receipts:
            totals = self._totals(s for s in ReceiptStatus if s not in _NO_RECEIPT)
            click.echo(f"{counted(receipts, 'receipt')}: {totals}.")
        if without:
            click.echo(f"{counted(without, 'line')} with no receipt: {self._totals(_NO_RECEIPT)}.")
        if self._other_lines:
            click.echo(f"Passed over {counted(len(self._other_lines), 'line')} of other text.")
        show_handovers(handovers_of(self._manifest, self._opened))
        if counts[ReceiptStatus.VALID]:
            click.echo("Checked offline. To check that they are published, add --board.", err=True)

    def conclude(self) -> None:
        """Raise the gravest error that applies."""
        counts, without = self._counts, self._without
        errors = list(self._proof_errors)
        if any(counts[status] for status in _FAILED):
            errors.append(Invalid(f"verification failed: {self._totals(_FAILED)}"))
        for status, reason in self._waiting_for.items():
            errors.append(Unavailable(f"{self._totals([status])}, so try again later: {reason}"))
        if counts[ReceiptStatus.UNCHECKED]:
            errors.append(self._chain_needed())
        if counts.total() == without and not self._proofs:
            kind = (
                Invalid if counts[ReceiptStatus.REFUSED] else Unavailable if without else InputError
            )
            errors.append(kind("there is no receipt to verify"))
        if errors:
            raise min(errors, key=lambda error: error.exit_status)

    def _chain_needed(self) -> ChainNeeded:
        if self._opened:
            advice = f"The board, at period {self._opened.period}, names none: ask another host"
        elif self._board:
            advice = f"The board would tell, but {self._board}"
        else:
            advice = (
                "Add --board; or put a proof from `bb-mq lookup --proof` in the same file; or give "
                "--manifest the latest manifest, from a source that you trust"
            )
        receipts = counted(self._counts[ReceiptStatus.UNCHECKED], "receipt")
        return ChainNeeded(
            f"{receipts} cannot be checked without the chain of manifests: the signers may be "
            f"peers to whom the board was handed. {advice}"
        )

    def _totals(self, statuses: Iterable[ReceiptStatus]) -> str:
        return ", ".join(f"{self._counts[s]:,} {s.value}" for s in statuses if self._counts[s])

    def _check_proof(self, fields: dict[str, Any]) -> None:
        answer, board = KeyProof.from_json(fields).verify(self._manifest), self._board
        self._manifest = later_of(self._manifest, answer.checkpoint.manifest)
        self._answers.append(report := answer.report())
        if not self._as_json:
            show_answer(self._manifest, answer)
        if any(item.kind in answer.checkpoint.signer.rules.latest_counts for item in answer.items):
            click.echo("To see which vote counts, run `bb-mq lookup` on the key.", err=True)
        if board is None:
            return
        if isinstance(board, Unavailable):
            raise board
        later = answer.checkpoint.head.size > board.size and answer.period > board.period
        if later and not board.final:
            raise Unavailable(f"the proof is valid, but the board is at period {board.period}")
        board.check_extends(answer.checkpoint, "the proof's checkpoint")
        now = prove(board, answer.key).verify(self._manifest)
        if len(now.items) > len(answer.items):
            warn("the proof is out of date: more has been published under its key")
            report["now"] = now.report()
            if not self._as_json:
                click.echo("\nOn the board now:")
                show_answer(self._manifest, now)


def _fields(verdict: Verdict) -> dict[str, Any]:
    fields = {"line": verdict.line, "status": verdict.status.name.lower(), "reason": verdict.reason}
    if verdict.entry:
        entry = Entry.parse(verdict.entry)
        fields |= {"key": entry.key, "kind": entry.kind, "period": verdict.period}
    return fields


def _show(verdict: Verdict) -> None:
    parts = [f"line {verdict.line}", verdict.status.value]
    if verdict.entry:
        entry = Entry.parse(verdict.entry)
        parts.append(f"{entry.kind} {entry.key!r}, receipted in period {verdict.period}")
    click.echo(": ".join(filter(None, [*parts, verdict.reason])))
