"""One run: a seed picks a board and its faults; then the network heals, and all must go well."""

import random
import traceback
from collections import Counter
from typing import NamedTuple

from bb_mq.errors import Refused, Unknown
from bb_mq.formats.manifest import default_threshold
from bb_mq.formats.receipt import Receipt
from bb_mq.protocol.period.schedule import Schedule
from tests.simulator.adversary import FLOOD_LIMITS
from tests.simulator.handovers import Handover
from tests.simulator.liar import Liar, some_liars
from tests.simulator.oracle import PROGRESS, Violation
from tests.simulator.posters import entry_of, item
from tests.simulator.readers import check_readers
from tests.simulator.storm import Storm
from tests.simulator.variants import REAL
from tests.simulator.world import World

_SIZES = {4: 88, 5: 6, 7: 5, 10: 1}  # how often each n comes up
_HANDOVERS = [1] * 7 + [2, 2, 3]
_TRIES_TO_ORDER = 4
_SMALL_LIMITS = {
    "MAX_PAGE_ROWS": 1,
    "MAX_UNBACKED_ROWS": 1,
    "MAX_EVIDENCE_BYTES": 1,
    "MAX_EVIDENCE_STEPS": 1,
    "MAX_LIST_ENTRIES": 1,
    "MAX_TRANSFER_BYTES": 1,
    "MAX_TRANSFER_ITEMS": 1,
    "MAX_TURN_ITEMS": 1,
    "MAX_DENIED_POSTS": 1,
    "MAX_REMEMBERED_STATEMENT_BYTES": 8192,
    "MAX_UNDER_ENDORSED_BATCHES": 1,
    "MAX_EARLY_ENDORSEMENTS": 1,
    "MAX_EXCESS_BYTES": 64,
    "MAX_ENDORSEMENT_ROWS": 1,
    "MAX_WAITING_POSTS": 1,
    "_RECENT_ENTRIES": 3,
}
_SMALL_ADMISSION_LIMITS = {
    "MAX_SCREENING_SECONDS": 1e-6,
    "MAX_PARKED_POSTS_PER_POSTER": 1,
    "MAX_REMEMBERED_OBJECTIONS": 10,
    "MAX_REMEMBERED_VALIDATIONS": 2,
}


class Result(NamedTuple):
    seed: int
    reached: Counter
    claim: str | None = None  # the one that was broken
    detail: str = ""


def run_seed(seed, variant=REAL, trace=None):
    rng, reached = random.Random(f"scenario {seed}"), Counter()
    admission = seed % 3 == 2 or variant.aim == "admission"
    has_handovers = variant.aim.startswith("handover") or (seed % 4 == 1 and variant == REAL)
    handovers = rng.choice(_HANDOVERS) if has_handovers else 0
    admission |= variant.aim == "handover: admission"
    if rng.random() < 0.25:
        small = _SMALL_LIMITS | (_SMALL_ADMISSION_LIMITS if admission else {})
        variant = variant.limited({k: v for k, v in small.items() if rng.random() < 0.6})
        reached["small limits"] += 1
    if floods := rng.random() < 0.1 or variant.aim == "floods":
        variant = variant.limited(FLOOD_LIMITS)
    with variant.applied():
        world = _make_world(seed, rng, variant, admission, handovers, trace)
        try:
            _play(Storm(world, variant.aim, floods), handovers)
        except Violation as violation:
            return Result(seed, reached + world.reached, violation.claim, str(violation))
        except Exception:
            return Result(seed, reached + world.reached, "no exception", traceback.format_exc())
    return Result(seed, reached + world.reached)


def _make_world(seed, rng, variant, admission, handovers, trace):
    (n,) = rng.choices(list(_SIZES), list(_SIZES.values()))
    n, t = variant.size or (n, default_threshold(n))
    liars = some_liars(rng, n, t)
    schedule = Schedule(rng.choice([4, 6, 9])) if rng.random() < 0.4 else None
    world = World(
        n,
        t,
        seed=seed,
        liars=liars,
        liar=Liar,
        host=variant.host,
        schedule=schedule,
        operators_to_end=rng.choice([1, 1, 1, 2]),
        admission=admission,
        is_strict=not handovers or rng.random() < 0.5,
        encoded=rng.random() < 0.1,
        trace=trace,
    )
    if world.operators_to_end > 1:
        world.add_operator("deputy")
    world.log(f"n = {n}, t = {t}, liars {liars}, {schedule or 'no schedule'}")
    world.log(f"nodes {n} to {n + 4} are: poster, booth, rogue, stranger, operator")
    world.reached[f"n = {n}"] += 1
    world.reached["lying peers"] += bool(liars)
    world.reached["admission rules"] += admission
    return world


def _play(storm, handovers):
    """Each set of peers has its storm, in which all but the last are to hand the board over."""
    storms, done = [storm], []
    while True:
        world = storm.world
        seconds = world.rng.choice([3, 4, 6, 6, 11] if not handovers else [3, 4, 4, 6])
        handover = Handover(storm, seconds) if len(done) < handovers else None
        storm.rage(seconds)
        for each in done:
            each.end()
        if not (heir := handover and handover.demand()):
            break
        storms.append(storm := heir)
        done.append(handover)
    world.run_until(lambda: all(host.peer for host in world.honest), "the new peers to take over")
    _demand_one_vote_each(world, [each.ballot for each in done])
    _demand_progress(storm)
    if done:
        retiring = [host.succession for each in storms[:-1] for host in each.world.honest]
        world.run_until(lambda: all(each.is_retired for each in retiring), "old peers to retire")
        check_readers(world)
    for each in storms:
        if each.relays:
            each.relays.check_outcomes()
        each.world.oracle.check_agreement()
        each.world.oracle.check_grounds()


def _demand_one_vote_each(world, ballots):
    """Of the ballots that were cast before a handover."""
    if not (cast := [each for each in ballots if entry_of(each) in world.inherited]):
        return
    outcomes = world.post(*(item("vote", each.key, "second") for each in cast), timeout_seconds=90)
    if not all(isinstance(outcome, Refused) for outcome in outcomes):
        raise Violation(PROGRESS, f"second votes on old ballots ended as {outcomes}")
    world.reached["handover: second vote refused"] += 1


def _demand_progress(storm):
    world, faults, workload, sound = storm.world, storm.faults, storm.workload, storm.sound
    orders, rivals, relays = storm.orders, storm.rivals, storm.relays
    if rivals:
        rivals.demand_an_end(sound())
    if orders.given:
        orders.demand_one_mind(sound())
        orders.demand_lapsing(sound())
    if any(order.final for order in orders.given):
        world.reached["final order racing the schedule"] += bool(world.schedule)
        _end_the_election(world, sound())
    elif world.rng.random() < 0.1:
        _take_only_cancellations(world, sound(), workload)
        _end_the_election(world, sound())
    else:
        if orders.given or sound()[0].peer.status().only:
            _open_kinds(world, sound(), ())
        if relays:
            relays.demand_receipts()
        _demand(world, item("vote", "after the storm"), Receipt, item("vote", "k0", "contested"))
        world.close(sound())
    world.run_until(lambda: not any(p.unfinished for p in world.posters), "the posts' outcomes")

    deadline = world.now + 120
    while any(progress != "unnoticed" for progress in faults.damaged.values()):
        if world.now > deadline:
            raise Violation(PROGRESS, "a peer that lost its store does not sign again")
        world.close(sound())
        world.run(1)
    # Checkpoints are judged as they appear, so leave no receipt whose period has none.
    while max(world.oracle.receipted.values(), default=0) > len(world.oracle.checkpoints):
        world.close(sound())


def _open_kinds(world, hosts, only):
    """A liar that leads a view can keep an order out of a record, so it may take a few tries."""
    for _ in range(_TRIES_TO_ORDER):
        world.close(hosts, only=only)
        for _ in range(16):
            if all((host.peer.status().only or ()) == only for host in hosts):
                return
            world.step()
    raise Violation(PROGRESS, f"{_TRIES_TO_ORDER} orders did not make {only} the open kinds")


def _take_only_cancellations(world, hosts, workload):
    _open_kinds(world, hosts, ("cancel",))
    in_doubt = {
        key: item("cancel", key)
        for submission in workload.submissions
        for key, outcome in zip(submission.keys, submission.outcomes, strict=True)
        if outcome is None or isinstance(outcome, Unknown)
    }
    _demand(world, item("vote", "too late"), Refused)
    outcomes = world.post(item("cancel", "fresh"), *in_doubt.values())
    if not all(isinstance(outcome, Receipt) for outcome in outcomes):
        raise Violation(PROGRESS, f"cancellations ended as {outcomes}")
    world.reached["cancel-only period"] += 1


def _end_the_election(world, hosts):
    world.close(hosts, final=True)
    world.reached["final period"] += 1
    _demand(world, item("vote", "after the end"), Refused)


def _demand(world, fresh, expected, *beside):
    submission = world.poster.submit([fresh, *beside], 60)
    world.run_until(lambda: submission.outcomes[0] is not None, "a post's outcome")
    if not isinstance(submission.outcomes[0], expected):
        raise Violation(PROGRESS, f"{fresh.key!r} ended as {submission.outcomes[0]!r}")
