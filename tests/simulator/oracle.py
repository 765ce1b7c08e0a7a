"""The judge. It sees all that is sent, delivered or not, and all that reaches a board.

The adversary counts as holding whatever it could assemble: the liars sign anything, so a receipt
or a checkpoint exists as soon as the other peers' shares and theirs would make t.
"""

from collections import Counter, defaultdict
from typing import NamedTuple

from bb_mq.crypto import merkle
from bb_mq.errors import Refused
from bb_mq.formats.checkpoint import Head
from bb_mq.formats.item import Entry, PeriodEnd, is_period_end
from bb_mq.formats.receipt import Receipt
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire import messages as m
from tests.simulator.reading import body_of, name_entry, signed_in

POSTED_ONLY = "promise 1"
RECEIPTED_IS_PUBLISHED = "promise 2"
NO_CLASH = "promise 3"
ONE_HISTORY = "promise 4"
ONCE_ONLY = "promise 5"
PROGRESS = "promise 6"
ADMITTED_ONLY = "promise 9"
CONSENT = "promise 10 (a handover takes t approvals, the orders, and peers that are ready)"
SILENT_AFTER = "promise 10 (peers sign only their own periods)"
POLLS_STAY = "promise 10 (the same kinds stay open)"
FOLLOWED_TRULY = "promise 10 (posters go to the true successor)"
READABLE = "promise 10 (any manifest leads to the whole board)"
RETIRED_KEYS = "promise 10 (retired keys count for nothing)"
NO_FALSE_OBJECTION = "refusing only what breaks a rule"
AGREEMENT = "agreement"
REFUSAL_HOLDS = "refusal"
SIGNS_ONCE = "signing once"
NO_FALSE_BLAME = "blame"
ONE_MIND = "obeying orders alike"
ORDERS_LAPSE = "the lapsing of orders"
SPLITS_END = "the end of splits"
BOUNDED_WORK = "the bound on work"
BOUNDED_STORE = "the bound on stored bytes"
TRUE_TIMES = "signing a time only for the newest checkpoint"
GROUNDS = "acting on grounds"


class Violation(AssertionError):
    def __init__(self, claim, detail):
        super().__init__(claim, detail)
        self.claim = claim

    def __str__(self):
        return "{} is broken: {}".format(*self.args)


class Staged(NamedTuple):
    """A whole log up to the end of `period`, and the record from which that period was built."""

    period: int
    head: Head
    log: tuple[bytes, ...]
    final: bool
    rows: dict[bytes, int]
    handover: m.HandoverTerms | None = None


class Oracle:
    """Of one set of peers. What is promised and published it shares with the board's others."""

    def __init__(self, world, liars):
        self._world, self._liars, self._reached = world, frozenset(liars), world.reached
        self._grounds, self._admission = world.grounds, world.admission
        self.excused = set(liars)  # and peers that were rolled back: they may contradict themselves
        self.batches = {}  # by name: period and entries
        self.receipted = {}  # by entry: the first period
        self.checkpoints = {}  # by period
        self.overheard = defaultdict(list)  # by kind of statement and period
        self._posted = set()
        self._covered = {}  # by root: the entries that a share on it would cover
        self._signers = defaultdict(set)
        self._endorsed = defaultdict(dict)
        self._staged = {}
        self._cosigned = Counter()  # by peer: the size of the largest checkpoint
        self._promised = defaultdict(list)  # by key: all that is receipted or published
        self._refused = defaultdict(int)  # by batch name: must never be in a published record
        self._ruled_out = defaultdict(int)  # by batch name: must never have t endorsements
        self._seen, self._said = set(), {}
        self.receipts = []  # the honest posters'
        if old := world.predecessor and world.predecessor.oracle:
            self.receipted, self.receipts = old.receipted, old.receipts
            self.checkpoints, self._staged = old.checkpoints, old._staged
            self._posted, self._promised = old._posted, old._promised

    @property
    def _manifest(self):
        return self._world.manifest

    def certifiable(self, name):
        """The items of a batch that have t endorsements, if the liars add theirs."""
        missing = self._manifest.threshold - len(self._liars)
        return masks.in_at_least(missing, self._endorsed[name].values())

    def has_endorsed(self, peer, name):
        return bool(self._endorsed[name].get(peer))

    def check_agreement(self):
        """Stronger than promise 4: not even a board that was never signed may differ."""
        for period, count in Counter(each.period for each in self._staged.values()).items():
            if count > 1:
                raise Violation(AGREEMENT, f"period {period} was decided in {count} ways")

    def check_grounds(self):
        """This comes last, so that a run which goes on to break a promise tells of that."""
        if self._grounds.lacking:
            raise Violation(GROUNDS, self._grounds.lacking)

    # What posters do

    def on_batch(self, name, period, entries, permitted):
        """`permitted`: the kinds for which a listed poster's own signature is on this batch."""
        self.batches[name] = period, entries
        self._posted.update(entry for entry in entries if Entry.parse(entry).kind in permitted)
        self.on_claim(name, masks.full(len(entries)))

    def on_claim(self, name, mask):
        if name in self.batches:
            entries = [e for i, e in enumerate(self.batches[name][1]) if mask >> i & 1]
            self._covered[merkle.root(merkle.leaf_hashes(entries))] = entries

    def entries_under(self, root):
        return self._covered.get(root)

    def on_outcome(self, entry, outcome, attempts):
        """`attempts`: each batch that this post sent the entry in, as its oracle and its name."""
        self._reached[f"outcome: {type(outcome).__name__.lower()}"] += 1
        if isinstance(outcome, Receipt):
            outcome.verify(self._manifest)
            if (
                Entry(outcome.key, outcome.kind, bytes.fromhex(outcome.body_sha256)).encode()
                != entry
            ):
                raise Violation(RECEIPTED_IS_PUBLISHED, f"{name_entry(entry)} got {outcome}")
            self._on_receipt(entry, outcome.period)
            self.receipts.append(outcome)
        elif isinstance(outcome, Refused):
            if outcome.rule:
                self._admission.on_refused(entry, outcome.rule)
            self._reached["refusal of a repeated post"] += len(attempts) > 1
            for oracle, name in attempts:
                bit = 1 << oracle.batches[name][1].index(entry)
                oracle._refused[name] |= bit
                if name == attempts[-1][1]:
                    oracle._ruled_out[name] |= bit
                oracle._check_refusals(name)
        if len({oracle for oracle, _ in attempts}) > 1:
            self._reached[f"handover: followed in mid-post to {type(outcome).__name__}"] += 1

    # What peers that do not lie do

    def on_sent(self, peer, message):
        if type(message) is m.Time and (peer, message) not in self._seen:
            self._seen.add((peer, message))
            self._on_time(peer, message)
        for signed in signed_in(message):
            if signed.signer == peer and signed not in self._seen:
                self._seen.add(signed)
                self._on_statement(peer, body_of(signed), signed)

    def on_staged(self, staged):
        self._staged.setdefault(staged.head, staged)
        self._grounds.on_staged(staged)

    def on_installed(self, staged):
        self._on_checkpoint(staged)

    def on_offence(self, offence):
        self._reached[f"evidence: {offence.offence}"] += 1
        if offence.peer not in self.excused:
            raise Violation(NO_FALSE_BLAME, f"peer {offence.peer} is accused: {offence.offence}")

    def _on_time(self, peer, time):
        is_published = any(
            each.head == (time.size, time.root) for each in self.checkpoints.values()
        )
        if peer not in self.excused and (not is_published or self._cosigned[peer] > time.size):
            raise Violation(TRUE_TIMES, f"peer {peer} signed one for {time.size} entries")

    def _on_statement(self, peer, body, signed):
        kind = type(body)
        self.overheard[kind, body.period].append(signed)
        if kind is m.Share:
            if self._makes_t(peer, (body.period, body.root)):
                self._world.consent.on_receipt(body.period)
                for entry in self._covered[body.root]:
                    self._on_receipt(entry, body.period)
            return
        self._once(peer, (kind, getattr(body, "view", getattr(body, "number", 0))), body)
        if kind is m.Cosignature:
            self._cosigned[peer] = max(self._cosigned[peer], body.size)
        if kind is m.Endorsement:
            for name, mask in body.rows:
                self._once(peer, name, body)
                self._endorsed[name][peer] = self._endorsed[name].get(peer, 0) | masks.unpack(mask)
                self._check_refusals(name)
        elif kind is m.Cosignature and self._makes_t(peer, head := Head(body.size, body.root)):
            self._on_checkpoint(self._staged[head])
        elif kind is m.ViewChange:
            self._reached["fallback"] += 1
            self._reached[f"view {body.view}" if body.view < 5 else "view 5 or later"] += 1
        elif kind is m.Proposal and any(body_of(change).lock for change in body.changes):
            self._reached["lock carried over"] += 1

    def _makes_t(self, peer, what):
        self._signers[what].add(peer)
        return len(self._signers[what] | self._liars) >= self._manifest.threshold

    def _once(self, peer, slot, body):
        first = self._said.setdefault((peer, body.period, slot), body)
        if first != body and peer not in self.excused:
            raise Violation(SIGNS_ONCE, f"peer {peer} signed both {first} and {body}")

    # The promises

    def _on_receipt(self, entry, period):
        if period < self.receipted.get(entry, period + 1):
            self.receipted[entry] = period
            self._promise(entry)
            for checkpoint in self.checkpoints.values():
                self._check_receipt(entry, period, checkpoint)

    def _on_checkpoint(self, new):
        if known := self.checkpoints.get(new.period):
            if known.head != new.head:
                raise Violation(ONE_HISTORY, f"period {new.period} has two checkpoints")
            return
        before = self.checkpoints.get(new.period - 1)
        start = len(before.log) if before else 0
        if new.period > 1 and (not before or before.final or new.log[:start] != before.log):
            raise Violation(ONE_HISTORY, f"checkpoint {new.period} does not extend the one before")
        if PeriodEnd.parse(new.log[-1])[:2] != (new.period, start):
            raise Violation(ONE_HISTORY, f"period {new.period} ends with another's entry")
        if len(set(new.log)) != len(new.log):
            raise Violation(ONCE_ONLY, f"period {new.period} repeats an entry")
        self._world.consent.on_checkpoint(before, new)
        self.checkpoints[new.period] = new
        for entry in new.log[start:]:
            if not is_period_end(entry):
                self._promise(entry)
        if self._admission:
            self._admission.on_checkpoint(new.log)
        for entry, period in self.receipted.items():
            self._check_receipt(entry, period, new)
        for name in new.rows:
            self._check_refusals(name)

    def _check_receipt(self, entry, period, checkpoint):
        due = period <= checkpoint.period
        if (due and entry not in checkpoint.log) or (checkpoint.final and not due):
            raise Violation(
                RECEIPTED_IS_PUBLISHED,
                f"{name_entry(entry)} has a receipt of period {period}, "
                f"which checkpoint {checkpoint.period} does not honour",
            )

    def _promise(self, entry):
        if entry not in self._posted:
            raise Violation(POSTED_ONLY, f"no listed poster posted {name_entry(entry)}")
        if self._admission:
            self._admission.on_promised(entry)
        self._world.consent.on_promised(entry)
        key, kind, _ = Entry.parse(entry)
        for other in self._promised[key]:
            if other != entry and self._manifest.rules.clash(kind, Entry.parse(other).kind):
                raise Violation(NO_CLASH, f"{name_entry(other)} and {name_entry(entry)}")
        self._promised[key].append(entry)

    def _check_refusals(self, name):
        if name not in self._refused:
            return
        period, entries = self.batches[name]
        broken = self._ruled_out[name] & self.certifiable(name)
        if period in self.checkpoints:
            broken |= self._refused[name] & self.checkpoints[period].rows.get(name, 0)
        if broken:
            entry = entries[masks.positions(broken)[0]]
            raise Violation(REFUSAL_HOLDS, f"{name_entry(entry)} went through in period {period}")
