"""The admission rules that one item settles by itself, and how each objection is put in words."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from bb_mq.errors import Invalid, Refused
from bb_mq.formats.envelope import Envelope
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.receipt import Receipt
from bb_mq.formats.rules import Rules

# The causes of an objection, as they cross the wire.
TOO_LONG = "too long"
UNSIGNED = "unsigned"
UNLISTED = "unlisted"
OTHER_KEY = "other key"
FORGED = "forged"
TOO_EARLY = "too early"
INVALID = "invalid"

# For each cause, the rule that is broken, and what to say.
CAUSES = {
    TOO_LONG: ("max_bytes", "the body is longer than {admit.max_bytes} bytes"),
    UNSIGNED: ("authors", "the body is not a signed envelope"),
    UNLISTED: ("authors", "its author is not on the roll"),
    OTHER_KEY: ("authors", "the roll ties its author to another key"),
    FORGED: ("authors", "the signature is not its author's, on this item of this election"),
    TOO_EARLY: ("after", "no {admit.after} under its key is published, or shown by a receipt"),
    INVALID: ("validator", "{admit.validator.name} does not accept it"),
}


class Authors(Protocol):
    """A roll."""

    def find(self, author: str, /) -> str | None:
        """The key that this author is tied to, or "" for any key. None if it is not listed.

        Raises `Unavailable` if it cannot be sure.
        """


class Objection(NamedTuple):
    cause: str
    detail: str = ""  # a validator's own reason

    def applies_to(self, rules: Rules, kind: str) -> bool:
        """Whether this kind has the rule at all. A faulty peer may name any."""
        rule = CAUSES[self.cause][0] if self.cause in CAUSES else ""
        return getattr(rules.admit.get(kind), rule, None) is not None

    def refusal(self, rules: Rules, kind: str) -> Refused:
        rule, text = CAUSES[self.cause]
        reason = f"breaks the rule `{rule}` for {kind}: {text.format(admit=rules.admit[kind])}"
        detail = "".join(filter(str.isprintable, self.detail))
        return Refused(f"{reason} ({detail})" if detail else reason, rule=rule)


def check_body(
    manifest: Manifest, rolls: Mapping[str, Authors], key: str, kind: str, body: bytes
) -> Objection | None:
    """Check `max_bytes` and `authors`, for a kind that has admission rules. `rolls` is by kind."""
    admit = manifest.rules.admit[kind]
    if admit.max_bytes is not None and len(body) > admit.max_bytes:
        return Objection(TOO_LONG)
    if admit.authors is None:
        return None
    if (envelope := Envelope.parse(body)) is None:
        return Objection(UNSIGNED)
    if (tied_to := rolls[kind].find(envelope.author)) is None:
        return Objection(UNLISTED)
    if tied_to not in ("", key):
        return Objection(OTHER_KEY)
    return None if envelope.is_signed(manifest, key, kind) else Objection(FORGED)


def payload_of(rules: Rules, kind: str, body: bytes) -> bytes:
    """What a validator is given, of a body that `check_body` has passed."""
    envelope = Envelope.parse(body) if kind in rules.rolls else None
    return envelope.payload if envelope else body


def proves_prerequisite(manifest: Manifest, key: str, kind: str, receipt: Receipt) -> bool:
    """Whether this is a true receipt for what must come before an item of this key and kind."""
    if (receipt.key, receipt.kind) != (key, manifest.rules.prerequisites[kind]):
        return False
    try:
        receipt.verify(manifest)
    except Invalid:
        return False
    return True
