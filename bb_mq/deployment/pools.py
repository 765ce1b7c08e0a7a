"""Where a peer's validators run, and the folder of a pool that has a host of its own.

validator.key, validator.toml   the pool's key; where it listens, and for which peer
supervisord.conf, *.log         its own supervisord's
"""

import os
import re
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

from bb_mq.deployment.addresses import Endpoint
from bb_mq.deployment.render import render
from bb_mq.deployment.tables import Table
from bb_mq.errors import InputError
from bb_mq.formats.files import read_text
from bb_mq.formats.keys import Keys

VERSION = 1
MAX_WORKERS = 256  # of one pool
DEFAULT_SECONDS = 10
_MAX_SECONDS = 3600
_KEY, _SETTINGS = "validator.key", "validator.toml"


class PoolAddress(NamedTuple):
    endpoint: str
    key: bytes


class PoolSettings(NamedTuple):
    endpoint: str
    keys: Keys
    peer_key: bytes
    workers: int

    @classmethod
    def load(cls, folder: Path) -> PoolSettings:
        path = folder / _SETTINGS
        top = Table.from_toml(read_text(path), path, VERSION, ("listen", "peer_key", "workers"))
        return cls(
            f"tcp://{Endpoint.read(top, 'listen')}",
            Keys.load(folder / _KEY),
            _link_key(top, "peer_key"),
            _bounded(top, "workers", MAX_WORKERS) or min(os.cpu_count() or 1, MAX_WORKERS),
        )


def create_pool(folder: Path, address: Endpoint, peer_key: bytes, workers: int | None) -> bytes:
    """Returns the pool's public key. `address` is where the peer will reach it."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is there already, and is not an empty folder")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    (keys := Keys.generate()).save(folder / _KEY)
    settings = render(
        _SETTINGS,
        listen=address.to_listen_on(),
        peer_key=peer_key.hex(),
        workers=f"workers = {workers}" if workers else "# workers = 8",
    )
    (folder / _SETTINGS).write_text(settings)
    python = shlex.quote(sys.executable).replace("%", "%%")
    (folder / "supervisord.conf").write_text(render("supervisord-pool.conf", python=python))
    return keys.link_key


def read_validators(peer: Table) -> int | tuple[PoolAddress, ...]:
    """A count of local workers, or the pools on other hosts."""
    if "validators" not in peer.names or peer.holds("validators", int):
        return _bounded(peer, "validators", MAX_WORKERS) or 1
    if not (tables := peer.tables("validators", ("address", "key"))):
        example = '[{ address = "192.0.2.7:7200", key = "..." }]'
        raise peer.mistake("validators", f"must be a number of workers, or pools as in {example}")
    pools = tuple(
        PoolAddress(f"tcp://{Endpoint.read(each, 'address')}", _link_key(each, "key"))
        for each in tables
    )
    if len({pool.endpoint for pool in pools}) < len(pools):
        raise peer.mistake("validators", "names an address twice")
    return pools


def read_validator_seconds(peer: Table) -> int:
    return _bounded(peer, "validator_seconds", _MAX_SECONDS) or DEFAULT_SECONDS


def _bounded(table: Table, name: str, most: int) -> int | None:
    number = table.get(name, int)
    if number is not None and not 1 <= number <= most:
        raise table.mistake(name, f"must be from 1 to {most}")
    return number


def _link_key(table: Table, name: str) -> bytes:
    if not re.fullmatch(r"[0-9a-fA-F]{64}", text := table.need(name, str)):
        raise table.mistake(name, "must be a public key of 64 hex digits")
    return bytes.fromhex(text)
