"""Two honest devices with clashing votes. Each posts its own again until it has an answer."""

from bb_mq.errors import Refused
from bb_mq.formats.receipt import Receipt
from tests.simulator.oracle import SPLITS_END, Violation
from tests.simulator.posters import item
from tests.simulator.validators import CRASHING, HANGING

KEY = "rivalled"
_PERIODS, _PERIOD_SECONDS = 3, 12


class Rivals:
    def __init__(self, world):
        self._world, self._rng = world, world.rng
        self._pause_seconds = self._rng.choice([0, 0.5, 2])
        self._tries = {}  # the latest of each device

    def start(self):
        """Whenever both post at once, each reaches its own half of the peers first."""
        world, rng = self._world, self._rng
        world.reached["rival devices"] += 1
        peers = rng.sample(world.everyone, world.n)
        for device, half in zip(world.posters, (peers[::2], peers[1::2]), strict=True):
            for peer in half:
                world.network.lags[device.index, peer] = 2
            self._try(device)

    def demand_an_end(self, hosts):
        """The peers can talk again. One whose validator has failed may sit out a period more."""
        world = self._world
        has_failed = any(world.reached[f"validator: {state}"] for state in (CRASHING, HANGING))
        periods = _PERIODS + has_failed
        for period in range(1, periods + 1):
            ends_at = world.now + _PERIOD_SECONDS
            world.run_until(lambda ends_at=ends_at: self._has_ended() or world.now >= ends_at)
            if self._has_ended():
                world.reached[f"rivals settled in period {period} of {_PERIODS}"] += 1
                break
            world.close(hosts)
        outcomes = [each.outcomes[0] for each in self._tries.values()]
        # With more than 3f + 1 peers, each side of a split can have 2f + 1 refusals.
        ends = [{Receipt, Refused}] + [{Refused}] * (world.n > 3 * world.f + 1)
        if set(map(type, outcomes)) not in ends:
            raise Violation(SPLITS_END, f"after {periods} periods the devices have {outcomes}")

    def _try(self, device):
        rival = item("vote", KEY, str(device.index))
        if admission := self._world.admission:
            rival = admission.item("pledge", KEY, str(device.index))
        self._tries[device] = device.submit([rival], 12)
        self._watch(device)

    def _watch(self, device):
        outcome = self._tries[device].outcomes[0]
        if outcome is None:
            self._world.after(0, lambda: self._watch(device))
        elif not _is_settled(outcome):
            self._world.after(self._pause_seconds, lambda: self._try(device))

    def _has_ended(self):
        return all(_is_settled(each.outcomes[0]) for each in self._tries.values())


def _is_settled(outcome):
    """A device that is refused for another cause, such as a lapse in its listing, tries again."""
    return isinstance(outcome, Receipt) or (isinstance(outcome, Refused) and outcome.clash)
