"""Each weakened protocol is caught: by random faults, and where they take long, by a script."""

import pytest

from tests.protocol.closing import test_quorums as quorums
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
    "recovery-on-few-seals": (quorums.test_recovery_is_not_misled_by_a_liar_and_f_peers_that_lag,),
}


@pytest.mark.parametrize("variant", SCRIPTS)
def test_a_script_catches_a_weakened_protocol(variant):
    test, *arguments = SCRIPTS[variant]
    with VARIANTS[variant].applied(), pytest.raises(AssertionError):
        test(*arguments)
