"""Promise 10, as far as it concerns what one set of peers signs. `readers.py` has the rest.

It knows who has really approved, ordered and copied what, and uses none of the product's checks.
"""

from collections import defaultdict

from bb_mq.formats.item import Entry, PeriodEnd
from bb_mq.protocol.wire import messages as m
from tests.simulator.oracle import CONSENT, POLLS_STAY, SILENT_AFTER, Violation
from tests.simulator.reading import body_of, name_entry

_FIRST_PAGE = b"kinds page:"
_MAX_LAG_PERIODS = 2
_decode_page = m.decoder(m.FirstPage)


class Consent:
    def __init__(self, world):
        self._world = world
        self.orders = set()  # to hand over: all that an operator has signed
        self.last_period = None  # once a checkpoint says that it is the last of these peers
        self._pages = {}  # the first pages of records, by their hashes
        self._approved = defaultdict(dict)  # by successor and honest peer: up to which period
        self._copied = defaultdict(dict)  # by successor and its peer: the most that it has said
        self._receipted_period = 0
        self._carried_in = set()  # the periods in which an honest record had a handover

    def on_approved(self, host, approval):
        if approval and not host.lies:
            by_peer = self._approved[approval.successor.board_id]
            by_peer[host.index] = max(by_peer.get(host.index, 0), approval.last_period)

    def on_ready(self, heir, host, period):
        by_peer = self._copied[heir.manifest.board_id]
        by_peer[host.index] = max(by_peer.get(host.index, 0), period)

    def on_sent(self, host, message):
        """What this honest peer had no grounds for, if anything."""
        world, body = self._world, body_of(message) if type(message) is m.Signed else message
        match body:
            case m.HandoverOrder() if body not in self.orders:
                return "passes on a handover that no operator ordered"
            case m.HandoverOrder():
                world.on_step("taking the order", host)
            case m.Endorsement() if world.predecessor:
                world.on_step("first endorsing", host)
            case m.Vote(view=0) if terms := self.note_page(host, body.period, body.value):
                world.on_step("carrying", host)
                self._carried_in.add(body.period)
                return self._flaw_in_record(host, body.period, terms.successor)
            case m.Commit() if self.note_page(host, body.period, body.value):
                world.on_step("locking", host)
                world.reached["handover: locked in a fallback"] += body.view > 0
            case m.Cosignature() if (staged := host.publisher.staged) and staged.handover:
                world.on_step("cosigning", host)
        return None

    def note_page(self, host, period, value):
        """Look a record up in a peer's store. Returns the handover that it carries, if any."""
        if stored := host.store.tables.get(period, {}).get(_FIRST_PAGE + value.digest):
            self._pages[value.digest] = _decode_page(stored)
        return self.carried(value)

    def carried(self, value):
        return getattr(self._pages.get(value.digest), "terms", None)

    def on_receipt(self, period):
        self._receipted_period = latest = max(self._receipted_period, period)
        if self.last_period and latest > self.last_period:
            raise Violation(
                SILENT_AFTER, f"they handed over with {self.last_period}, and receipt in {latest}"
            )

    def on_promised(self, entry):
        """Until an operator says otherwise, a successor takes the kinds that were left open."""
        world = self._world
        if not world.predecessor or entry in world.inherited or self._ordered_kinds():
            return
        if Entry.parse(entry).kind not in self._inherited_kinds():
            raise Violation(POLLS_STAY, f"the new peers took {name_entry(entry)}")

    def on_checkpoint(self, before, new):
        world, end = self._world, PeriodEnd.parse(new.log[-1])
        owner = world.manifest.election_id
        if before:
            earlier = PeriodEnd.parse(before.log[-1])
            owner = earlier.handover.successor if earlier.handover else earlier.board_id
        if not owner == end.board_id == world.manifest.board_id:
            raise Violation(SILENT_AFTER, f"period {new.period} is not for these peers to sign")
        if not end.handover:
            world.reached["handover: carried, yet not decided"] += new.period in self._carried_in
            return
        self.last_period, successor = new.period, end.handover.successor
        self.on_receipt(0)
        approving = sum(last >= new.period for last in self._approved[successor].values())
        if approving + world.n - len(world.honest) < world.t:
            raise Violation(CONSENT, f"only {approving} honest organisations approved it")
        if flaw := self._flaw(new.period, successor):
            raise Violation(CONSENT, f"the board {flaw}")
        left_open = set(world.manifest.rules.kinds_in(end.handover.open_kinds))
        if left_open not in self._possible_kinds():
            raise Violation(POLLS_STAY, f"the handover leaves {sorted(left_open)} open")

    def _flaw_in_record(self, host, period, successor):
        approval = host.succession.approval
        if not approval or approval.successor.board_id != successor:
            return "hands over to a successor that its organisation does not approve"
        if approval.last_period < period:
            return "hands over on an approval that has expired"
        return self._flaw(period, successor)

    def _flaw(self, period, successor):
        operators = {
            each.operator
            for each in self.orders
            if each.successor == successor and period - 1 <= each.period <= period
        }
        if len(operators) < self._world.operators_to_end:
            return "hands over without the operators' orders"
        heir = next(each for each in self._world.heirs if each.manifest.board_id == successor)
        copied, least = self._copied[successor], period - _MAX_LAG_PERIODS
        ready = [h for h in heir.honest if h.index in copied and copied[h.index] >= least]
        if len(ready) + heir.n - len(heir.honest) < heir.t:
            return "hands over to peers that are not ready"
        return None

    def _possible_kinds(self):
        """Those of the last decision. Before any, an order holds wherever it has arrived."""
        every = self._world.manifest.rules.kinds
        for _, value in sorted(self._world.grounds.decided.items(), reverse=True):
            if type(page := self._pages.get(value.digest)) is m.KindsPage:
                return [set(page.kinds.only or every)]
        return [self._inherited_kinds(), *(set(only or every) for only in self._ordered_kinds())]

    def _ordered_kinds(self):
        return [each.only for each in self._world.grounds.orders if each.only is not None]

    def _inherited_kinds(self):
        manifest = self._world.manifest
        return set(manifest.takeover.open_kinds if manifest.takeover else manifest.rules.kinds)
