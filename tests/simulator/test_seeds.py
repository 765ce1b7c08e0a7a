import os
import subprocess
import sys
from collections import Counter
from functools import cache

import pytest

from tests.simulator import oracle
from tests.simulator.admission import FLAWS
from tests.simulator.catchup import TRICKS
from tests.simulator.handovers import NEW_STEPS, NEW_TYPES, OLD_STEPS
from tests.simulator.relays import BACKDATED, PROOFS
from tests.simulator.scenario import run_seed
from tests.simulator.variants import VARIANTS
from tests.support import ROOT

HANDOVER_CASES = [
    *(f"number {count}" for count in (1, 2, 3)),
    *(f"from {old} peers to {new}" for old, new in ((4, 4), (4, 7), (7, 4))),
    "f liars in both sets",
    *(f"admission rules {how}" for how in ("gained", "dropped")),
    *(f"followed in mid-post to {outcome}" for outcome in ("Receipt", "Refused")),
    "second vote refused",
    *(f"crash after {step}" for step in OLD_STEPS + NEW_STEPS),
    *(f"store lost after {step}" for step in ("signposting", "first endorsing")),
    *("two rivals ordered", "a rival lost", "approval switched", "in a forged record"),
    *("racing the end of the election", "the end of the election came first"),
    "despite an order to end",
    *("approval after the order", "approval expired"),
    *("order withheld", "order lapsed", "stale order shown"),
    *("carried, yet not decided", "not decided in the storm", "locked in a fallback"),
    "only cancellations open",
    *("an old peer gone for good", "an old peer never upgraded"),
    "learnt from signposts",
    "retired keys sign",
]
MUST_BE_REACHED = [
    *(f"n = {n}" for n in (4, 5, 7, 10)),
    *(f"outcome: {each}" for each in ("receipt", "refused", "unknown")),
    "fallback",
    "view 3",
    "lock carried over",
    *(
        f"{what} failed{how}"
        for what in ("write", "append", "move")
        for how in ("", ", yet stored")
    ),
    "bodies lost",
    "all peers killed at once",
    "partition",
    "clock rewound",
    "batch fetched",
    "several periods copied",
    *(f"source: {each}" for each in TRICKS),
    "noticed: empty store",
    "noticed: rolled back",
    "noticed: damaged store",
    "staged period lost",
    "board lost",
    "recovery",
    "evidence: bad share",
    "evidence: conflicting proposals",
    "item in the records of two periods",
    "flood",
    "endorsement in pieces",
    "order withheld",
    "stale order shown",
    "orders before the switchover",
    *(f"after the orders, a vote is {each}" for each in ("endorsed", "closed", "ended")),
    "deferred post repeated",
    "rivals settled in period 2 of 3",
    "cancel-only period",
    "final order racing the schedule",
    *(f"refused for `{rule}`" for rule in ("max_bytes", "authors", "after", "validator")),
    *(f"relayed: {each}" for each in (*FLAWS, *PROOFS)),
    *(f"validator: {each}" for each in ("crashing", "hanging", "slow")),
    "roll unreadable",
    *(f"handover: {each}" for each in HANDOVER_CASES),
    *(f"forged: {kind.__name__}" for kind in NEW_TYPES),
    f"relayed: {BACKDATED}",
]


def simulator(*arguments, hash_seed="0"):
    command = [sys.executable, "-m", "tests.simulator", *arguments]
    environment = os.environ | {"PYTHONHASHSEED": hash_seed}
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


SEEDS, BLOCK = 500, 10
result_of = cache(run_seed)


@pytest.mark.parametrize("start", range(0, SEEDS, BLOCK))
def test_every_promise_holds(start):
    for result in map(result_of, range(start, start + BLOCK)):
        assert not result.claim, f"--replay {result.seed}: {result.detail}"


def test_those_seeds_reach_the_rare_paths():
    reached = sum((result_of(seed).reached for seed in range(SEEDS)), Counter())
    assert [name for name in MUST_BE_REACHED if not reached[name]] == []


@pytest.mark.parametrize(
    ("variant", "claim"),
    [
        ("no-second-round", oracle.RECEIPTED_IS_PUBLISHED),
        ("low-threshold", oracle.RECEIPTED_IS_PUBLISHED),
        ("low-threshold", oracle.NO_CLASH),
        ("send-before-store", oracle.NO_FALSE_BLAME),
        ("patient-copy", oracle.PROGRESS),
        ("no-locks", oracle.GROUNDS),
        ("unchecked-order", oracle.GROUNDS),
        ("repeated-signer", oracle.GROUNDS),
        ("no-meter", oracle.BOUNDED_WORK),
        ("no-deferring", oracle.SPLITS_END),
        ("final-order-never-lapses", oracle.ORDERS_LAPSE),
        ("stops-on-an-order", oracle.GROUNDS),
        ("no-pause", oracle.RECEIPTED_IS_PUBLISHED),
        ("lowest-lock", oracle.GROUNDS),
        ("decision-of-another-period", oracle.PROGRESS),
        ("denial-not-stored", oracle.GROUNDS),
        ("firm-clash-of-another-period", oracle.GROUNDS),
        ("no-signature-check", oracle.ADMITTED_ONLY),
        ("tie-ignored", oracle.ADMITTED_ONLY),
        ("after-from-a-tally", oracle.GROUNDS),
        ("unreadable-roll-passes", oracle.GROUNDS),
        ("failure-passes", oracle.ADMITTED_ONLY),
        ("failure-is-invalid", oracle.NO_FALSE_OBJECTION),
        ("f-plus-1-approvals", oracle.CONSENT),
        ("opens-before-indexing", oracle.NO_CLASH),
        ("old-keys-sign-new-receipts", oracle.RETIRED_KEYS),
        ("old-keys-sign-new-checkpoints", oracle.RETIRED_KEYS),
        ("old-keys-outbid-new-ones", oracle.RETIRED_KEYS),
        ("no-pause-for-a-handover", oracle.GROUNDS),
        ("handover-reopens-the-kinds", oracle.POLLS_STAY),
        ("successor-reopens-the-kinds", oracle.POLLS_STAY),
        ("approval-never-expires", oracle.CONSENT),
        ("unchecked-handover-order", oracle.GROUNDS),
        ("one-signpost-believed", oracle.FOLLOWED_TRULY),
    ],
)
def test_random_faults_catch_a_weakened_protocol(variant, claim):
    assert any(run_seed(seed, VARIANTS[variant]).claim == claim for seed in range(2000))


@pytest.mark.parametrize("seed", ["7", "9"], ids=["plain", "with a handover"])
def test_a_replay_is_the_same_in_every_process(seed):
    first, second = (simulator("--replay", seed, hash_seed=each) for each in "12")
    assert first.stdout.endswith("Every promise held.\n")
    assert "publishes period 1" in first.stdout
    assert first.stdout == second.stdout


def test_the_command_fails_and_names_the_seed():
    done = simulator("--seeds", "20", "--jobs", "1", "--variant", "no-second-round")
    assert done.returncode == 1
    seed = done.stderr.split(":")[0].removeprefix("seed ")
    replay = simulator("--replay", seed, "--variant", "no-second-round")
    assert (replay.returncode, "promise 2 is broken" in replay.stdout) == (1, True)
