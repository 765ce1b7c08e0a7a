"""`bb-mq post`: check the whole input, then post it and report on each record."""

import sys
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click
import orjson

from bb_mq.cli.options import folder_option, timeout_option
from bb_mq.cli.progress import progress_bar
from bb_mq.errors import InputError, Refused, Unavailable, Unknown
from bb_mq.formats.envelope import MAX_COUNTER
from bb_mq.formats.item import Entry, Item
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.outcome import report
from bb_mq.formats.rules import Rules
from bb_mq.inputs.arguments import Option, parse_arguments
from bb_mq.inputs.files.sources import Source, find_sources
from bb_mq.inputs.hints import better_keys, explained
from bb_mq.inputs.labels import Labels
from bb_mq.inputs.layout import Layout
from bb_mq.inputs.messages import counted, printable, quoted
from bb_mq.inputs.reader import Reader
from bb_mq.inputs.repeats import counting_repeats
from bb_mq.inputs.spool import Spool, spooled
from bb_mq.inputs.systems import SYSTEMS

if TYPE_CHECKING:
    from bb_mq.client import Client

_Step = Callable[[Iterator[Item]], Iterator[Item]]
_PROGRESS_STEP_ITEMS = 256
_RETRY = "run the same command again: it finishes the job, and publishes nothing twice"
_STACK_MAY_BE_THE_CAUSE = (
    "The header has several rows, and each column is named by all of them. The first release used "
    "only one, and so made other bodies. If it posted these records, that is why they are refused: "
    "--header-rows 1 gives its bodies."
)


@click.command()
@click.argument("files", nargs=-1, metavar="FILE...")
@click.option(
    "--from",
    "system",
    metavar="SYSTEM",
    help=f"Reads that system's export with no other option: {', '.join(SYSTEMS)}.",
)
@click.option(
    "--include",
    metavar="PATTERN",
    multiple=True,
    help="Takes only these files of a folder or an archive, as in '*.xml'.",
)
@click.option("--key", metavar="K", help="The key of every record.")
@click.option(
    "--key-field",
    metavar="F[,F...]",
    help="The field that holds the key. a.b reaches into JSON or XML; several are joined by /.",
)
@click.option("--kind", metavar="K", help="The kind of every record.  [default: vote]")
@click.option("--kind-field", metavar="F", help="The field that holds the kind.")
@click.option("--kind-map", metavar="V=K,...", help="Translates its values: 1=vote,2=audit.")
@click.option("--records", metavar="F", help="The JSON list, or the XML element, of the records.")
@click.option(
    "--raw",
    is_flag=True,
    help="Each file is one body, byte for byte. The key defaults to its name.",
)
@click.option("--encoding", metavar="NAME", help="The encoding of files that do not mark theirs.")
@click.option("--separator", metavar="SIGN", help="A table's separator, such as ';' or tab.")
@click.option("--lines", metavar="FIRST-[LAST]", help="The lines that hold a table's records.")
@click.option("--partial", is_flag=True, help="Allows --lines to leave out records.")
@click.option("--sheet", metavar="NAME", multiple=True, help="Takes only these sheets.")
@click.option("--header-rows", metavar="N", help="How many rows a table's header has.")
@click.option(
    "--skip-row", metavar="TEXT", multiple=True, help="A doubtful row that starts so is no record."
)
@click.option(
    "--keep-row", metavar="TEXT", multiple=True, help="A doubtful row that starts so is a record."
)
@click.option("--date-keys", is_flag=True, help="Keys that look like dates are right as they are.")
@click.option(
    "--author-key",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Signs each record, if its kind has a roll, with this key from `bb-mq author new`.",
)
@click.option(
    "--counter",
    type=click.IntRange(0, MAX_COUNTER),
    metavar="N",
    help="Goes into each signature. Of an author's votes, the highest counts.  [default: 1]",
)
@click.option("--dry-run", is_flag=True, help="Print each key, kind and hash, and post nothing.")
@click.option(
    "--poster-key",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="The poster's secret key file.  [default: the deployment's own]",
)
@timeout_option(30.0, "How long to wait for the peers before an outcome is unknown.")
@folder_option
def post(
    files: Sequence[str],
    author_key: Path | None,
    counter: int | None,
    dry_run: bool,
    poster_key: Path | None,
    timeout: float,
    folder: Path,
    **options: Option,
) -> None:
    """Post records, and print one JSON line for each, in input order.

    A FILE holds JSON Lines, JSON, XML, CSV, TSV or an xlsx workbook. It may be a folder or a zip
    or tar archive of such files, or - for standard input. Nothing is posted until all of the input
    has been checked, and it is always safe to run the same command again.

    \b
    Examples:
      bb-mq post --from dominion CVR_Export.zip --dry-run
      bb-mq post ballots.jsonl --key-field serial --dry-run
      bb-mq post ballots.jsonl --key-field serial > receipts.jsonl
      bb-mq post cvr.csv --key-field Tabulator,Batch,Record
      bb-mq post --raw --kind file results.pdf
    """
    labels, layout = parse_arguments(**options)
    if not files and sys.stdin.isatty():
        raise click.UsageError("name a FILE to post, or - for standard input")
    sources = find_sources(files or ["-"])
    if counter is not None and not author_key:
        raise click.UsageError("--counter goes with --author-key")
    if not dry_run:
        _find_board(folder, poster_key, ask=author_key is not None)
    sign = _signing(folder, author_key, counter) if author_key else iter
    if dry_run:
        with _checked(sources, labels, layout, _rules_at_hand(folder), sign) as (spool, _):
            _preview(spool)
        return

    from bb_mq.client import Client  # a dry run needs no networking

    with (
        Client.open(folder, key=poster_key, timeout=timeout) as client,
        _checked(sources, labels, layout, client.manifest.rules, sign) as (spool, met_stack),
    ):
        statuses = _post_all(client, spool)
    if statuses["refused"] and met_stack:
        _say(_STACK_MAY_BE_THE_CAUSE)
    if statuses["unknown"]:
        sys.exit(Unknown.exit_status)
    if statuses["refused"]:
        sys.exit(Refused.exit_status)


def _find_board(folder: Path, poster_key: Path | None, ask: bool) -> None:
    """Refuse a folder whose peers stand by. With `ask`, also ask the peers about handovers.

    A client follows a handover by itself, but items are signed before it would hear of one.
    """
    from bb_mq.client.control import find_board
    from bb_mq.deployment import Deployment
    from bb_mq.formats.keys import Keys

    deployment = Deployment.open(folder)
    if not deployment.current().manifest.has_taken_over:
        raise Unavailable(
            f"nothing was posted: the manifest in {deployment.folder} does not show that its peers "
            "have taken over the board. Post from a folder of the peers that have it"
        )
    if ask:
        find_board(deployment, Keys.load(poster_key) if poster_key else deployment.poster_keys())


def _latest_manifest(folder: Path) -> Manifest:
    """The newest that the folder's files name. For a dry run, manifest.json alone is enough."""
    from bb_mq.deployment import Deployment

    with suppress(InputError):
        return Deployment.open(folder).current().manifest
    return Manifest.load(folder / "manifest.json")


def _signing(folder: Path, key_file: Path, counter: int | None) -> _Step:
    from bb_mq.deployment.layout import locate
    from bb_mq.formats.author import Author

    author, manifest = Author.load(key_file), _latest_manifest(locate(folder))

    def sign(items: Iterator[Item]) -> Iterator[Item]:
        kinds = set()
        for item in items:
            kinds.add(item.kind)
            if item.kind in manifest.rules.rolls:
                yield author.sign(manifest, item, 1 if counter is None else counter)
            else:
                yield item
        if counter is None and kinds & manifest.rules.latest_counts:
            _say("Signed with counter 1. To replace an earlier vote, give a higher --counter.")
        if unsigned := ", ".join(sorted(kinds - manifest.rules.rolls.keys())):
            if kinds.isdisjoint(manifest.rules.rolls):
                raise InputError(f"this board has no roll for {unsigned}; leave out --author-key")
            _say(f"Records of {unsigned} are not signed, since this board has no roll for those.")

    return sign


def _rules_at_hand(folder: Path) -> Rules | None:
    path = folder / "manifest.json"
    try:
        rules = _latest_manifest(folder).rules
    except InputError as error:
        why = error if path.exists() else f"no deployment in {folder}"
        _say(printable(f"kinds and keys are not checked against a board's rules: {why}"))
        return None
    if rules.admit:
        _say("A dry run does not check the board's admission rules. The peers do.")
    return rules


@contextmanager
def _checked(
    sources: list[Source], labels: Labels, layout: Layout, rules: Rules | None, sign: _Step
) -> Iterator[tuple[Spool, bool]]:
    """The checked items, and whether a table among them had a header of several rows."""
    with ExitStack() as stack:
        try:
            with progress_bar("Checking", _total_bytes(sources)) as bar:
                reader = Reader(labels, layout, rules, _say, bar.advance)
                spool = stack.enter_context(spooled(sign(reader.items(sources))))
            if not spool:
                raise InputError("the input holds no records")
        except InputError as error:
            why = explained(error, sources, layout, rules)
            raise InputError(f"nothing was posted: {why}") from None
        if reader.resembles and (
            remark := better_keys(reader.resembles, next(iter(spool)), sources, layout, rules)
        ):
            _say(remark)
        yield spool, reader.met_stack


def _total_bytes(sources: list[Source]) -> int | None:
    if not sys.stderr.isatty():  # there is no bar, and a large folder takes time to measure
        return None
    sizes = [source.size_bytes() for source in sources]
    return None if None in sizes else sum(filter(None, sizes))


def _preview(spool: Spool) -> None:
    kinds: Counter[str] = Counter()
    with counting_repeats() as repeats:
        for item in spool:
            key, kind, digest = Entry.of(item)
            _print({"key": key, "kind": kind, "body_sha256": digest.hex()})
            kinds[kind] += 1
            repeats.add(item)
        sys.stdout.flush()
        count, example = 0, ""
        for repeat in repeats:
            count, example = count + repeat.records - 1, example or repeat.key
    if count:
        _say(
            f"{counted(count, 'record')} with the key and kind of an earlier one, such as "
            f"{quoted(example)}: does the key tell ballots apart?"
        )
    by_kind = ", ".join(f"{count:,} {kind}" for kind, count in kinds.items())
    _say(f"Checked {counted(len(spool), 'record')} ({by_kind}). Nothing was posted.")


def _post_all(client: Client, spool: Spool) -> Counter[str | int]:
    in_flight: deque[Entry] = deque()
    statuses: Counter[str | int] = Counter()
    firsts: dict[str | int, str] = {}

    def items() -> Iterator[Item]:
        for item in spool:
            in_flight.append(Entry.of(item))
            yield item

    try:
        with progress_bar("Posting", len(spool), prints=True) as bar:
            for done, outcome in enumerate(client.post_many(items()), 1):
                entry = in_flight.popleft()
                line = report(entry, outcome)
                _print(line)
                statuses[line["status"]] += 1
                if "reason" in line and line["status"] not in firsts:
                    firsts[line["status"]] = f"{quoted(entry.key)}: {line['reason']}"
                if done % _PROGRESS_STEP_ITEMS == 0:
                    bar.advance(_PROGRESS_STEP_ITEMS)
        sys.stdout.flush()
    except OSError as error:  # statuses 1 and 2 would say that something was refused, or not posted
        raise Unavailable(f"cannot report the outcomes: {error.strerror}") from None
    finally:
        _summarise(len(spool), statuses, firsts)
    return statuses


def _summarise(total: int, statuses: Counter[str | int], firsts: dict[str | int, str]) -> None:
    for status, example in firsts.items():
        _say(printable(f"First {status}: {example}"))
    counts = [f"{statuses[status]:,} {status}" for status in ("receipted", "refused", "unknown")]
    if unreported := total - statuses.total():
        counts.append(f"{unreported:,} not reported")
    _say(f"{counted(total, 'record')}: {', '.join(counts)}.")
    if statuses["unknown"]:
        _say("`bb-mq status` shows whether the peers are up.")
    if unreported or statuses["unknown"]:
        _say(f"To settle the rest, {_RETRY}.")


def _print(line: object) -> None:
    sys.stdout.buffer.write(orjson.dumps(line, option=orjson.OPT_APPEND_NEWLINE))


def _say(message: str) -> None:
    print(message, file=sys.stderr)  # the progress bar stands in for sys.stderr while it shows
