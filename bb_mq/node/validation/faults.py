"""What a peer says of its validators. Each text follows the peer's name in a sentence."""

import math
import time

from bb_mq.deployment import LocalPeer
from bb_mq.formats.admission import ValidatorPin
from bb_mq.node.fitness import Fault, still_starting
from bb_mq.node.validation.dispatch import Dispatch
from bb_mq.node.validation.remote import Remote
from bb_mq.supervision import states

_START_SECONDS = 10.0  # for a pool to answer, after the peer's own start
_NEWS_SECONDS = 60.0  # for how long an item without a verdict is reported


class ValidationFaults:
    def __init__(self, dispatch: Dispatch, local: LocalPeer) -> None:
        self._dispatch, self._local = dispatch, local
        self._patient_until = time.monotonic() + _START_SECONDS
        self._failed_at = -math.inf

    def examine(self) -> tuple[list[Fault], list[str]]:
        """Faults and warnings. A pool's trouble is only a warning while another does its work."""
        dispatch, now = self._dispatch, time.monotonic()
        faults, warnings = [], []
        if all(pool.report for pool in dispatch.pools):
            self._patient_until = now
        for kind, pin in dispatch.pins.items():
            troubles = [self._trouble(pool, pin) for pool in dispatch.pools if not pool.runs(pin)]
            if len(troubles) < len(dispatch.pools):
                lasting = (why for state, why in troubles if state != states.STARTING)
                warnings += [f"validates {kind} with fewer workers: {why}" for why in lasting]
                continue
            for state, why in troubles:
                if state == states.STARTING:
                    faults.append(still_starting(why))
                else:
                    faults.append(Fault(state, f"cannot validate {kind}: {why}"))
        if faults:
            self._failed_at = -math.inf
        elif dispatch.outcomes["failed"]:
            self._failed_at = now
        if now < self._failed_at + _NEWS_SECONDS:
            logs = "its pools' logs" if self._local.local_validators == 0 else self._log
            warnings.append(f"has lately deferred items that got no verdict. See {logs}.")
        return faults, warnings

    @property
    def _log(self) -> str:
        return f"logs/{self._local.name}-validator.log"

    def _trouble(self, pool: Remote, pin: ValidatorPin) -> Fault:
        is_local = bool(self._local.local_validators)
        name = "its validator pool"
        name += "" if is_local else f" at {pool.address.endpoint.removeprefix('tcp://')}"
        if pool.report:
            if why := dict(pool.report.faults).get(pin):
                cure = "run `bb-mq restart`" if is_local else "restart that pool"
                text = f"{name} cannot start {pin.name} ({why[:500]})."
                text += f" Install version {pin.version} of it there, and {cure}."
                return Fault(states.FAILING, text)
            if pin in pool.report.lacking and pin in self._dispatch.damaged:
                text = f"the parameters of {pin.name} are damaged. It fetches them from the others."
                return Fault(states.MENDING, text)
        elif pool.is_denied:
            text = f"{name} turns its key away. Correct peer_key in that pool's validator.toml."
            return Fault(states.FAILING, text)
        elif time.monotonic() >= self._patient_until:
            cure = "Check that it runs, the firewall, and its key in settings.toml."
            cure = f"See {self._log}, and run `bb-mq up`." if is_local else cure
            return Fault(states.FAILING, f"{name} does not answer. {cure}")
        return Fault(states.STARTING, f"it waits for {name}.")
