"""How Helios writes numbers and hashes."""

import re
from base64 import b64encode
from hashlib import sha256
from typing import Any

from gmpy2 import mpz

from bb_mq.errors import Invalid

# An `mpz`, for which gmpy2 ships no type.
Number = Any

_DECIMAL = re.compile("0|[1-9][0-9]{0,4999}")


def number(value: object, where: str) -> Number:
    """Only one spelling is taken, or anybody could give a ballot a second tracker."""
    if not isinstance(value, str) or not _DECIMAL.fullmatch(value):
        raise Invalid(f"{where} is not a string of decimal digits without leading zeros")
    return mpz(value)


def fingerprint(data: bytes) -> str:
    return b64encode(sha256(data).digest()).decode().rstrip("=")
