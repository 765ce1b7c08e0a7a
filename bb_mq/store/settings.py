"""Where a peer's store is. This module imports no Redis client."""

from dataclasses import dataclass, field
from pathlib import Path

DEFAULT_MEMORY_BUDGET_BYTES = 2 << 30


@dataclass(frozen=True)
class StoreSettings:
    """`url` is `unix://`, `redis://` or `rediss://`; the three files are for TLS.

    `assume_durable` is the operator's word that a server which forbids CONFIG syncs every write.
    """

    url: str = field(repr=False)
    password: str | None = field(default=None, repr=False)
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    memory_budget_bytes: int = DEFAULT_MEMORY_BUDGET_BYTES
    assume_durable: bool = False
