"""What is where in a deployment's folder.

    manifest.json, addresses.json   public, and the same for everybody
    poster.key, operator.key        this folder's own, if it has them
    settings.toml, access.json      only where peers run, like all below
    peers/NAME/                     peer.key, board/, index/, roll-index/, store/, bodies/,
                                    evidence/, commits
    logs/, run/                     `up` makes them anew if they are missing

`peer_sets.py` has the files of a handover.
No stored file holds the folder's own path, so it can be moved while it is down.
"""

import os
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from urllib.parse import quote

from bb_mq.crypto import bls
from bb_mq.deployment.access import AccessFile, token_hash
from bb_mq.deployment.addresses import Endpoint, read_addresses
from bb_mq.deployment.peer_sets import (
    APPROVAL,
    PREDECESSOR,
    SUCCESSOR,
    read_peer_set,
    write_peer_set,
)
from bb_mq.deployment.pools import PoolAddress
from bb_mq.deployment.settings import PeerSettings, Settings
from bb_mq.deployment.sockets import socket_folder
from bb_mq.errors import InputError
from bb_mq.formats.directory import Access, Address, PeerSet
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest, Member
from bb_mq.store.settings import StoreSettings

MANIFEST = "manifest.json"
ADDRESSES = "addresses.json"
SETTINGS = "settings.toml"
ACCESS = "access.json"
RUN = "run"


@dataclass(frozen=True)
class LocalPeer:
    """A peer that runs from this deployment. `run` is private, and `board` is public."""

    name: str
    index: int
    bind: Address
    folder: Path
    run: Path
    _member: Member = field(repr=False)
    _settings: PeerSettings = field(repr=False)
    _validates: bool = field(default=False, repr=False)

    @property
    def key_file(self) -> Path:
        return self.folder / "peer.key"

    @property
    def board(self) -> Path:
        return self.folder / "board"

    @property
    def index_folder(self) -> Path:
        """A cache of the board, which is private because its hash has a secret."""
        return self.folder / "index"

    @property
    def roll_index(self) -> Path:
        """A cache, for finding authors on the board's rolls."""
        return self.folder / "roll-index"

    @property
    def bodies(self) -> Path:
        """The open periods' bodies, whichever store it has. Private: it shows their order."""
        return self.folder / "bodies"

    @property
    def publish_to(self) -> str | None:
        """The URL of the bucket that gets a copy of `board`."""
        return self._settings.publish_to

    @property
    def upload_metrics(self) -> Path:
        return self.run / "upload.prom"

    @property
    def pulse(self) -> Path:
        return self.run / "publisher.json"

    @property
    def suspects(self) -> Path:
        """Names the files of `board` that may be damaged."""
        return self.run / "suspects"

    @property
    def evidence(self) -> Path:
        return self.folder / "evidence"

    @property
    def new_store_permit(self) -> Path:
        """While this file exists the peer has never signed, so an empty store is no loss."""
        return self.folder / "new-store-permit"

    @property
    def recover_request(self) -> Path:
        return self.folder / "recover-request"

    @property
    def successor_file(self) -> Path:
        return self.folder / SUCCESSOR

    @property
    def store_folder(self) -> Path | None:
        """The embedded store's files. None if the store is a server of the operator's own."""
        return None if self._settings.store.url else self.folder / "store"

    @property
    def store_socket(self) -> Path:
        return socket_folder(self.run.parent) / f"store-{self.index}.sock"

    @property
    def store(self) -> StoreSettings:
        store = self._settings.store
        if store.url:
            return store
        return replace(store, url=f"unix://{quote(os.fsencode(self.store_socket))}")

    @property
    def local_validators(self) -> int:
        """How many validator workers run beside it."""
        count = self._settings.validators
        return count if self._validates and isinstance(count, int) else 0

    @property
    def pools(self) -> tuple[PoolAddress, ...]:
        """Its pools of validator workers. A local pool answers under the peer's own key."""
        if not self._validates:
            return ()
        if not isinstance(pools := self._settings.validators, int):
            return pools
        path = str(socket_folder(self.run.parent) / f"validator-{self.index}.sock")
        if not path.isprintable():
            # ZeroMQ takes only Unicode. Programs start in the deployment, so omit that part.
            path = os.path.relpath(path)
        return (PoolAddress(f"ipc://{path}", self._member.link_key),)

    @property
    def validator_seconds(self) -> int:
        return self._settings.validator_seconds

    def keys(self) -> Keys:
        """A peer that has retired has erased all but its link's secret."""
        keys = Keys.load(self.key_file)
        is_retired = not keys.share_secret and self.successor_file.exists()
        if is_retired and keys.link_key == self._member.link_key:
            return keys
        share_key = bls.public_key(keys.share_secret)
        if Member(self.name, keys.sign_key, share_key, keys.link_key) != self._member:
            raise InputError(f"{self.key_file} is not the key of {self.name} in the manifest")
        return keys


class Deployment:
    """The folder of a one-machine fleet, of one organisation, or of a poster or an operator."""

    def __init__(self, folder: Path, manifest: Manifest, settings: Settings) -> None:
        self.folder = folder
        self.manifest = manifest
        self.schedule = settings.schedule
        self.operators_to_end = settings.operators_to_end
        self.close_when_full = settings.close_when_full
        self.throwaway = settings.throwaway
        self.web = settings.web
        self.run = folder / RUN
        self.logs = folder / "logs"
        self.approval_file, self.predecessor_file = folder / APPROVAL, folder / PREDECESSOR
        self.successor_file = folder / SUCCESSOR
        self.access_file = AccessFile(folder / ACCESS, self.logs / "access.log")
        self.addresses = self.read_addresses()
        self._settings = settings

    @classmethod
    def open(cls, folder: str | os.PathLike[str]) -> Deployment:
        path = locate(folder)
        manifest = Manifest.load(path / MANIFEST)
        runs_peers = (path / SETTINGS).exists() or (path / "peers").exists()
        settings = Settings.load(path / SETTINGS, manifest) if runs_peers else Settings()
        return cls(path, manifest, settings)

    @cached_property
    def peers(self) -> list[LocalPeer]:
        """The peers that run from this folder, in the manifest's order."""
        return [
            LocalPeer(
                member.name,
                index,
                settings.listen or _default_bind(self.addresses[index]),
                self.folder / "peers" / member.name,
                self.run / member.name,
                member,
                settings,
                bool(self.manifest.rules.validators),
            )
            for index, member in enumerate(self.manifest.peers)
            if (settings := self._settings.peers.get(member.name))
        ]

    def peer(self, name: str) -> LocalPeer:
        for peer in self.peers:
            if peer.name == name:
                return peer
        names = ", ".join(peer.name for peer in self.peers) or "none"
        raise InputError(f"no peer named {name[:60]!r} runs from {self.folder}; it runs {names}")

    def require_peers(self) -> None:
        if not self.peers:
            raise InputError(
                f"no peer runs from {self.folder}: it has no {SETTINGS} that names one"
            )

    def make_folders(self) -> None:
        """Make missing folders, and reset permissions, which a copy or an archive may have lost."""
        private = [self.run, self.logs]
        secret = [self.folder / name for name in (SETTINGS, ACCESS, "poster.key", "operator.key")]
        for peer in self.peers:
            for folder in (peer.folder.parent, peer.folder, peer.board, peer.evidence):
                folder.mkdir(mode=0o755, exist_ok=True)
            private += filter(None, [peer.run, peer.index_folder, peer.store_folder, peer.bodies])
            secret.append(peer.key_file)
        for folder in private:
            folder.mkdir(mode=0o700, exist_ok=True)
        for path in private + secret:
            if path.exists() and (mode := path.stat().st_mode) & 0o077:
                path.chmod(mode & 0o700)

    def key_file(self, role: str) -> Path:
        return self.folder / f"{role}.key"

    def poster_keys(self) -> Keys:
        return self.own_keys("poster")

    def operator_keys(self) -> Keys:
        return self.own_keys("operator")

    def own_keys(self, role: str) -> Keys:
        if not self.key_file(role).exists():
            raise InputError(
                f"{self.folder} has no {role} key; make one with `bb-mq {role} new NAME`"
            )
        return Keys.load(self.key_file(role))

    def read_addresses(self) -> list[Address]:
        return read_addresses(self.folder / ADDRESSES, self.manifest)

    def latest_addresses(self) -> list[Address]:
        """Read anew, or as they were at `open` if that fails. The peer worker reports why."""
        with suppress(InputError):
            return self.read_addresses()
        return self.addresses

    def current(self) -> PeerSet:
        """The newest set of peers that this folder's files now name. It may still stand by."""
        found = [PeerSet(self.manifest, self.addresses)]
        with suppress(InputError):
            manifest = Manifest.load(self.folder / MANIFEST)
            found.insert(0, PeerSet(manifest, read_addresses(self.folder / ADDRESSES, manifest)))
        for path in (*(peer.successor_file for peer in self.peers), self.successor_file):
            with suppress(InputError):
                found += filter(None, [read_peer_set(path)])
        ours = (each for each in found if each.manifest.election_id == self.manifest.election_id)
        return max(ours, key=lambda each: each.manifest.handovers)

    def peers_with_board(self) -> PeerSet:
        """As `current`, but while this folder's peers stand by, those whom they wait for."""
        current = self.current()
        if current.manifest.has_taken_over:
            return current
        if predecessor := read_peer_set(self.predecessor_file):
            return predecessor
        raise InputError(
            f"{self.folder / MANIFEST} does not show that its peers have taken over the board, "
            f"and there is no {PREDECESSOR}. Copy the manifest from the peers that have the board"
        )

    def has_board(self) -> bool:
        """False while this folder's peers stand by, and once they have handed over."""
        manifest = self.current().manifest
        return manifest.has_taken_over and manifest == self.manifest

    def note_successor(self, successor: PeerSet) -> str | None:
        """Record where the board has gone, so that the next client does not need the old peers.

        The folder may be read-only, so a failure is returned as text and not raised.
        """
        try:
            write_peer_set(self.successor_file, successor)
        except OSError as error:
            return f"cannot note the board's new peers in {self.successor_file}: {error.strerror}"
        return None

    def access(self) -> Access:
        return self.access_file.snapshot().access

    def token_kinds(self, bearer: str) -> frozenset[str] | None:
        """The kinds that a token may post now. While the list is unreadable, no token counts."""
        try:
            return self.access_file.snapshot().kinds_by_token_hash.get(token_hash(bearer))
        except InputError:
            return None


def locate(folder: str | os.PathLike[str]) -> Path:
    """The one absolute name of a deployment's folder."""
    path = Path(os.path.realpath(folder))
    if not os.path.exists(path / MANIFEST):
        raise InputError(
            f"{path} is not a deployment: it has no readable {MANIFEST}. Name one with --dir "
            "or BB_MQ_DIR, or make one with `bb-mq init`"
        )
    return path


def _default_bind(address: Address) -> Address:
    return Address(*(f"tcp://{Endpoint.parse(end).to_listen_on()}" for end in address))
