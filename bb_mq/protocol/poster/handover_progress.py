"""What a handover is waiting for, by the present peers' reports. It only informs people.

Each peer judges for itself (`orders/handover.py`), and it takes t that are satisfied.
"""

from collections.abc import Iterable, Mapping, Set

from bb_mq.formats.manifest import Manifest, default_threshold
from bb_mq.protocol.poster.reports import Reports
from bb_mq.protocol.wire.messages import HandoverReport
from bb_mq.protocol.wire.states import State

_NOT_SIGNING = State.EMPTY, State.ROLLED_BACK, State.RECOVERING


class HandoverProgress:
    """An operator's folder may know only the id of the `successor`, and not its manifest.

    `denied` are the peers that shut the asker out, as they do a new peer until they approve.
    """

    def __init__(
        self,
        present: Manifest,
        successor: Manifest | bytes,
        reports: Reports,
        by_peer: Mapping[int, HandoverReport],
        denied: Set[int] = frozenset(),
    ) -> None:
        self._present, self._reports, self._denied = present, reports, denied
        self._successor = successor if isinstance(successor, Manifest) else None
        self.successor_id = successor.board_id if isinstance(successor, Manifest) else successor
        self.period = reports.open_period()
        answering = {peer: each for peer, each in sorted(by_peer.items()) if reports.statuses[peer]}
        ours = {p: each for p, each in answering.items() if each.successor == self.successor_id}
        self._rivals = answering.keys() - ours.keys()
        self._expired = {peer for peer, each in ours.items() if each.last_period < self.period}
        self._approving = {peer: each for peer, each in ours.items() if peer not in self._expired}

    @property
    def approved_by(self) -> list[str]:
        return self._names(self._approving)

    @property
    def last_period(self) -> int:
        """The last period in which t approvals still hold."""
        return _reached_by(
            self._present.threshold, (each.last_period for each in self._approving.values())
        )

    @property
    def orders(self) -> dict[bytes, int]:
        """The operators whose orders stand, by f + 1 peers' word, and the period of each order."""
        periods: dict[bytes, list[int]] = {}
        for report in self._approving.values():
            for operator, period in {each.operator: each.period for each in report.orders}.items():
                periods.setdefault(operator, []).append(period)
        found = {o: _reached_by(self._present.tolerated + 1, each) for o, each in periods.items()}
        return {o: period for o, period in found.items() if period >= max(1, self.period - 1)}

    def has_copied(self, period: int) -> bool:
        """Whether t peers have heard that enough new peers hold this period."""
        satisfied = (
            sum(each is not None and each >= period for each in report.copied)
            >= self._needs(report)
            for report in self._approving.values()
        )
        return sum(satisfied) >= self._present.threshold

    def missing(self) -> list[str]:
        """What stands in the way of an order, each to follow the words "waiting for"."""
        present, statuses = self._present, self._reports.statuses
        if len(self._approving) < present.threshold:
            return [self._missing_approvals()]
        found = []
        unable = [p for p in self._approving if (s := statuses[p]) and s.state in _NOT_SIGNING]
        if len(self._approving) - len(unable) < present.threshold:
            found.append(f"{', '.join(self._names(unable))} to sign again after losing a store")
        if not self.has_copied(0):
            found.append(self._missing_peers())
        return found

    def missing_orders(self) -> str | None:
        given, needed = self.orders, self._reports.operators_to_end()
        if len(given) >= needed:
            return None
        if not given:
            whose = "an operator's order" if needed == 1 else f"the orders of {needed} operators"
            return f"{whose} (`bb-mq handover start`)"
        return (
            f"more orders: it takes {needed} operators, and {len(given)} ordered it. The others "
            f"must run `bb-mq handover start` before period {min(given.values()) + 1} ends"
        )

    def _missing_approvals(self) -> str:
        statuses = self._reports.statuses
        silent = {peer for peer, status in enumerate(statuses) if not status} - set(self._denied)
        known = silent | self._rivals | self._expired | self._approving.keys()
        groups = {
            "Approved": set(self._approving),
            "Approval expired": self._expired,
            "Approved another successor": self._rivals,
            "Not approved": set(range(len(statuses))) - known,
            "No answer": silent,
        }
        return ". ".join(
            [
                f"approvals (`bb-mq handover approve`): it takes {self._present.threshold}, "
                f"and has {len(self._approving)}",
                *(f"{what}: {', '.join(self._names(who))}" for what, who in groups.items() if who),
            ]
        )

    def _missing_peers(self) -> str:
        """It takes t peers, so go by the one that has heard from the t-th most new peers."""
        ranked = sorted(self._approving.items(), key=lambda pair: pair[1].copied.count(None))
        peer, report = ranked[self._present.threshold - 1]
        names = [each.name for each in self._successor.peers] if self._successor else []
        absent = [name for name, each in zip(names, report.copied, strict=False) if each is None]
        ready = len(report.copied) - report.copied.count(None)
        return (
            f"the new peers: {self._names([peer])[0]} has heard from {ready} that are ready"
            + (f", and it takes {self._needs(report)}" if self._successor else "")
            + (f". Not ready: {', '.join(absent)}" if absent else "")
            + ". `bb-mq status` in their folders says why"
        )

    def _needs(self, report: HandoverReport) -> int:
        """The successor's threshold, or else the least that it can be."""
        if self._successor:
            return self._successor.threshold
        return default_threshold(len(report.copied))

    def _names(self, peers: Iterable[int]) -> list[str]:
        return [self._present.peers[peer].name for peer in sorted(peers)]


def _reached_by(count: int, numbers: Iterable[int]) -> int:
    """The highest number that so many of these reach, or 0."""
    ranked = sorted(numbers, reverse=True)
    return ranked[count - 1] if len(ranked) >= count else 0
