"""What `ceremony` and `handover` have in common: reading another set of peers from its files."""

from collections.abc import Iterable
from pathlib import Path

import click

from bb_mq.deployment.addresses import read_addresses
from bb_mq.deployment.layout import ADDRESSES
from bb_mq.errors import InputError
from bb_mq.formats.directory import Address, PeerSet
from bb_mq.formats.manifest import Manifest

addresses_option = click.option(
    "--addresses",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help=f"Where that manifest's peers are. [default: the {ADDRESSES} beside it]",
)


def load_peer_set(manifest_file: Path, addresses_file: Path | None) -> PeerSet:
    manifest, beside = Manifest.load(manifest_file), manifest_file.with_name(ADDRESSES)
    if not (addresses_file or beside.exists()):
        raise InputError(
            f"there is no {ADDRESSES} beside {manifest_file}; name it with --addresses"
        )
    return PeerSet(manifest, read_addresses(addresses_file or beside, manifest))


def require_other_ports(addresses: Iterable[Address], present: PeerSet) -> None:
    wanted = {end for address in addresses for end in address}
    for peer, address in zip(present.manifest.peers, present.addresses, strict=True):
        if taken := wanted & set(address):
            raise InputError(
                f"{min(taken)} belongs to the present peer {peer.name}. The new peers run beside "
                "the present ones, and so need other ports"
            )
