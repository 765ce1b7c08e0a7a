"""A verifier written from docs/formats.md alone, to show that the page is a full specification.

It shares no code with bb-mq. It trusts a `Chain`, which is read from a manifest's file.
Every check raises `Invalid`. It runs no validators.
"""

from .admission import counted, open_envelope
from .board import promise_kept, verify_board
from .chain import Chain, verify_checkpoint
from .checkpoint import fingerprint, verify_fingerprint
from .notation import Invalid
from .proof import verify_proof
from .receipt import NeedsChain, verify_receipt, verify_receipt_line
from .times import verify_times

__all__ = [
    "Chain",
    "Invalid",
    "NeedsChain",
    "counted",
    "fingerprint",
    "open_envelope",
    "promise_kept",
    "verify_board",
    "verify_checkpoint",
    "verify_fingerprint",
    "verify_proof",
    "verify_receipt",
    "verify_receipt_line",
    "verify_times",
]
