"""`settings.toml`: how one folder runs its peers. `deploy/settings.toml` explains each setting."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from bb_mq.board.reading.bucket import parse_url
from bb_mq.deployment.addresses import LOOPBACK, Endpoint
from bb_mq.deployment.pools import (
    DEFAULT_SECONDS,
    PoolAddress,
    read_validator_seconds,
    read_validators,
)
from bb_mq.deployment.presentation import Presentation
from bb_mq.deployment.tables import Table
from bb_mq.errors import InputError
from bb_mq.formats.directory import Address
from bb_mq.formats.files import read_text
from bb_mq.formats.manifest import Manifest
from bb_mq.limits import MAX_ENDING_ORDERS, MIB
from bb_mq.protocol.period.schedule import Schedule
from bb_mq.store.settings import DEFAULT_MEMORY_BUDGET_BYTES, StoreSettings

VERSION = 1
_TLS_FILES = ("store_ca_file", "store_cert_file", "store_key_file")
_EXTERNAL_ONLY = ("store_password", *_TLS_FILES, "store_assume_durable")
_BUDGETS = ("store_memory_budget_mib", "store_disk_budget_mib")
_VALIDATORS = ("validators", "validator_seconds")
_PEER = ("listen", "publish_to", *_VALIDATORS, *_BUDGETS, "store_url", *_EXTERNAL_ONLY)
_PRESENTATION = ("title", "contact", "languages", "messages")
_WEB = ("listen", "url", "poster_key", "open_posting", "author_posts_per_minute", *_PRESENTATION)
_WEB_URL = re.compile(r"https?://[A-Za-z0-9\[][A-Za-z0-9._~:/\[\]%-]*")


@dataclass(frozen=True)
class WebSettings:
    """Without a `poster_key`, the web worker is read-only."""

    host: str = LOOPBACK
    port: int = 8080
    url: str = f"http://{LOOPBACK}:8080"
    poster_key: Path | None = None
    open_posting: bool = False
    author_posts_per_minute: int = 20
    presentation: Presentation = field(default_factory=Presentation)


@dataclass(frozen=True)
class PeerSettings:
    """A `store` with an empty URL stands for the embedded server."""

    listen: Address | None
    store: StoreSettings
    publish_to: str | None = None
    validators: int | tuple[PoolAddress, ...] = 1
    validator_seconds: int = DEFAULT_SECONDS


@dataclass(frozen=True)
class Settings:
    """The defaults are those of a folder that runs nothing, such as a poster's."""

    schedule: Schedule | None = None
    throwaway: bool = False
    web: WebSettings = field(default_factory=WebSettings)
    peers: dict[str, PeerSettings] = field(default_factory=dict)
    operators_to_end: int = 1
    close_when_full: bool = False

    @classmethod
    def load(cls, path: Path, manifest: Manifest) -> Settings:
        names = ("period", "close_when_full", "operators_to_end", "throwaway", "web", "peers")
        top = Table.from_toml(read_text(path), path, VERSION, names)
        return cls(
            _schedule(top),
            top.get("throwaway", bool) or False,
            _web(top.table("web", _WEB), path.parent, manifest),
            _peers(top.table("peers", [peer.name for peer in manifest.peers]), path.parent),
            _operators_to_end(top),
            top.get("close_when_full", bool) or False,
        )


def _schedule(top: Table) -> Schedule | None:
    text = top.get("period", str) or "manual"
    try:
        return Schedule.parse(text)
    except InputError as error:
        raise top.mistake("period", f"is wrong: {error}") from None


def _operators_to_end(top: Table) -> int:
    count = top.get("operators_to_end", int)
    if count is not None and not 1 <= count <= MAX_ENDING_ORDERS:
        raise top.mistake("operators_to_end", f"must be from 1 to {MAX_ENDING_ORDERS}")
    return count or 1


def _web(web: Table, folder: Path, manifest: Manifest) -> WebSettings:
    listen = Endpoint(WebSettings.host, WebSettings.port)
    if "listen" in web.names:
        listen = Endpoint.read(web, "listen")
    url = web.get("url", str) or f"http://{listen.from_inside()}"
    if not _WEB_URL.fullmatch(url):
        raise web.mistake("url", "must be a plain http:// or https:// address")
    key = web.get("poster_key", str)
    is_open = web.get("open_posting", bool) or False
    if is_open and not key:
        raise web.mistake("open_posting", "needs a poster_key")
    if is_open and not manifest.rules.rolls:
        raise web.mistake("open_posting", "needs a board in which some kind has a roll of authors")
    rate = web.get("author_posts_per_minute", int)
    if rate is not None and rate < 1:
        raise web.mistake("author_posts_per_minute", "must be at least 1")
    rate = rate or WebSettings.author_posts_per_minute
    key_file, presentation = folder / key if key else None, Presentation.read(web, folder)
    return WebSettings(*listen, url.rstrip("/"), key_file, is_open, rate, presentation)


def _peers(tables: Table, folder: Path) -> dict[str, PeerSettings]:
    peers: dict[str, PeerSettings] = {}
    for name in tables.names:
        peer = tables.table(name, _PEER)
        store = _store(peer, folder)
        for other, settings in peers.items():
            if store.url and store.url == settings.store.url:
                raise peer.mistake("store_url", f"is also {other}'s: each peer needs its own store")
        peers[name] = PeerSettings(
            _listen(peer),
            store,
            _publish_to(peer),
            read_validators(peer),
            read_validator_seconds(peer),
        )
    return peers


def _listen(peer: Table) -> Address | None:
    if "listen" not in peer.names:
        return None
    listen = Endpoint.read(peer, "listen")
    if listen.port == 65535:
        raise peer.mistake("listen", "must leave room for the next port, which broadcasts use")
    return listen.with_next_port()


def _publish_to(peer: Table) -> str | None:
    if not (url := peer.get("publish_to", str)):
        return None
    try:
        parse_url(url)
    except InputError as error:
        raise peer.mistake("publish_to", f"is wrong: {error}") from None
    return url.rstrip("/")


def _budget_bytes(peer: Table, name: str) -> int | None:
    budget_mib = peer.get(name, int)
    if budget_mib is not None and budget_mib < 1:
        raise peer.mistake(name, "must be at least 1")
    return budget_mib * MIB if budget_mib else None


def _store(peer: Table, folder: Path) -> StoreSettings:
    memory_bytes, disk_bytes = (_budget_bytes(peer, name) for name in _BUDGETS)
    url = peer.get("store_url", str) or ""
    if url and not _is_store_url(url):
        # Never put the URL in an error: it may hold a password.
        raise peer.mistake(
            "store_url", "must be redis://HOST:PORT/DB, the same with rediss://, or unix:///PATH"
        )
    for name in peer.names:
        if name in _EXTERNAL_ONLY and not url:
            raise peer.mistake(name, "needs a store_url")
        if name in _TLS_FILES and not url.startswith("rediss://"):
            raise peer.mistake(name, "needs a store_url that starts with rediss://")
    ca, cert, key = (peer.get(name, str) for name in _TLS_FILES)
    if key and not cert:
        raise peer.mistake("store_key_file", "needs a store_cert_file")
    return StoreSettings(
        url,
        peer.get("store_password", str),
        folder / ca if ca else None,
        folder / cert if cert else None,
        folder / key if key else None,
        memory_bytes or DEFAULT_MEMORY_BUDGET_BYTES,
        peer.get("store_assume_durable", bool) or False,
        disk_bytes,
    )


def _is_store_url(url: str) -> bool:
    """A query is refused, since the client would let it override timeouts and TLS checks."""
    try:
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        return False
    if parts.query or parts.fragment:
        return False
    if url.startswith("unix://"):
        return not parts.hostname and len(parts.path) > 1
    return bool(
        url.startswith(("redis://", "rediss://"))
        and parts.hostname
        and port != 0
        and re.fullmatch(r"/?[0-9]{0,4}", parts.path)
    )
