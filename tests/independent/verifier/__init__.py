"""A verifier written from docs/formats.md alone, to show that the page is a full specification.

It shares no code with bb-mq. Every check raises `Invalid`. It runs no validators.
"""

from .admission import counted, open_envelope
from .board import promise_kept, verify_board
from .checkpoint import fingerprint, verify_checkpoint, verify_fingerprint
from .manifest import Manifest
from .notation import Invalid
from .proof import verify_proof
from .receipt import verify_receipt, verify_receipt_line
from .times import verify_times

__all__ = [
    "Invalid",
    "Manifest",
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
