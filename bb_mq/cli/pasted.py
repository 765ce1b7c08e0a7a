"""The KEY of `lookup` and `get`: a key that pasting may have changed, or a receipt."""

from typing import NamedTuple

from bb_mq.board.proving.pasted import may_hold_receipt, readings, receipt_in
from bb_mq.board.proving.proof import Answer, KeyProof, prove
from bb_mq.board.proving.verdicts import verify_receipt
from bb_mq.board.reading.reader import Board
from bb_mq.cli.reading import warn
from bb_mq.errors import ChainNeeded, Invalid
from bb_mq.formats.chain import later_of
from bb_mq.formats.item import normalise_key
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.receipt import Receipt


class Found(NamedTuple):
    """`receipt` is the valid one that stood for the key, if any."""

    proof: KeyProof
    answer: Answer
    receipt: Receipt | None = None


def check_pasted(text: str) -> None:
    """Raise `InputError` if it can be neither a key nor a receipt. This needs no host."""
    if not may_hold_receipt(text):
        readings(text)


def look_up_pasted(manifest: Manifest, board: Board, text: str) -> Found:
    """Look up each key that `text` may stand for, until one has items. Else answer for the first.

    Warns if the answer is for another key than the one that was typed.
    """
    manifest = later_of(manifest, board.manifest)
    receipt, tried = _receipt(manifest, board, text), []
    for key in [receipt.key] if receipt else readings(text):
        proof = prove(board, key)
        tried.append(Found(proof, proof.verify(manifest), receipt))
        if tried[-1].answer.items:
            break
    found = tried[-1] if tried[-1].answer.items else tried[0]
    if not receipt and found.answer.key != (typed := normalise_key(text)):
        warn(f"nothing is under the key {typed!r}, so this shows {found.answer.key!r}")
    return found


def _receipt(manifest: Manifest, board: Board, text: str) -> Receipt | None:
    # A voter may paste a receipt as the key. "Nothing under this key" would then suggest, wrongly,
    # that the vote is lost.
    try:
        return receipt_in(text, lambda each: verify_receipt(each, manifest, board))
    except ChainNeeded:
        raise ChainNeeded(
            f"that is a receipt from peers whom the board, at period {board.period}, does not know "
            "of: ask another host, or look up its key"
        ) from None
    except Invalid as error:
        warn(f"that looks like a receipt, but is taken as a key, since {error}")
    return None
