"""The checks that end each run can fail."""

import pytest

from bb_mq.errors import Invalid, Refused, Unknown
from bb_mq.formats.item import Entry, PeriodEnd
from bb_mq.load.run import Run
from bb_mq.load.workload import Workload
from benchmarks.exactness import check_board, check_receipts
from tests.support import Dealer

WORKLOAD = Workload(1)
WARM_UP, RECEIPTED, REFUSED, UNKNOWN, UNSENT = (
    Entry.of(WORKLOAD.item(number)).encode() for number in range(5)
)


def finished_run(receipt="a receipt"):
    run = Run(WORKLOAD)
    run.start()
    for outcome in (receipt, Refused("no"), Unknown("perhaps")):
        run.record(run.take(), outcome)
    return run


@pytest.mark.parametrize("more", [[], [UNKNOWN]])
def test_the_receipted_items_pass_with_or_without_an_unknown_one(more):
    check_board([finished_run()], [WARM_UP, RECEIPTED, *more, PeriodEnd(1, 0, bytes(32)).encode()])


@pytest.mark.parametrize(
    ("entries", "complaint"),
    [
        ([], "was receipted, and is not on the board"),
        ([RECEIPTED[:-32] + bytes(32)], "was receipted, and is not on the board"),
        ([RECEIPTED, RECEIPTED], "2 times"),
        ([RECEIPTED, REFUSED], "was refused, and is on the board"),
        ([RECEIPTED, UNSENT], "never posted"),
    ],
)
def test_any_other_board_fails(entries, complaint):
    with pytest.raises(Invalid, match=complaint):
        check_board([finished_run()], [WARM_UP, *entries])


def test_a_receipt_must_be_for_its_item_and_from_this_board():
    dealer = Dealer()
    right, wrong = dealer.receipts(1, [RECEIPTED, UNSENT])
    check_receipts(finished_run(right), dealer.manifest)
    with pytest.raises(Invalid, match="another item"):
        check_receipts(finished_run(wrong), dealer.manifest)
    with pytest.raises(Invalid, match="another board"):
        check_receipts(finished_run(right), Dealer(seed=1).manifest)
