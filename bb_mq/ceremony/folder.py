"""One organisation's progress through a ceremony, kept in its folder.

A step stores its outcome in one atomic write, and only then puts a file in the outbox. So a step
that is repeated, even after a crash, sends the same file. A second, different file would look like
cheating.
"""

import fcntl
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec.structs import replace

from bb_mq.ceremony.messages import (
    MAX_FILE_BYTES,
    Complaint,
    Confirmation,
    Deal,
    Hello,
    Message,
    Terms,
    decode,
    parse,
)
from bb_mq.ceremony.roster import Cheated, Inbox, check_file, check_hello, short
from bb_mq.ceremony.rounds import Party, Result
from bb_mq.crypto.ed25519 import link_public
from bb_mq.errors import InputError, Invalid, Unavailable
from bb_mq.formats.admission import Admit
from bb_mq.formats.directory import Address, PeerSet
from bb_mq.formats.files import read_text, sync_file, sync_folder, write_durably
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.rules import Rules

Install = Callable[[Manifest, Keys, list[Address], Path, PeerSet | None], object]
_Secret = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]


class _Secrets(msgspec.Struct, frozen=True):
    sign_seed: _Secret
    link_secret: _Secret
    box_secret: _Secret


class _Predecessor(msgspec.Struct, frozen=True):
    manifest: str
    addresses: list[Address]


class _State(msgspec.Struct, frozen=True):
    """`secrets` is erased when the ceremony ends, with a `board_id` or with a `complaint`."""

    version: int
    secrets: _Secrets | None
    hello: Message[Hello]
    hellos: tuple[Message[Hello], ...] = ()
    deal: Message[Deal] | None = None
    deals: tuple[Message[Deal], ...] = ()
    confirmation: Message[Confirmation] | None = None
    board_id: bytes | None = None
    complaint: Message[Complaint] | None = None
    stopped_because: str = ""
    predecessor: _Predecessor | None = None


class Ceremony:
    """The steps. Each returns the file to send, and `finish` the board id."""

    def __init__(self, deployment: Path) -> None:
        self._deployment = deployment
        self._folder = deployment / "ceremony"
        self._path = self._folder / "state.json"
        self._pinned = self._folder / "pinned"  # rolls and parameters, until the board has them

    @property
    def hello(self) -> Message[Hello]:
        return self._load().hello

    def start(
        self,
        terms: Terms,
        name: str,
        address: Address,
        pinned: Path,
        predecessor: PeerSet | None = None,
    ) -> Path:
        """Propose `terms`, which pin the files in `pinned`. A repeat keeps the first nonce."""
        if fault := _succession_fault(terms, predecessor):
            raise InputError(fault)
        party = Party.create(terms, name, address)
        return self._begin(
            party, pinned, predecessor, lambda t: replace(t, nonce=terms.nonce) == terms
        )

    def join(
        self,
        invitation: Path,
        name: str,
        address: Address,
        rules: Rules | None,
        pinned: Path,
        predecessor: PeerSet | None = None,
    ) -> Path:
        """Accept the terms in another party's hello. `rules` is our own reading of theirs.

        `predecessor` is our own copy too. The terms hold only its id, and its addresses are ours.
        """
        hello = read_invitation(invitation)
        terms = hello.body.terms
        if hello.sender == name and not self._path.exists():
            raise InputError(f"{invitation} is the hello of {name}: give your own --name")
        if terms.succession() and not predecessor:
            raise InputError(
                f"{hello.sender} proposes to take over a board: give your own copy of its present "
                "manifest with --succeeds"
            )
        if fault := _succession_fault(terms, predecessor):
            raise Invalid(f"{invitation}: {fault}")
        kept = predecessor.manifest.rules.pins.keys() if predecessor else set()
        _compare_rules(terms.rules(), rules, hello.sender, kept)
        return self._begin(Party.create(terms, name, address), pinned, predecessor, terms.__eq__)

    def deal(self, files: Iterable[Path]) -> Path:
        with self._step() as state:
            if state.board_id is None:
                party = _party(state)
                roster = party.meet({**_kept(state.hellos), **_read_inbox(files)})
                if state.deal is None:
                    state = self._save(
                        replace(state, hellos=roster.hellos, deal=party.deal(roster))
                    )
            return self._send(state.deal)

    def confirm(self, files: Iterable[Path]) -> Path:
        with self._step() as state:
            if state.board_id is None:
                result = _result(state, _read_inbox(files))
                _with_history(result.manifest, _predecessor(state))
                state = replace(state, deals=result.deals, confirmation=result.confirmation)
                self._save(state)
            return self._send(state.confirmation)

    def finish(self, files: Iterable[Path], install: Install) -> bytes:
        """Hand the outcome to `install`, which must be safe to repeat, then erase our secrets."""
        with self._step() as state:
            if state.board_id is not None:
                return state.board_id
            if state.confirmation is None:
                raise InputError("you have not confirmed yet: run `bb-mq ceremony confirm` first")
            result = _result(state, {})
            _party(state).finish(result, _read_inbox(files))
            addresses = [hello.body.address for hello in state.hellos]
            manifest = _with_history(result.manifest, predecessor := _predecessor(state))
            install(manifest, result.keys, addresses, self._pinned, predecessor)
            self._save(replace(state, secrets=None, board_id=result.manifest.board_id))
            shutil.rmtree(self._pinned, ignore_errors=True)
            return result.manifest.board_id

    def _begin(
        self,
        party: Party,
        pinned: Path,
        predecessor: PeerSet | None,
        agrees: Callable[[Terms], bool],
    ) -> Path:
        terms, name, address = party.hello.body.terms, party.name, party.hello.body.address
        if not self._path.exists() and (self._deployment / "manifest.json").exists():
            raise InputError(f"{self._deployment} already holds a board: give another --dir")
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        sync_folder(self._deployment)
        with self._locked():
            if not self._path.exists():
                secrets = _Secrets(party.keys.sign_seed, party.keys.link_secret, party.box_secret)
                self._save(_State(party.hello.version, secrets, party.hello))
        with self._step() as state:
            hello = state.hello
            if (hello.sender, hello.body.address) != (name, address) or not agrees(
                hello.body.terms
            ):
                raise InputError(
                    f"{self._deployment} already takes part in ceremony {short(hello.ceremony)} as "
                    f"{hello.sender}, with other settings. For a new ceremony, give another --dir"
                )
            if state.board_id is None:
                self._keep_pinned(terms, pinned)
                if predecessor:  # a crash before this has sent no hello, so the step is repeated
                    text = predecessor.manifest.encode().decode()
                    kept = _Predecessor(text, predecessor.addresses)
                    self._save(replace(state, predecessor=kept))
            return self._send(hello)

    def _keep_pinned(self, terms: Terms, pinned: Path) -> None:
        for name in terms.rules().pins:
            self._pinned.mkdir(exist_ok=True)
            with (pinned / name).open("rb") as source, (self._pinned / name).open("wb") as copy:
                shutil.copyfileobj(source, copy)
                copy.flush()
                sync_file(copy.fileno())
            sync_folder(self._pinned)

    @contextmanager
    def _step(self) -> Iterator[_State]:
        """Run a step. Proof of cheating ends the ceremony, since a complaint may reveal a key."""
        if not self._path.exists():
            raise InputError(
                f"no ceremony has begun in {self._deployment}: give its folder with --dir, or run "
                "`bb-mq ceremony start` or `bb-mq ceremony join` first"
            )
        with self._locked():
            state = self._load()
            if state.complaint is None:
                try:
                    yield state
                    return
                except Cheated as fault:
                    complaint = _party(state).sign(fault.complaint)
                    state = replace(state, complaint=complaint, stopped_because=str(fault))
                    self._save(replace(state, secrets=None))
            raise Invalid(
                f"{state.stopped_because}. This ceremony is over. Send the proof, "
                f"{self._send(state.complaint)}, to every other party, and start a new ceremony "
                "in a new folder"
            )

    @contextmanager
    def _locked(self) -> Iterator[None]:
        descriptor = os.open(self._folder, os.O_RDONLY)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise Unavailable(f"another step is running in {self._folder}") from None
            for leftover in self._folder.glob(".tmp-*"):  # a crashed write's copy of the secrets
                leftover.unlink()
            yield
        finally:
            os.close(descriptor)

    def _load(self) -> _State:
        return decode(read_text(self._path), _State, self._path, "a ceremony's state")

    def _save(self, state: _State) -> _State:
        write_durably(self._path, msgspec.json.encode(state), mode=0o600)
        return state

    def _send(self, message: Message[Any] | None) -> Path:
        if message is None:
            raise InputError(f"{self._path} is damaged: it lacks a file that was sent")
        outbox = self._folder / "outbox"
        outbox.mkdir(exist_ok=True)
        path = outbox / f"{message.sender}.{message.step}.json"
        write_durably(path, message.encode())
        return path


def read_invitation(path: Path) -> Message[Hello]:
    hello = _read(path)
    if not isinstance(hello.body, Hello):
        raise InputError(f"{path} is a {hello.step}; joining takes a party's hello")
    terms = hello.body.terms
    try:
        terms.check()
    except InputError as error:
        raise Invalid(f"{path}: {hello.sender} proposes wrong terms: {error}") from None
    check_file(terms, hello.ceremony, str(path), hello)
    check_hello(hello)
    return hello


def _succession_fault(terms: Terms, predecessor: PeerSet | None) -> str | None:
    """Why the board could never be handed from `predecessor` to a manifest with these terms."""
    if predecessor is None:
        return None
    present, rules, succeeds = predecessor.manifest, terms.rules(), terms.succession()
    if succeeds is None:
        return "these terms are for a new board, which succeeds none"
    if succeeds != (present.board_id, present.election_id):
        return (
            f"these terms succeed the manifest {short(succeeds.previous)}, and yours is "
            f"{short(present.board_id)}"
        )
    kept = {
        "origin": terms.origin == present.origin,
        "kinds and their clashes": rules.kinds == present.rules.kinds,
        "key_pattern": rules.key_pattern == present.rules.key_pattern,
    }
    changed = [what for what, is_kept in kept.items() if not is_kept]
    return f"a successor must keep the board's {' and '.join(changed)}" if changed else None


def _predecessor(state: _State) -> PeerSet | None:
    if kept := state.predecessor:
        return PeerSet(Manifest.parse(kept.manifest, "the ceremony's state"), kept.addresses)
    if state.hello.body.terms.succession():
        raise InputError("step 1 was cut short: run it again, with --succeeds")
    return None


def _with_history(manifest: Manifest, predecessor: PeerSet | None) -> Manifest:
    try:
        return manifest.after(predecessor.manifest) if predecessor else manifest
    except InputError as error:
        raise Invalid(f"{error}. Start a new ceremony") from None


def _compare_rules(proposed: Rules, own: Rules | None, proposer: str, kept: Set[str]) -> None:
    """Only hashes travel in a hello, so each party reads the rolls and parameters for itself.

    `kept` are the files that the present manifest pins, which its board has.
    """
    if own is None and proposed.pins.keys() - kept:
        raise InputError(
            f"the terms pin rolls or parameters: get the rules file and the files that it names "
            f"from {proposer}, check them, and give it with --rules"
        )
    if own is None or own == proposed:
        return
    differences = [
        f"`{rule}` of {kind}"
        for kind in sorted({*own.admit, *proposed.admit})
        for rule in Admit.__struct_fields__
        if getattr(own.admit.get(kind), rule, None) != getattr(proposed.admit.get(kind), rule, None)
    ]
    what = ", ".join(differences) or "the kinds or key_pattern"
    raise Invalid(f"your rules and those that {proposer} proposes differ in {what}")


def _read_inbox(paths: Iterable[Path]) -> Inbox:
    """Read these files, and the visible `.json` files in those that are folders."""
    files = [f for p in paths for f in (sorted(p.glob("[!.]*.json")) if p.is_dir() else [p])]
    return {str(file): _read(file) for file in files}


def _read(file: Path) -> Message[Any]:
    if not str(file).isprintable():
        raise InputError(f"rename {str(file)!a}: its name holds a control character")
    return parse(read_text(file, MAX_FILE_BYTES), file)


def _kept(messages: Sequence[Message[Any]]) -> Inbox:
    return {f"the {m.step} of {m.sender} that is kept here": m for m in messages}


def _party(state: _State) -> Party:
    """Check our own secrets first. If they are damaged, an honest dealer would get the blame."""
    if held := state.secrets:
        keys, hello = Keys(held.sign_seed, held.link_secret), state.hello
        public = (keys.sign_key, keys.link_key, link_public(held.box_secret))
        if public == (hello.key, hello.body.link_key, hello.body.box_key):
            return Party(keys, held.box_secret, hello)
    raise InputError("this ceremony's state.json is damaged: start a new ceremony in a new folder")


def _result(state: _State, inbox: Inbox) -> Result:
    if state.deal is None:
        raise InputError("you have not dealt yet: run `bb-mq ceremony deal` first")
    party, kept = _party(state), _kept(state.deals or [state.deal])
    return party.confirm(party.meet(_kept(state.hellos)), {**kept, **inbox})
