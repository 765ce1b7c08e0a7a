"""Making a deployment's folder. Nothing here overwrites a file."""

import os
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import orjson

from bb_mq.board.reading.sources import FolderSource
from bb_mq.board.writing.disk import Disk
from bb_mq.board.writing.pinned import write_pinned
from bb_mq.ceremony import run_locally
from bb_mq.deployment.access import Grant, Grants, public_key
from bb_mq.deployment.addresses import LOOPBACK, Endpoint, write_addresses
from bb_mq.deployment.layout import ACCESS, ADDRESSES, MANIFEST, SETTINGS, Deployment
from bb_mq.deployment.locks import locked
from bb_mq.deployment.peer_sets import PREDECESSOR, write_peer_set
from bb_mq.deployment.ports import free_ports
from bb_mq.deployment.render import render
from bb_mq.errors import InputError
from bb_mq.formats.directory import Address, PeerSet
from bb_mq.formats.files import sync_folder, write_durably
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest, check_origin, check_threshold, default_threshold
from bb_mq.formats.rules import DEFAULT_RULES, Rules
from bb_mq.protocol.period.schedule import Schedule

_DRAFT = ".draft"
_READY = ".ready"


def create(
    folder: Path,
    *,
    peers: int = 4,
    threshold: int | None = None,
    rules: Rules = DEFAULT_RULES,
    pinned: Path | None = None,
    period: str = "manual",
    origin: str | None = None,
    throwaway: bool = False,
    predecessor: PeerSet | None = None,
    names: Sequence[str] = (),
) -> Deployment:
    """A one-machine fleet, with a poster and an operator, in a new or empty folder.

    `pinned` is a folder with the files that the rules pin. With a `predecessor` the fleet stands by
    to take over from that one. The peers' `names` are by default peer1, peer2 and so on.
    """
    threshold = default_threshold(peers) if threshold is None else threshold
    origin = f"bb-mq.localhost/{secrets.token_hex(4)}" if origin is None else origin
    check_threshold(peers, threshold)
    check_origin(origin)
    Schedule.parse(period)
    _require_empty(folder)
    names = names or [f"peer{number}" for number in range(1, peers + 1)]
    manifest, keys = run_locally(
        origin, names, threshold, rules, predecessor and predecessor.manifest
    )
    web_port, *ports = free_ports(1 + 2 * peers)
    addresses = [Endpoint(LOOPBACK, port).with_next_port() for port in ports[::2]]
    poster, operator = Keys.generate(), Keys.generate()
    grants = Grants()
    grants.add("poster", "poster", Grant(public_key(poster), frozenset(rules.kinds)))
    grants.add("operator", "operator", Grant(public_key(operator)))
    settings = _settings(names, web_port, period, throwaway, web_posts=True)
    with _staged(folder) as stage:
        _write(stage, manifest, addresses, settings, grants, dict(zip(names, keys, strict=True)))
        _publish_pinned(stage, pinned)
        if predecessor:
            write_peer_set(stage / PREDECESSOR, predecessor)
        poster.save(stage / "poster.key")
        operator.save(stage / "operator.key")
    return Deployment.open(folder)


def create_organisation(
    folder: Path,
    manifest: Manifest,
    keys: Keys,
    addresses: Sequence[Address],
    pinned: Path | None = None,
    predecessor: PeerSet | None = None,
) -> Deployment:
    """The deployment of the one peer that has `keys`. It lists no poster and no operator yet.

    Safe to repeat after a crash. A finished folder is left alone: its peer may have signed.
    """
    name = next((peer.name for peer in manifest.peers if peer.sign_key == keys.sign_key), None)
    if name is None:
        raise InputError("these keys are not those of a peer in the manifest")
    if (folder / _READY).is_dir():
        _move_in(folder)
    if not (folder / SETTINGS).exists():
        # Reserving a port takes a connection, and a ceremony must work with no network.
        (web_port,) = free_ports(1, reserve=False)
        settings = _settings([name], web_port, "manual", throwaway=False, web_posts=False)
        with _staged(folder) as stage:
            _write(stage, manifest, addresses, settings, Grants(), {name: keys})
            _publish_pinned(stage, pinned)
            if predecessor:
                write_peer_set(stage / PREDECESSOR, predecessor)
    deployment = Deployment.open(folder)
    if deployment.manifest != manifest or deployment.peer(name).keys() != keys:
        raise InputError(f"{folder} holds another deployment already; bb-mq never overwrites")
    return deployment


def save_key(
    deployment: Deployment, role: str, keys: Keys, to: Path | None, peers: PeerSet | None = None
) -> Path:
    """Keep a poster's or an operator's key: as the deployment's own, or in a folder of its own.

    That folder names `peers`, by default those that have the board.
    """
    path = deployment.key_file(role)
    if to is None:
        if os.path.lexists(path):
            raise InputError(f"{path} exists already; put another key in a new folder with --to")
        keys.save(path)
        return path
    _require_empty(to)
    manifest, addresses = peers or deployment.peers_with_board()
    with _staged(to) as stage:
        keys.save(stage / path.name)
        write_addresses(stage / ADDRESSES, manifest, addresses)
        write_durably(stage / MANIFEST, manifest.encode())
    return to / path.name


def _require_empty(folder: Path) -> None:
    if os.path.lexists(folder) and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is not an empty folder; bb-mq never overwrites")


@contextmanager
def _staged(folder: Path) -> Iterator[Path]:
    """Give the caller a draft folder to fill, and then move its files into `folder`.

    A crash leaves either a draft, which is discarded, or a finished one, on which `_move_in` can be
    repeated.
    """
    folder.mkdir(mode=0o755, parents=True, exist_ok=True)
    draft = folder / _DRAFT
    with locked(folder):
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(mode=0o700)
        try:
            yield draft
            _refuse_to_overwrite(folder, draft)
            draft.rename(folder / _READY)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        _move_in(folder)


def _move_in(folder: Path) -> None:
    """The manifest goes last, so a folder that has one is whole."""
    ready = folder / _READY
    _refuse_to_overwrite(folder, ready)
    for name in sorted(os.listdir(ready), key=MANIFEST.__eq__):
        sync_folder(folder)
        (ready / name).rename(folder / name)
    ready.rmdir()
    sync_folder(folder)


def _refuse_to_overwrite(folder: Path, stage: Path) -> None:
    for name in sorted(os.listdir(stage)):
        if os.path.lexists(folder / name):
            raise InputError(f"{folder / name} exists already; bb-mq never overwrites")


def _write(
    stage: Path,
    manifest: Manifest,
    addresses: Sequence[Address],
    settings: str,
    grants: Grants,
    keys: Mapping[str, Keys],
) -> None:
    write_durably(stage / MANIFEST, manifest.encode())
    write_addresses(stage / ADDRESSES, manifest, addresses)
    write_durably(stage / SETTINGS, settings.encode(), mode=0o600)  # it may come to hold a password
    grants.save(stage / ACCESS)
    deployment = Deployment.open(stage)
    deployment.make_folders()
    for peer in deployment.peers:
        keys[peer.name].save(peer.key_file)
        write_durably(peer.new_store_permit, b"", mode=0o600)
    sync_folder(stage / "peers")


def _publish_pinned(stage: Path, pinned: Path | None) -> None:
    deployment = Deployment.open(stage)
    for peer in deployment.peers:
        for pin in deployment.manifest.rules.pins.values():
            if pinned is None:
                raise InputError("the files that the rules pin were not given")
            with Disk(peer.board) as disk:
                write_pinned(disk, pin, FolderSource(pinned), pin.sha256)


def _settings(
    names: Sequence[str], web_port: int, period: str, throwaway: bool, web_posts: bool
) -> str:
    return render(
        "settings.toml",
        period=orjson.dumps(" ".join(period.split())).decode(),
        throwaway=str(throwaway).lower(),
        web_listen=f'"{LOOPBACK}:{web_port}"',
        web_poster_key=("" if web_posts else "# ") + 'poster_key = "poster.key"',
        first_peer=names[0],
        other_peers="".join(f"\n[peers.{name}]\n" for name in names[1:]),
    ).removesuffix("\n")
