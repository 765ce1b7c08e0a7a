"""Scripts catch those weakened protocols for which random faults need many seeds."""

import pytest

from bb_mq.protocol.wire import messages as m
from tests.protocol import test_floods as floods
from tests.protocol.accepting import test_admission as admission
from tests.protocol.closing import test_quorums as quorums
from tests.protocol.orders import test_handover as handover
from tests.protocol.orders import test_orders as orders
from tests.protocol.support import breaks, started
from tests.simulator import oracle
from tests.simulator.adversary import FLOOD_LIMITS
from tests.simulator.variants import VARIANTS

SCRIPTS = {
    "repeated-signer": (quorums.test_a_seal_needs_t_calls_for_the_open_period, "a signer twice"),
    "lock-of-another-period": (
        quorums.test_a_lock_needs_t_equal_votes_of_its_own_period,
        "another period",
    ),
    "older-view-changes": (
        quorums.test_a_proposal_needs_t_changes_to_its_own_view,
        "an older view",
    ),
    "endorsement-of-another-period": (
        quorums.test_a_record_is_proved_only_by_endorsements_of_its_own_period,
        1,
    ),
    "recovery-on-few-seals": (quorums.test_recovery_is_not_misled_by_a_liar_and_f_peers_that_lag,),
    "liars-cause-believed": (admission.test_a_liar_cannot_have_a_clash_reported_as_a_forgery,),
    "hands-over-after-endorsing": (
        handover.test_peers_that_have_endorsed_since_the_seal_hand_over_a_period_later,
    ),
    "successor-not-ready": (handover.test_new_peers_that_have_fallen_silent_are_not_ready,),
    "recovery-forgets-the-handover": (
        handover.test_a_new_peer_that_loses_its_store_sits_out_two_periods_after_the_handover,
    ),
    "waits-for-a-sealed-post": (
        handover.test_a_post_that_still_waits_at_the_seal_does_not_keep_a_peer_from_its_batch,
    ),
    "later-receipt": (lambda: admission.test_a_later_receipt_defers(started(admission=True)),),
    "old-keys-prove-after": (handover.test_retired_keys_cannot_backdate_a_receipt_for_after,),
    "one-signposts-proof-ignored": (
        handover.test_old_peers_learn_of_the_handover_from_the_only_one_that_saw_it_and_has_retired,
    ),
}


@pytest.mark.parametrize("variant", SCRIPTS)
def test_a_script_catches_a_weakened_protocol(variant):
    test, *arguments = SCRIPTS[variant]
    with VARIANTS[variant].applied(), pytest.raises(AssertionError):
        test(*arguments)


@pytest.mark.parametrize("kind", [m.Vote, m.Claim, m.Order], ids=lambda k: k.__name__)
def test_the_oracle_sees_work_that_is_charged_to_nobody(kind):
    with VARIANTS["no-meter"].limited(FLOOD_LIMITS).applied(), breaks(oracle.BOUNDED_WORK):
        floods.test_a_flood_costs_only_its_senders_share(kind)


@pytest.mark.parametrize(
    ("variant", "padding"), [("no-quota", "made-up rows"), ("padding-taken", "repeated rows")]
)
def test_the_oracle_sees_a_store_fill_up(variant, padding):
    with VARIANTS[variant].limited(FLOOD_LIMITS).applied(), breaks(oracle.BOUNDED_STORE):
        floods.test_the_largest_endorsements_do_not_fill_a_store(m.Signed, padding)


def test_the_oracle_sees_a_store_fill_up_piece_by_piece():
    variant = VARIANTS["any-number-of-pieces"].limited(FLOOD_LIMITS)
    with variant.applied(), breaks(oracle.BOUNDED_STORE):
        floods.test_nor_do_large_endorsements_of_one_item_each(m.Claim)


def test_the_oracle_sees_a_peer_that_has_missed_an_order():
    with VARIANTS["kinds-not-passed-on"].applied(), breaks(oracle.ONE_MIND):
        orders.test_so_does_one_that_missed_an_order_which_has_since_lapsed()
