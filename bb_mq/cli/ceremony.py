"""`bb-mq ceremony`: the steps by which organisations make a board's keys together."""

import re
import shlex
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

import click

from bb_mq.board.reading.pinned import read_pinned
from bb_mq.board.reading.sources import open_source
from bb_mq.ceremony.folder import Ceremony, read_invitation
from bb_mq.ceremony.messages import Hello, Message, Terms, check_address
from bb_mq.ceremony.roster import short
from bb_mq.cli.options import folder_option
from bb_mq.cli.progress import say
from bb_mq.cli.rules import given_rules, show_warnings
from bb_mq.cli.succession import addresses_option, load_peer_set, require_other_ports
from bb_mq.deployment.create import create_organisation
from bb_mq.deployment.peer_sets import SUCCESSOR, read_peer_set
from bb_mq.errors import InputError
from bb_mq.formats.admission import Pin
from bb_mq.formats.directory import Address, PeerSet
from bb_mq.formats.manifest import Lineage, Manifest, default_threshold

_ADDRESS = re.compile(r"(?:tcp://)?(.+):([0-9]{1,5})(?:,([0-9]{1,5}))?")


def _parse_address(_ctx: click.Context, _: click.Parameter, text: str) -> Address:
    match = _ADDRESS.fullmatch(text.strip())
    if not match:
        raise click.BadParameter("expected HOST:PORT or HOST:PORT,PORT, such as bb.example:7101")
    host, port = match[1], int(match[2])
    address = Address(f"tcp://{host}:{port}", f"tcp://{host}:{int(match[3] or port + 1)}")
    try:
        check_address(address)
    except InputError as error:
        raise click.BadParameter(str(error)) from None
    if host in ("0.0.0.0", "[::]"):
        raise click.BadParameter(f"give the host at which the others reach you, not {host}")
    return address


_name_option = click.option("--name", required=True, help="Your own peer's name.")
_address_option = click.option(
    "--address",
    required=True,
    metavar="HOST:PORT[,PORT]",
    callback=_parse_address,
    help="Where others reach your peer: a port for requests, and one for broadcasts "
    "(by default the next).",
)
_succeeds_option = click.option(
    "--succeeds",
    type=click.Path(path_type=Path),
    metavar="MANIFEST",
    help="For a handover: your own copy of the board's present manifest.",
)
_board_option = click.option(
    "--board",
    metavar="FOLDER_OR_URL",
    help="A copy of that board, for the rolls and parameters that stay. "
    "[default: the one in that manifest's deployment]",
)
_files_argument = click.argument("files", nargs=-1, type=click.Path(path_type=Path))


class _InOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(cls=_InOrder)
def ceremony() -> None:
    """Make a board's keys among independent organisations, with no dealer.

    One organisation starts and the others join. Then each deals, confirms and finishes. A step
    prints the path of one file to send to all the others, needs no network, and is safe to repeat.

    \b
    Example:
      bb-mq ceremony join inbox/north.hello.json --name east --address east.example:7101
      bb-mq ceremony deal inbox
      bb-mq ceremony confirm inbox
      bb-mq ceremony finish inbox
    """


@ceremony.command()
@click.option("--origin", metavar="NAME", help="The board's public name.")
@click.option("--peers", metavar="NAME,...", help="Every peer, yours included.")
@click.option("--threshold", type=int, metavar="T", help="[default: the least above two thirds]")
@click.option("--rules", type=click.Path(path_type=Path), metavar="FILE", help="As for `init`.")
@_succeeds_option
@addresses_option
@_board_option
@_name_option
@_address_option
@folder_option
def start(
    origin: str | None,
    peers: str | None,
    threshold: int | None,
    rules: Path | None,
    succeeds: Path | None,
    addresses: Path | None,
    board: str | None,
    name: str,
    address: Address,
    folder: Path,
) -> None:
    """Step 1, for one party: propose the terms and make your keys.

    With --succeeds, the origin, the peers' names and the rules are by default the present ones,
    and so is the threshold if there are as many peers.

    \b
    Example:
      bb-mq ceremony start --origin elections.example/2027 --peers north,east,south,west \\
        --name north --address north.example:7101
      bb-mq ceremony start --dir next --succeeds board/manifest.json \\
        --name north --address north.example:7201
    """
    predecessor = _predecessor(succeeds, addresses, board, address)
    present = predecessor.manifest if predecessor else None
    if present:
        origin = present.origin if origin is None else origin
        peers = ",".join(peer.name for peer in present.peers) if peers is None else peers
    if origin is None or peers is None:
        raise click.UsageError(f"Missing option '--{'origin' if origin is None else 'peers'}'.")
    names = [each.strip() for each in peers.split(",")]
    if threshold is None:
        is_alike = present and len(present.peers) == len(names)
        threshold = present.threshold if present and is_alike else default_threshold(len(names))
    steps = Ceremony(folder)
    with given_rules(rules) as (checked, pinned):
        if present and succeeds and not rules:
            checked = present.rules
            _fetch_pinned(checked.pins.values(), succeeds, board, pinned)
        succession = Lineage(present.board_id, present.election_id) if present else None
        terms = Terms.propose(origin, names, threshold, checked, succession)
        path = steps.start(terms, name, address, pinned, predecessor)
    _show_terms(steps.hello, present)
    _pass_on(path, steps.hello, folder, "deal", ", for `bb-mq ceremony join`")


@ceremony.command()
@click.argument("hello", type=click.Path(path_type=Path))
@click.option(
    "--rules",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Your copy of the rules. It is needed if they name new rolls or validators.",
)
@_succeeds_option
@addresses_option
@_board_option
@_name_option
@_address_option
@folder_option
def join(
    hello: Path,
    rules: Path | None,
    succeeds: Path | None,
    addresses: Path | None,
    board: str | None,
    name: str,
    address: Address,
    folder: Path,
) -> None:
    """Step 1, for the others: take the terms and make your keys.

    HELLO is the file that the starting party sent you.

    \b
    Example:
      bb-mq ceremony join inbox/north.hello.json --name east --address east.example:7101
    """
    steps, predecessor = Ceremony(folder), _predecessor(succeeds, addresses, board, address)
    present = predecessor.manifest if predecessor else None
    with given_rules(rules) as (checked, pinned):
        if present and succeeds and not rules:
            proposed = read_invitation(hello).body.terms.rules().pins
            if proposed.keys() <= present.rules.pins.keys():
                _fetch_pinned(proposed.values(), succeeds, board, pinned)
        path = steps.join(hello, name, address, checked if rules else None, pinned, predecessor)
    _show_terms(steps.hello, present)
    _pass_on(path, steps.hello, folder, "deal", ", if these are the terms that you agreed")


@ceremony.command()
@_files_argument
@folder_option
def deal(files: tuple[Path, ...], folder: Path) -> None:
    """Step 2: check everybody's hello, and deal your shares.

    FILES are the files that you received, or folders of them.

    \b
    Example:
      bb-mq ceremony deal inbox
    """
    steps = Ceremony(folder)
    _pass_on(steps.deal(files), steps.hello, folder, "confirm")


@ceremony.command()
@_files_argument
@folder_option
def confirm(files: tuple[Path, ...], folder: Path) -> None:
    """Step 3: check everybody's deal, and confirm what you received.

    FILES are the files that you received, or folders of them.

    \b
    Example:
      bb-mq ceremony confirm inbox
    """
    steps = Ceremony(folder)
    _pass_on(steps.confirm(files), steps.hello, folder, "finish")


@ceremony.command()
@_files_argument
@folder_option
def finish(files: tuple[Path, ...], folder: Path) -> None:
    """Step 4: check that all agree, and make your deployment.

    FILES are the files that you received, or folders of them. Prints the board's fingerprint.

    \b
    Example:
      bb-mq ceremony finish inbox
    """
    steps = Ceremony(folder)
    board_id = steps.finish(files, partial(create_organisation, folder))
    say(f"The ceremony is complete, and the manifest is {folder / 'manifest.json'}.")
    say("Compare this fingerprint aloud with every other party, to the last digit:")
    click.echo(board_id.hex(" ", 2))
    here = _dir_option(folder)
    if steps.hello.body.terms.succession():
        say("If all are the same, list the board's posters and operators here.")
        say(f"If you run one of its peers now, that is: bb-mq handover carry OLD_FOLDER{here}")
        say(f"Then start your peer, which stands by until the handover: bb-mq up{here}")
        say("The present organisations and operators need manifest.json and addresses.json.")
    else:
        say(f"If all are the same, start your peer: bb-mq up{here}")
    say("If any differs, or a party did not finish, nobody may use this board.")


def _predecessor(
    manifest: Path | None, addresses: Path | None, board: str | None, own: Address
) -> PeerSet | None:
    if manifest is None:
        if addresses or board:
            raise click.UsageError("--addresses and --board go with --succeeds")
        return None
    present = load_peer_set(manifest, addresses)
    if not present.manifest.has_taken_over:
        raise InputError(
            f"{manifest} does not show that its peers have taken over the board. If they have, "
            "copy it again from one of their folders"
        )
    has_successor = any(manifest.parent.glob(f"peers/*/{SUCCESSOR}"))
    with suppress(InputError):
        noted = read_peer_set(manifest.with_name(SUCCESSOR))
        has_successor |= noted is not None and noted.manifest.handovers > present.manifest.handovers
    if has_successor:
        raise InputError(
            f"the peers of {manifest} have handed the board over already. Name the manifest.json "
            "in the folder of a peer that has it now"
        )
    require_other_ports([own], present)
    return present


def _fetch_pinned(pins: Iterable[Pin], manifest: Path, board: str | None, to: Path) -> None:
    """Their hashes are in the manifest, so the source needs no trust."""
    for pin in pins:
        if not (source := board or next(manifest.parent.glob("peers/*/board"), None)):
            raise InputError(
                "the present rules pin rolls or parameters: name a copy of the board, which has "
                "them, with --board"
            )
        with (to / pin.sha256).open("wb") as copy:
            copy.writelines(read_pinned(pin, open_source(source)))


def _show_terms(hello: Message[Hello], present: Manifest | None) -> None:
    terms = hello.body.terms
    rules = terms.rules()
    say(f"Ceremony {short(hello.ceremony)}, for the board {terms.origin}")
    if present:
        say(f"  succeeds   {present.board_id.hex(' ', 2)}")
    say(f"  peers      {', '.join(terms.names)}")
    say(f"  threshold  {terms.threshold} of {len(terms.names)}")
    for kind, others in rules.kinds.items():
        say(f"  kind       {kind}, which clashes with {', '.join(sorted(others)) or 'nothing'}")
    if rules.key_pattern:
        say(f"  keys match {rules.key_pattern!a}")
    for line in rules.describe_admission():
        say(f"  each       {line}")
    for line in present.rules.describe_admission() if present else ():
        if line not in rules.describe_admission():
            say(f"  no longer  {line}")
    show_warnings(rules)
    say(f"You are {hello.sender}, at {' and '.join(hello.body.address)}.")
    say(f"Your key starts with {short(hello.key)}.")


def _pass_on(path: Path, hello: Message[Hello], folder: Path, step: str, note: str = "") -> None:
    others = [name for name in hello.body.terms.names if name != hello.sender]
    command = f"bb-mq ceremony {step}{_dir_option(folder)}"
    if others:
        say(f"Send this file to {', '.join(others)}{note}:")
    click.echo(path)
    say(f"When you have theirs, run: {command} FILES..." if others else f"Next, run: {command}")


def _dir_option(folder: Path) -> str:
    return "" if folder == Path() else f" --dir {shlex.quote(str(folder))}"
