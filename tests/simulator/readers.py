"""Promise 10 for readers, by the product's own checks.

All the keys of each retired set are now the adversary's, and go on signing. A reader who knows the
chain must take nothing of that, and one who trusts any of its manifests must read the true board.
"""

from hashlib import sha256
from types import SimpleNamespace

from bb_mq.board.layout import CHECKPOINT, successor_path
from bb_mq.board.reading.hosts import Hosts, ignore
from bb_mq.board.reading.reader import gather_offers, period_ends
from bb_mq.board.reading.sources import Missing
from bb_mq.crypto import merkle
from bb_mq.errors import Invalid
from bb_mq.formats.chain import later_of, take_over
from bb_mq.formats.checkpoint import Checkpoint, Head
from bb_mq.formats.item import Handover, PeriodEnd
from bb_mq.formats.receipt import Receipt
from tests.simulator.oracle import READABLE, RETIRED_KEYS, Violation
from tests.simulator.posters import entry_of, item
from tests.simulator.publisher import last_path
from tests.simulator.relays import minted
from tests.simulator.signatures import GROUP, cheap_parsing

_FORGED = item("vote", "by retired keys")


class Folder(SimpleNamespace):
    """A host with a `name`, that serves these `files`."""

    __hash__ = object.__hash__

    def stream(self, path, time_left=None):
        if path not in self.files:
            raise Missing("is missing")
        yield self.files[path]


def signed_note(world, log):
    """A checkpoint by all the keys of this set."""
    manifest, head = world.manifest, Head(len(log), merkle.root(merkle.leaf_hashes(log)))
    signatures = {peer: keys.sign(head.text(manifest)) for peer, keys in enumerate(world.keys)}
    by_group = sha256(head.group_message(manifest)).digest() + GROUP
    return Checkpoint.assemble(manifest, head, signatures, by_group).note


def continued(world, log, period, length, successor=None):
    """`log` with one more period of this set's, which has so many items."""
    items = sorted(entry_of(item("vote", f"forged {number}")) for number in range(length))
    handover = successor and Handover(successor.board_id, 1)
    end = PeriodEnd(period, len(log), world.manifest.board_id, False, handover)
    return (*log, *items, end.encode())


@cheap_parsing()
def check_readers(last):
    """`last` is the set that has the board now."""
    host = max(last.honest, key=lambda each: each.published)
    board, sets = host.publisher, [last]
    while sets[0].predecessor:
        sets.insert(0, sets[0].predecessor)
    true = Folder(name="true", files={CHECKPOINT: board.checkpoint.note, **board.successors})
    for trusted in [each.manifest for each in sets] + [each.unproven for each in sets[1:]]:
        _check_true_board(trusted, true, board.board, last.oracle.receipts)
    for at, retired in enumerate(sets[:-1]):
        last.reached["handover: retired keys sign"] += 1
        for later in sets[at + 1 :]:
            _check_retired_keys(retired, later.manifest, board.board)
        _check_outbidding(retired, true, board.board)


def _check_true_board(trusted, folder, board, receipts):
    try:
        (offer,) = gather_offers(trusted, Hosts([folder]), ignore)
        reader = offer.checkpoint.manifest
        if board.handover:  # its checkpoint alone does not call for the successor's file
            reader = later_of(reader, reader.parse(_file_after(folder, offer.checkpoint.signer)))
        ends = list(period_ends(reader, len(board.log), board.log.__getitem__))
        for receipt in receipts:
            Receipt.parse(str(receipt)).verify(reader)
    except Invalid as error:
        raise Violation(READABLE, f"from manifest {trusted.handovers}: {error}") from None
    if len(ends) != board.period:
        raise Violation(READABLE, f"{len(ends)} of {board.period} periods are found")


def _file_after(folder, manifest):
    return folder.files[successor_path(manifest.board_id)].decode()


def _check_retired_keys(retired, reader, board):
    boards, period = retired.oracle.checkpoints, retired.consent.last_period
    before = boards[period - 1].log if period > 1 else ()
    handed, items = boards[period].log, len(boards[period].log) - len(before) - 1
    for later in (period + 1, board.period + 1):
        _rejects(f"a receipt of period {later}", minted(retired, _FORGED, later).verify, reader)
    logs = {
        "a next period": continued(retired, handed, period + 1, 1),
        "a longer log than the board's": continued(retired, board.log, board.period + 1, 1),
        "their last period without the handover": continued(retired, before, period, items),
        "a longer last period": continued(retired, before, period, items + 1),
    }
    for what, log in logs.items():
        _rejects(f"a checkpoint of {what}", Checkpoint.verify, reader, signed_note(retired, log))
        _rejects(f"the entries of {what}", list, period_ends(reader, len(log), log.__getitem__))
    for heir in retired.heirs:
        if heir is not retired.heir:
            proof = retired.heir.manifest.takeover.note, handed[-1], last_path(handed)
            _rejects("the handover as a rival's", take_over, heir.manifest, *proof)
        log = continued(retired, before, period, items + 1, heir.manifest)
        second = take_over(heir.unproven, signed_note(retired, log), log[-1], last_path(log))
        _rejects("a second handover", later_of, reader, second)


def _check_outbidding(retired, true, board):
    """A reader who knows of no handover asks an honest host too."""
    period = retired.consent.last_period
    log = continued(retired, retired.oracle.checkpoints[period].log, period + 1, len(board.log))
    thief = Folder(name="thief", files={CHECKPOINT: signed_note(retired, log)})
    offers = gather_offers(retired.manifest, Hosts([thief, true]), ignore)
    if board.period > period and offers[0].source is thief:
        raise Violation(RETIRED_KEYS, "their longer log is preferred to the successor's")


def _rejects(what, check, *arguments):
    try:
        check(*arguments)
    except Invalid:
        return
    raise Violation(RETIRED_KEYS, f"a reader who knows the chain takes {what}")
