"""`bb-mq validator`."""

import shlex
from pathlib import Path

import click

from bb_mq.deployment.addresses import Endpoint
from bb_mq.deployment.pools import MAX_WORKERS, create_pool
from bb_mq.errors import InputError
from bb_mq.formats.manifest import Manifest


@click.group()
def validator() -> None:
    """Set up validator workers on another host of a peer's organisation.

    \b
    Example:
      bb-mq validator new pool --manifest manifest.json --peer peer1 --address 192.0.2.7:7200
    """


@validator.command()
@click.argument("folder", type=click.Path(path_type=Path))
@click.option("--manifest", type=click.Path(path_type=Path), required=True, help="The board's.")
@click.option("--peer", metavar="NAME", required=True, help="The one peer that may use the pool.")
@click.option("--address", metavar="HOST:PORT", required=True, help="Where that peer reaches it.")
@click.option(
    "--workers", type=click.IntRange(1, MAX_WORKERS), help="[default: one for each processor]"
)
def new(folder: Path, manifest: Path, peer: str, address: str, workers: int | None) -> None:
    """Make a pool's key and configuration in FOLDER, and print its entry for the peer's settings.

    \b
    Example:
      bb-mq validator new pool --manifest manifest.json --peer peer1 --address 192.0.2.7:7200
    """
    board = Manifest.load(manifest)
    keys = {member.name: member.link_key for member in board.peers}
    if peer not in keys:
        raise InputError(f"{manifest} has no peer named {peer[:60]!r}; it has {', '.join(keys)}")
    try:
        endpoint = Endpoint.parse(address)
    except InputError as error:
        raise InputError(f"--address {error}") from None
    key = create_pool(folder, endpoint, keys[peer], workers)
    if not board.rules.validators:
        click.echo(f"bb-mq: warning: {manifest} names no validator, so far.", err=True)
    click.echo(f'{{ address = "{endpoint}", key = "{key.hex()}" }}')
    click.echo(
        f"Add that to the list `validators` under [peers.{peer}] in the peer's settings.toml.\n"
        f"Start the pool with: supervisord -c {shlex.quote(str(folder / 'supervisord.conf'))}",
        err=True,
    )
