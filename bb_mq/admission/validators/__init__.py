"""Validators: named checks of a payload, which any installed package may add.

A package names a class in the entry-point group `bb_mq.validators`. All peers and auditors must
reach the same verdict, so it may depend only on the item and on the parameters.
"""

from importlib.metadata import entry_points
from typing import Protocol

from bb_mq.admission.checks import INVALID, Objection
from bb_mq.errors import InputError, Invalid, Unavailable
from bb_mq.formats.admission import ValidatorPin
from bb_mq.formats.item import Item
from bb_mq.limits import MAX_REASON_BYTES

GROUP = "bb_mq.validators"


class Validator(Protocol):
    version: str  # it must change whenever any verdict would

    def __init__(self, parameters: bytes, /) -> None:
        """Raise `Invalid` if the parameters cannot be used."""

    def check(self, item: Item, /) -> None:
        """Raise `Invalid` to turn the item down. A signed item's `body` is its payload here."""


def installed(name: str) -> type[Validator]:
    """Raises `Unavailable` unless exactly one package offers it, and it can be imported."""
    offered = entry_points(group=GROUP)
    found = {each.value: each for each in offered.select(name=name)}
    if not found:
        names = ", ".join(sorted(offered.names)) or "none"
        raise Unavailable(f"no validator named {name[:64]!r} is installed; there are: {names}")
    if len(found) > 1:
        raise Unavailable(f"several packages offer the validator {name}: {', '.join(found)}")
    try:
        validator: type[Validator] = found.popitem()[1].load()
        if not isinstance(validator.version, str):
            raise TypeError("its version is not text")
    except Exception as error:
        raise Unavailable(f"the validator {name} cannot be loaded: {_told(error)}") from None
    return validator


def start(pin: ValidatorPin, parameters: bytes) -> Validator:
    """The very validator that a manifest names. Raises `InputError` for bad parameters."""
    validator = installed(pin.name)
    if validator.version != pin.version:
        raise Unavailable(
            f"the manifest names version {pin.version} of the validator {pin.name}, and version "
            f"{validator.version} is installed"
        )
    try:
        return validator(parameters)
    except Invalid as error:
        cause = f"cannot use its parameters: {error}" if parameters else "needs parameters"
        raise InputError(f"the validator {pin.name} {cause}") from None
    except Exception as error:
        raise Unavailable(f"the validator {pin.name} cannot start: {_told(error)}") from None


def validate(validator: Validator, item: Item) -> Objection | None:
    """Raises `Unavailable` if the validator fails, which says nothing about the item."""
    try:
        validator.check(item)
    except Invalid as error:
        reason = str(error).encode(errors="replace")[:MAX_REASON_BYTES]
        return Objection(INVALID, reason.decode(errors="ignore"))
    except Exception as error:
        raise Unavailable(f"the validator failed: {_told(error)}") from None
    return None


def _told(error: Exception) -> str:
    return ascii(f"{type(error).__name__}: {error}"[:300])[1:-1]
