"""The publisher's hold on its board's folder: the writer, and the mending of damaged files."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from bb_mq.board.writing.mending import UNREADABLE, Mender
from bb_mq.board.writing.writer import Writer
from bb_mq.deployment import Deployment, LocalPeer
from bb_mq.errors import Error, Unavailable
from bb_mq.supervision.disks import explain
from bb_mq.supervision.suspects import Suspects, WatchedFolder
from bb_mq.transport.peer_source import PeerSource
from bb_mq.transport.switchboard import Switchboard

_MAX_FAILURES = 3  # in one round of mending, since each may have waited for a peer that is down
_log = logging.getLogger(__name__)


class OwnBoard:
    def __init__(self, deployment: Deployment, local: LocalPeer, beat: Callable[[], None]) -> None:
        self._deployment, self._manifest, self._local = deployment, deployment.manifest, local
        self._keys, self._beat = local.keys(), beat
        self._writer: Writer | None = None
        self._failed: set[str] = set()
        self.suspects = Suspects(local.suspects)
        self.source = WatchedFolder(local.board, self.suspects)

    @property
    def writer(self) -> Writer:
        if self._writer is None:
            self._mend([], self._beat)
            local = self._local
            self._writer = Writer(self._manifest, local.board, local.index_folder, self.source)
        return self._writer

    def close(self) -> None:
        """Trust nothing that has been read. The next writer checks the folder first."""
        if self._writer:
            self._writer.close()
            self._writer = None

    @contextmanager
    def other_peers(self, before_asking: Callable[[], None]) -> Iterator[list[PeerSource]]:
        addresses = self._deployment.latest_addresses()
        with Switchboard(self._manifest, addresses, self._keys) as switchboard:
            yield [
                PeerSource(switchboard, index, peer.name, before_asking)
                for index, peer in enumerate(self._manifest.peers)
                if index != self._local.index
            ]

    def mend_suspects(self, on_step: Callable[[], None]) -> str:
        """Returns the rest of a sentence about what is still damaged, if anything is."""
        self.close()
        try:
            # Those that have failed go last, so that they do not hold up the others.
            failure = self._mend(
                sorted(self.suspects.paths(), key=self._failed.__contains__), on_step
            )
        except (*UNREADABLE, OSError) as error:
            failure = error
        if isinstance(failure, OSError):
            return f"cannot mend its board: {explain(failure, self._local.board)}"
        if failure:
            return (
                f"has a damaged file, of which the others send no sound copy ({failure}). "
                "Start the other peers, or copy that file from a mirror."
            )
        return ""

    def _mend(self, paths: Sequence[str], on_step: Callable[[], None]) -> Error | OSError | None:
        """Returns the first failure."""
        failures = []
        with self.other_peers(on_step) as others:
            for path, damage, failure in Mender(
                self._manifest, self._local.board, others, on_step
            ).mend(paths):
                if failure:
                    self._failed.add(path)
                    self.suspects.add(path)
                    is_ours = isinstance(failure, OSError)
                    named = Unavailable(f"{self._local.board / path}; they say: {failure}")
                    failures.append(failure if is_ours else named)
                    if len(failures) == _MAX_FAILURES:
                        break
                    continue
                if damage:
                    _log.warning("mended %s, which was damaged: %s", path, damage)
                self._failed.discard(path)
                self.suspects.remove(path)
        return failures[0] if failures else None
