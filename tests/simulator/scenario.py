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
from tests.simulator.ambushes import Ambushes
from tests.simulator.faults import Faults
from tests.simulator.liar import Liar
from tests.simulator.oracle import PROGRESS, Violation
from tests.simulator.orders import Orders
from tests.simulator.posters import item
from tests.simulator.relays import Relays
from tests.simulator.rivals import Rivals
from tests.simulator.variants import REAL
from tests.simulator.workload import Workload
from tests.simulator.world import World

_SIZES = {4: 88, 5: 6, 7: 5, 10: 1}  # how often each n comes up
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
    if rng.random() < 0.25:
        small = _SMALL_LIMITS | (_SMALL_ADMISSION_LIMITS if admission else {})
        variant = variant.limited({k: v for k, v in small.items() if rng.random() < 0.6})
        reached["small limits"] += 1
    if floods := rng.random() < 0.1 or variant.aim == "floods":
        variant = variant.limited(FLOOD_LIMITS)
    with variant.applied():
        world = _make_world(seed, rng, variant, admission, trace)
        try:
            _play(world, variant.aim, floods)
        except Violation as violation:
            return Result(seed, reached + world.reached, violation.claim, str(violation))
        except Exception:
            return Result(seed, reached + world.reached, "no exception", traceback.format_exc())
    return Result(seed, reached + world.reached)


def _make_world(seed, rng, variant, admission, trace):
    (n,) = rng.choices(list(_SIZES), list(_SIZES.values()))
    n, t = variant.size or (n, default_threshold(n))
    liars = rng.sample(range(n), rng.choice([n - t, n - t, rng.randrange(n - t)]))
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


def _play(world, aim, floods):
    rng, ambushes, workload = world.rng, Ambushes(world), Workload(world)
    faults, orders = Faults(world, ambushes, aim), Orders(world, ambushes)
    seconds = rng.choice([3, 4, 6, 6, 11])
    rates = {
        faults.strike: rng.choice([0.4, 0.8, 1.5]),
        world.adversary.meddle: rng.choice([0, 0.5, 1.5]),
        world.adversary.flood: 0.5 * floods,
        world.adversary.stuff: 0.2 * floods,
        world.adversary.splinter: 0.04,
        workload.post: 0.3,
        workload.race: 0.1,
        workload.equivocate: 0.15,
        workload.leave_short: 0.2,
        workload.claim: 0.15,
        workload.intrude: 0.1,
        orders.close: 0.1 if world.schedule else 0.3,
    }
    relays = Relays(world) if world.admission else None
    if relays:
        rates |= {workload.post: 0.1, workload.race: 0, relays.post: 0.4, relays.forge: 0.5}
    for action, per_second in rates.items():
        for _ in range(int(per_second * seconds + rng.random())):
            world.after(rng.uniform(0, seconds - 0.5), action)
    rivals = None
    if aim != "rivals" and (rng.random() < 0.35 or aim == "orders"):
        for _ in range(rng.choice([1, 1, 2, 3])):
            world.after(rng.uniform(0, seconds - 0.5), rng.choice([orders.give, orders.withhold]))
    elif rng.random() < 0.15 or aim == "rivals":
        rivals = Rivals(world)
        world.after(rng.uniform(seconds - 2.5, seconds - 0.5), rivals.start)
    faults.tend()
    world.run(seconds)
    faults.end()
    _demand_progress(world, faults, workload, orders, rivals, relays)
    if relays:
        relays.check_outcomes()
    world.oracle.check_agreement()
    world.oracle.check_grounds()


def _demand_progress(world, faults, workload, orders, rivals, relays):
    """The liars carry on. A peer whose rollback nobody can see is asked for nothing."""

    def sound():
        return [host for host in world.honest if faults.damaged.get(host) != "unnoticed"]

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
        if orders.given:
            _open_kinds(world, sound(), ())
        if relays:
            relays.demand_receipts()
        _demand(world, item("vote", "fresh"), Receipt, item("vote", "k0", "contested"))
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
