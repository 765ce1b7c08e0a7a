"""Where a peer's store is. This module imports no Redis client."""

from dataclasses import dataclass, field
from pathlib import Path

DEFAULT_MEMORY_BUDGET_BYTES = 2 << 30


@dataclass(frozen=True)
class StoreSettings:
    """`url` is `unix://`, `redis://` or `rediss://`; the three files are for TLS.

    With `assume_durable`, the operator vouches that the server syncs every write. That is for
    servers that forbid CONFIG, where we cannot check.
    """

    url: str = field(repr=False)
    password: str | None = field(default=None, repr=False)
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    memory_budget_bytes: int = DEFAULT_MEMORY_BUDGET_BYTES
    assume_durable: bool = False
    disk_budget_bytes: int | None = None  # for open bodies, if less than the disk has room for
