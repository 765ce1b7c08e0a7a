"""The shell round one real `Peer`: it commits each turn's writes, and only then sends."""

from math import inf

from bb_mq.board.layout import successor_path
from bb_mq.protocol.closing.publishing import JOB
from bb_mq.protocol.outbox import LASTING, Caller
from bb_mq.protocol.peer import Peer
from bb_mq.protocol.wire import messages as m
from bb_mq.store.tables import StoreDamaged
from tests.simulator.costs import Costs
from tests.simulator.indexed import Indexed
from tests.simulator.publisher import Publisher
from tests.simulator.store import Store, is_large
from tests.simulator.succession import Succession
from tests.simulator.validators import Roll, Validators

FAILED, FAILED_YET_STORED = "failed", "failed, yet stored"
_EPOCH_SECONDS = 1_800_000_000


class Host:
    lies = close_when_full = False

    def __init__(self, world, index):
        self.world, self.index = world, index
        self.others = [peer for peer in range(world.n) if peer != index]
        self.store, self.publisher = Store(), Publisher(world, self)
        self.access, self.costs = world.access, Costs(world, index)
        self.roll, self.validators = Roll(world), Validators(world, self)
        self.succession = Succession(world, self)
        self.inbox, self.wake_at, self.peer = [], inf, None
        self.is_up = False  # a peer that stands by or has retired is up, and has no `peer`
        self.indexing_seconds = 0.0  # after a start, until it has indexed its board
        self.skew_seconds = 0.0  # of the wall clock
        self.lag_seconds = 0.0  # of the publisher, and of the shell's look at the folder
        self.commits = 0
        self.times = []  # each with its period
        # What will go wrong (a commit's number, "append" or "move"), how, and seconds to restart.
        self.doom = None
        self._may_be_new = True
        self._turn_at = self._look_at = inf

    @property
    def published(self):
        return self.publisher.board.period

    def start(self):
        if self.peer:
            return
        world = self.world
        if not self.is_up:
            self.is_up = True
            self.succession.on_start()
        if not self.succession.runs_protocol:
            return
        try:
            stored = self.store.load(world.rng)
        except StoreDamaged:  # the real worker stands by, until `recover` has it wipe the store
            world.reached["noticed: damaged store"] += 1
            self.replace_store(Store())
            stored, self.is_up = {}, True
        self._origin = world.rng.randrange(1000)  # a monotonic clock's means nothing
        self._indexed = Indexed()
        self.peer = Peer(
            self.succession.manifest,
            self.index,
            world.keys[self.index],
            stored,
            published=self._indexed,
            now=world.now + self._origin,
            nonce=world.rng.randbytes(16),
            rolls=dict.fromkeys(world.manifest.rules.rolls, self.roll),
            new_store=self._may_be_new,
            schedule=world.schedule,
            operators_to_end=world.operators_to_end,
            close_when_full=self.close_when_full,
            timing=world.timing,
        )
        self.costs.on_start()
        world.grounds.news.pop(self, None)
        self._watch(self.peer.context.notary)
        self.peer.admit(self.access)
        self.peer.approve(self.succession.approval)
        self._shown_entries = self.indexed_period = 0
        self._indexed_at = world.now + self.indexing_seconds
        self._turn_at = self.wake_at = world.now
        self._look_at = self.publisher.wake_at = world.now + self.lag_seconds
        world.log(f"{self.index} starts")
        for poster in world.posters:
            if poster.world is world:
                poster.on_connected(self.index)

    def crash(self, restart_seconds=None):
        self.peer, self.doom, self.is_up = None, None, False
        self._turn_at = self._look_at = inf
        self.world.log(f"{self.index} crashes")
        if restart_seconds is not None:
            self.world.after(restart_seconds, self.start)

    def restart(self):
        self.crash()
        self.start()

    def replace_store(self, store):
        self.crash()
        self.store, self._may_be_new = store, False

    def admit(self, access):
        self.access = access
        if self.peer:
            self.peer.admit(access)

    def run(self):
        now, publisher = self.world.now, self.publisher
        if now >= publisher.wake_at:
            publisher.run()
            self._look_at = min(self._look_at, now + self.lag_seconds)
        inbox, self.inbox = self.inbox, []
        if self.is_up and self.world.heirs:
            self.succession.answer(inbox)
        if self.peer and (inbox or now >= self._turn_at or now >= self._look_at):
            if now >= self._look_at:
                self._look()
            for source, message in inbox:
                self.receive(source, message)
            output = self.peer.turn(now + self._origin, _EPOCH_SECONDS + now + self.skew_seconds)
            self._turn_at = self.peer.deadline() - self._origin
            self.finish(output)
            if self.world.admission:
                self.validators.take_jobs()
        self.wake_at = min(self._turn_at, publisher.wake_at, self._look_at if self.peer else inf)

    def next_validation(self):
        return self.peer and self.peer.next_validation(self.world.now + self._origin)

    def on_validated(self, entry, result):
        """As after a reload, the result may go to a later `Peer` than the one that gave the job."""
        if self.peer:
            self.peer.on_validated(entry, result, self.world.now + self._origin)
            self._turn_at = self.wake_at = self.world.now

    def receive(self, source, message):
        if type(message) is m.Claim or type(message) is m.Evidence:
            self.costs.note_proof(source, message)
        if source in self.world.faulty and not self.lies:
            self.costs.measure(source, message, lambda: self._hand_over(source, message))
        else:
            self._hand_over(source, message)

    def _hand_over(self, source, message):
        now = self.world.now + self._origin
        is_peer = source < self.world.n
        if is_peer and isinstance(message, m.PeerMessage):
            self.peer.on_peer(source, message, now)
        elif isinstance(message, m.Request):  # as in the worker, these may come from a peer too
            caller = Caller(self.world.nodes[source].keys.link_key, source)
            self.peer.on_request(caller, message, now)

    def finish(self, output):
        if self.commit(output.writes):
            self.release(output)
            self._look_after_bodies()

    def commit(self, writes):
        """False if the process died of it."""
        if writes is None:
            return True
        places = {}
        if is_large(writes) and not self._write("append", self.store.append, writes.bodies, places):
            return False
        return self._write("write", self._commit, writes, places)

    def _commit(self, writes, places):
        self.store.commit(writes, places)
        self._may_be_new = False
        if not self.lies:
            self.costs.check_store(self.store.tables, writes.puts)
        if JOB in writes.puts.get(LASTING, ()):
            self.publisher.wake_at = self.world.now + self.lag_seconds

    def _write(self, what, action, *arguments):
        """One synced write, which may be the doomed one. False if the process died of it."""
        is_commit = what == "write"
        self.commits += is_commit
        at, how, restart_seconds = self.doom or (0, None, None)
        is_doomed = at == (self.commits if is_commit else what)
        if not is_doomed or how == FAILED_YET_STORED:
            action(*arguments)
        if is_doomed:
            self.world.reached[f"{what} {how}"] += 1
            self.world.log(f"{self.index}: {what} {how}")
            self.crash(restart_seconds)
        return not is_doomed

    def _look_after_bodies(self):
        store, places = self.store, {}
        for period in sorted(store.damaged) if self.peer else ():
            for name, listing in self.peer.held_batches(period):
                self._read(period, name, listing)
            if not self.peer.lacks_bodies(period):
                store.damaged.remove(period)
                self.publisher.wake_at = min(self.publisher.wake_at, self.world.now + 1)
        moving = store.due_to_move() if self.peer else []
        if moving and self._write("append", store.append, moving, places):
            self._write("move", store.set_places, places)

    def _read(self, period, name, listing):
        bodies = self.store.bodies(period, name)
        if listing.describes(bodies):
            return listing.with_bodies(bodies)
        if self.peer:
            self.world.reached["bodies lost"] += self.peer.on_bodies_lost(period, name)
        return None

    def release(self, output):
        self.times += output.times
        for message in output.broadcasts:
            self.send(self.others, message)
        for peer, message in output.sends:
            self.send([peer], message)
        for caller, reply in output.replies:
            self.send([caller.route], reply)
        for peer, period, batches in output.transfers:
            whole = filter(None, [self._read(period, *each) for each in batches])
            self.send([peer], m.Batches(period, tuple(whole)))
            self.world.reached["batch fetched"] += 1
        for offence in () if self.lies else output.offences:
            self.world.oracle.on_offence(offence)
        for event in () if self.lies else output.orders:
            if type(event.order) is m.HandoverOrder:
                self.world.reached[f"handover: order {event.fate}"] += 1

    def send(self, targets, message):
        world = self.world
        world.oracle.on_sent(self.index, message)
        world.grounds.on_sent(self, message)
        world.network.send(self.index, targets, message)
        if world.on_sent:
            world.on_sent(self, message)

    def _watch(self, notary):
        sign = notary.sign

        def watched(body):
            own = sign(body)
            self.world.grounds.on_signed(self, own.signed, body)
            return own

        notary.sign = watched

    def _look(self):
        publisher, board = self.publisher, self.publisher.board
        if self.world.now < self._indexed_at:
            self._look_at = self._indexed_at
            return
        self._look_at, manifest = inf, self.succession.manifest
        # As in `node/board.py`, the protocol is told nothing of the successor's periods.
        is_news = len(board.log) > self._shown_entries
        if is_news and publisher.checkpoint.signer.handovers <= manifest.handovers:
            self._indexed.add(board.log[self._shown_entries :])
            self._shown_entries, self.indexed_period = len(board.log), board.period
            is_last = successor_path(manifest.board_id) in publisher.successors
            self.peer.on_published(board.period, publisher.checkpoint, board.final, is_last)
        if publisher.staged:
            self.peer.on_staged(publisher.staged.period, publisher.staged.head)
