"""One damage to one peer. The peer must heal, or be counted as failed with the cause named.

The operator here does only what `status` says. Whatever happens, the peer must never endorse a
rival of a vote that it has endorsed, and the board must go on while `status` says that it can.
"""

import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

from bb_mq.board.reading.reader import read_checkpoint
from bb_mq.board.reading.sources import FolderSource
from bb_mq.errors import Error, Unavailable
from bb_mq.formats.checkpoint import Checkpoint
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.times import Times
from bb_mq.supervision import states
from tests.deployment.support import cli, has_published, status
from tests.fleet.support import (
    PATIENCE_SECONDS,
    ask,
    close,
    kill,
    rival,
    votes,
    wait_for_status,
    wait_until_whole,
)
from tests.soak import damage as harm
from tests.support import wait_until

HEALED = "healed"
UPSETS = "kill", "partition"
_MEND_SECONDS = 60
_RESTORED = "tile", "bundle", "body file", "evidence"


class Trial:
    def __init__(self, rig, damage, rng):
        self._rig, self._damage, self._rng = rig, damage, rng
        self._peer, self._other, self._third = rng.sample(rig.peers[:3], 3)
        self._path, self._saved = self._peer.folder / damage.sort, b""
        self._witnesses = []

    def __str__(self):
        return f"{self._damage}: {self._path}"

    def run(self):
        """Returns `HEALED`, or the state in which the peer was counted as failed."""
        rig, damage = self._rig, self._damage
        self._prepare()
        with ThreadPoolExecutor(1) as pool, ExitStack() as undo:
            if damage.is_another_down:
                rig.stop(self._other)
                undo.callback(rig.start, self._other)
            closing = self._stage(pool) if damage.sort == "staged head" else None
            self._strike()
            if closing:
                rig.start(self._third)
                rig.start(rig.peers[3])
            closing = closing or pool.submit(_close_once_possible, rig)
            outcome = wait_until(lambda: self._outcome(closing), PATIENCE_SECONDS)
            self._probe()
            undo.close()
            if outcome != HEALED:
                self._cure(outcome, closing)
            closing.result()
        wait_until(self._is_file_sound, _MEND_SECONDS)
        wait_until_whole(rig)
        assert wait_until(self._probe) == len(self._witnesses)
        return outcome

    def _prepare(self):
        """The peer endorses a vote that is published already, and one in the open period."""
        rig, peer = self._rig, self._peer
        wait_until_whole(rig)
        if self._damage.sort == "evidence":
            rig.plant_evidence()
        for is_open in (False, True):
            self._witnesses += (items := votes(1))
            wait_until(lambda items=items: rig.endorses(peer, items[0]))
            rig.post(items + votes(4, 60_000))
            if not is_open:
                close(rig)
                wait_until_whole(rig)

    def _stage(self, pool):
        """Leave a period staged at our peer, by keeping two others from signing it."""
        rig = self._rig
        for peer in (self._third, rig.peers[3]):
            rig.supervisor("stop", f"{peer.name}-publisher")
        closing = pool.submit(_close_once_possible, rig)
        wait_until(lambda: harm.files_of(self._peer.folder, "staged head"))
        return closing

    def _strike(self):
        rig, peer, damage, rng = self._rig, self._peer, self._damage, self._rng
        if damage.sort == "open bodies":
            wait_until(lambda: harm.files_of(peer.folder, damage.sort))
        if not damage.is_running:
            rig.stop(peer)
        if damage.way == harm.FILL:
            harm.fill(self._path, rng.choice([0, 8192]))
        else:
            wait_until(self._spoil_a_file)
        if not damage.is_running:
            rig.start(peer)
        elif damage.sort.startswith("store "):  # only a start reads these files
            kill(rig, f"{peer.name}-store")

    def _spoil_a_file(self):
        with suppress(FileNotFoundError, IndexError):  # the peer may be replacing it
            self._path = self._rng.choice(harm.files_of(self._peer.folder, self._damage.sort))
            self._saved = harm.spoil(self._path, self._damage.way, self._rng)
            return True

    def _report(self):
        return status(self._rig.folder, 1)["peers"][self._peer.index]

    def _outcome(self, closing):
        """None while it is open. With another peer down, the close needs ours."""
        report, damage, peer = self._report(), self._damage, self._peer
        state, said = report["state"], " ".join(report["faults"])
        assert (state == states.SIGNING) == (not said), report
        if damage.way == harm.FILL:
            return state if re.search(f"{re.escape(str(self._path))}.* full", said) else None
        if damage.sort == "key" and not self._is_file_sound():
            return state if str(self._path) in said else None
        if state in states.LOST_STORE or "-peer is not running" in said:
            if state == states.NO_ANSWER and "the store" not in said:
                return None  # supervisord is starting it again
            assert damage.sort.startswith("store "), said
            assert "bb-mq recover" in said and "check-aof" not in said, said
            return state
        is_done = closing.done() and has_published(peer.board, closing.result())
        return HEALED if is_done and state == states.SIGNING else None

    def _cure(self, state, closing):
        rig, peer = self._rig, self._peer
        if self._damage.way == harm.FILL:
            harm.free(self._path)
        elif self._damage.sort == "key":
            self._path.write_bytes(self._saved)
            self._path.chmod(0o600)
            rig.start(peer)
        else:
            if state == states.NO_ANSWER:  # it cannot tell that the store is its own
                rig.stop(peer)
                shutil.rmtree(peer.store_folder / "appendonlydir")
                rig.start(peer)
            wait_for_status(rig, peer.name, lambda each: each.state in states.LOST_STORE)
            closing.result()
            cli(rig.folder, "recover", peer.name)
            last = ask(rig)[peer.index].rejoins_after
            while close(rig) < last:
                self._probe()

    def _probe(self):
        """Offer the peer a rival of each vote that it endorsed. Returns how many it declines."""
        verdicts = [self._rig.endorses(self._peer, rival(item)) for item in self._witnesses]
        assert True not in verdicts, "the peer endorsed a clash"
        return verdicts.count(False) if None not in verdicts else 0

    def _is_file_sound(self):
        sort, peer = self._damage.sort, self._peer
        try:
            if sort == "key":
                return bool(peer.keys())
            if sort == "manifest":
                return Manifest.load(self._path) == self._rig.manifest
            if sort == "period checkpoint":  # another peer's may have other signers
                note = self._path.read_bytes()
                return _head(self._rig, note) == _head(self._rig, self._saved)
            if sort == "period times" and self._damage.way == "delete":
                return True  # a period may lack its times, so nobody misses them
            if sort.endswith(" times"):
                return bool(Times.verify(self._rig.manifest, self._path.read_bytes()))
            if sort in _RESTORED:
                return self._path.read_bytes() == self._saved
            return bool(read_checkpoint(self._rig.manifest, FolderSource(peer.board)))
        except Error, OSError:
            return False


def _close_once_possible(rig):
    """`close` gives up while too few peers answer."""
    for _ in range(3):
        with suppress(Unavailable):
            return close(rig)
    return close(rig)


def _head(rig, note):
    return Checkpoint.verify(rig.manifest, note).head


def upset(rig, kind, rng):
    """Posts must go on through it."""
    wait_until_whole(rig)
    peer = rng.choice(rig.peers)
    if kind == "kill":
        names = [f"{p.name}-{job}" for p in rig.peers for job in ("peer", "publisher", "store")]
        kill(rig, *rng.sample(names, rng.choice([1, 3, len(names)])))
        rig.load.wait_for_more()
        return
    with rig.unreachable(peer):
        wait_until(lambda: not any(peer.index in each.hears for each in ask(rig) if each))
        rig.load.wait_for_more()
        close(rig)
