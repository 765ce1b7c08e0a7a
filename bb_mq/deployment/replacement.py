"""The files of `replace-peer`: the new peers are made in a folder within ours, and later move in.

    next/                       a deployment of its own, on other ports, with our access list
    next/replacing              the name of the peer that is not counted on
    next/moving                 the old peers have stopped for good, and the move has begun
    next/peers/NAME/peer.key    that peer has yet to move
    next/old-*/                 the old peers' folders, until all have moved

These alone say how far it has come, so each step can be repeated after a crash.
"""

import os
import shutil
import tempfile
import tomllib
from contextlib import suppress
from pathlib import Path

import orjson

from bb_mq.board import layout
from bb_mq.board.reading.pinned import read_pinned
from bb_mq.board.reading.sources import FolderSource
from bb_mq.deployment.addresses import LOOPBACK, Endpoint, write_addresses
from bb_mq.deployment.create import create
from bb_mq.deployment.layout import ACCESS, ADDRESSES, MANIFEST, SETTINGS, Deployment, LocalPeer
from bb_mq.deployment.peer_sets import checked_successor
from bb_mq.deployment.settings import Settings
from bb_mq.errors import Error, InputError
from bb_mq.formats.files import erasing, read_text, sync_folder, write_durably
from bb_mq.formats.rules import Rules

_USE_A_CEREMONY = "Hand over to a new deployment, with `bb-mq ceremony start --succeeds`"
_KEPT_EVIDENCE, _OLD = "before-handover-", "old-"


class Replacement:
    """The replacement of the peers that run from `home`, whether or not it has begun."""

    def __init__(self, home: Path) -> None:
        self.home, self.folder = home, home / "next"
        self._scrap = home / ".next-scrap"  # `folder` while it is being made, or removed
        self._name_file, self._moving_file = self.folder / "replacing", self.folder / "moving"

    @property
    def has_begun(self) -> bool:
        return self._name_file.is_file()

    @property
    def is_moving(self) -> bool:
        return self.has_begun and self._moving_file.exists()

    @property
    def name(self) -> str:
        return read_text(self._name_file).strip()

    def set_name(self, name: str) -> None:
        write_durably(self._name_file, f"{name}\n".encode())

    def notes(self) -> list[str]:
        """For `status`, `up` and `down`."""
        with suppress(InputError):
            return [
                f"A replacement is not finished, and its new peers are in {self.folder}. Unless it "
                f"is still running, run `bb-mq replace-peer {self.name}` again."
            ]
        return []

    def check(self, present: Deployment, rules: Rules) -> None:
        """Raises `InputError` unless new peers can run beside these, and then take their place."""
        if missing := {p.name for p in present.manifest.peers} - {p.name for p in present.peers}:
            raise InputError(
                f"replace-peer needs a folder that runs all the peers, and {self.home} does not "
                f"run {', '.join(sorted(missing))}. {_USE_A_CEREMONY}"
            )
        if not present.manifest.has_taken_over:
            raise InputError(f"the peers of {self.home} have not taken over the board yet")
        ours = present.manifest.rules
        if (rules.kinds, rules.key_pattern) != (ours.kinds, ours.key_pattern):
            raise InputError(f"the new rules must keep these of the board's:\n{ours.fixed_part()}")
        if os.path.lexists(self.folder) and not self.has_begun:
            raise InputError(f"{self.folder} is in the way: replace-peer makes the new peers there")
        for name, peer in Settings.load(self.home / SETTINGS, present.manifest).peers.items():
            for setting, is_set, why in (
                ("store_url", peer.store.url, "a new peer needs a new store"),
                ("listen", peer.listen, "a new peer needs new ports"),
                ("validators", not isinstance(peer.validators, int), "pools know the old keys"),
            ):
                if is_set:
                    raise InputError(
                        f"replace-peer cannot keep 'peers.{name}.{setting}' of {SETTINGS}: {why}. "
                        f"{_USE_A_CEREMONY}"
                    )
        device = self.home.stat().st_dev
        for folder in (self.home / "peers", *(peer.folder for peer in present.peers)):
            for path in (folder, *folder.iterdir()) if folder.exists() else ():
                with suppress(FileNotFoundError):
                    if path.is_symlink() or path.stat().st_dev != device:
                        raise InputError(
                            f"replace-peer moves the peers' folders, and {path} is a link or "
                            f"another disk. {_USE_A_CEREMONY}"
                        )

    def begin(self, present: Deployment, name: str, given: tuple[Rules, Path] | None) -> None:
        """Make the new peers. `given` has other rules, and a folder with the files they pin."""
        manifest = present.manifest
        rules, pinned = given or (manifest.rules, _sound_pins(present))
        shutil.rmtree(self._scrap, ignore_errors=True)
        try:
            new = create(
                self._scrap,
                peers=len(manifest.peers),
                threshold=manifest.threshold,
                rules=rules,
                pinned=pinned,
                origin=manifest.origin,
                predecessor=present.current(),
                names=[peer.name for peer in manifest.peers],
            )
            checked_successor(new.manifest, manifest)
            Settings.load(self.home / SETTINGS, new.manifest)  # they must suit the new rules
            _take_after(present, new)
            for old, peer in zip(present.peers, new.peers, strict=True):
                # The replaced peer fetches the board from the others, and so checks all of it.
                if old.name != name:
                    _share_board(old.board, peer.board)
            write_durably(self._scrap / self._name_file.name, f"{name}\n".encode())
            self._scrap.rename(self.folder)
            sync_folder(self.home)
        finally:
            shutil.rmtree(self._scrap, ignore_errors=True)

    def begin_moving(self) -> None:
        """Make our folder name the new peers. The old ones must have stopped."""
        write_durably(self._moving_file, b"")
        # A client that sees the new manifest must find the new addresses.
        for name in (ADDRESSES, MANIFEST):
            write_durably(self.home / name, (self.folder / name).read_bytes())
        home = Deployment.open(self.home)
        for path in (home.approval_file, home.predecessor_file, home.successor_file):
            path.unlink(missing_ok=True)

    def has_moved(self, peer: LocalPeer) -> bool:
        return not (self.folder / peer.key_file.relative_to(self.home)).exists()

    def move(self, peer: LocalPeer, handovers: int) -> None:
        """Put the new peer's folder in the old one's place. Neither may be running."""
        new = self.folder / peer.folder.relative_to(self.home)
        _erase(peer.key_file)
        for path in peer.evidence.glob("*.json"):
            prefix = "" if path.name.startswith(_KEPT_EVIDENCE) else f"{_KEPT_EVIDENCE}{handovers}-"
            path.rename(new / peer.evidence.name / f"{prefix}{path.name}")
        for log in (self.folder / "logs").glob(f"{peer.name}-*.log"):
            with (self.home / "logs" / log.name).open("ab") as ours:
                ours.write(log.read_bytes())
            log.unlink()
        if peer.folder.exists():  # deleting it now would keep the new peer waiting
            peer.folder.rename(Path(tempfile.mkdtemp(prefix=_OLD, dir=self.folder)) / peer.name)
        new.rename(peer.folder)
        sync_folder(peer.folder.parent)
        sync_folder(new.parent)

    def remove(self) -> None:
        """Nothing may run from `folder`."""
        for path in self.folder.glob(f"{_OLD}*"):
            shutil.rmtree(path)  # the slow part, while a crash still leaves the job unfinished
        shutil.rmtree(self._scrap, ignore_errors=True)
        self.folder.rename(self._scrap)
        sync_folder(self.home)
        shutil.rmtree(self._scrap)


def _take_after(present: Deployment, new: Deployment) -> None:
    """Give `new` our hosts, our lists, and the settings that two fleets can have at once."""
    addresses = [
        Endpoint.parse(ours.requests)._replace(port=Endpoint.parse(free.requests).port)
        for ours, free in zip(present.addresses, new.addresses, strict=True)
    ]
    write_addresses(new.folder / ADDRESSES, new.manifest, [a.with_next_port() for a in addresses])
    new.key_file("poster").unlink()
    for name in (ACCESS, new.key_file("operator").name):  # so a revocation holds there at once
        (new.folder / name).unlink()
        (new.folder / name).symlink_to(Path("..", name))
    top = tomllib.loads(read_text(present.folder / SETTINGS))
    tables = {"": top, "[web]": {"listen": f"{LOOPBACK}:{new.web.port}"}}
    tables |= {f"[peers.{name}]": peer for name, peer in top["peers"].items()}
    lines = []
    for heading, table in tables.items():
        lines.append(heading)
        lines += [
            f"{name} = {orjson.dumps(value).decode()}"
            for name, value in table.items()
            if name not in ("web", "peers", "publish_to")
        ]
    write_durably(new.folder / SETTINGS, "\n".join([*lines, ""]).encode(), mode=0o600)


def _sound_pins(present: Deployment) -> Path:
    """A folder that has all the files that the rules pin."""
    for peer in present.peers:
        with suppress(Error, OSError):
            for pin in present.manifest.rules.pins.values():
                for _ in read_pinned(pin, FolderSource(peer.board)):
                    pass
            return peer.board / layout.PINNED
    raise InputError("no peer has a sound copy of the files that the rules pin; give --rules")


def _share_board(old: Path, new: Path) -> None:
    """Hard links save time and room, as a board's files are replaced and never changed.

    The checkpoint is read first and written last, so it covers only files that are there. If a link
    fails, no checkpoint is written, and the new peer copies the board.
    """
    with suppress(OSError):
        note = (old / layout.CHECKPOINT).read_bytes()
        for folder, _, names in os.walk(old):
            target = new / Path(folder).relative_to(old)
            for name in names:
                path = (target / name).relative_to(new).as_posix()
                if layout.is_public_path(path) and path != layout.CHECKPOINT:
                    target.mkdir(parents=True, exist_ok=True)
                    with suppress(FileExistsError):
                        os.link(old / path, new / path)
        for folder, _, _ in os.walk(new):
            sync_folder(Path(folder), drain=False)
        write_durably(new / layout.CHECKPOINT, note)


def _erase(key_file: Path) -> None:
    """An old peer that was not running has not erased its own signing secrets."""
    with suppress(OSError), erasing(key_file):
        pass
