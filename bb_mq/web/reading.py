"""The routes that anybody may read: the board's files, proofs for keys, and single bodies."""

import asyncio
import gzip
import re
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from math import inf
from pathlib import Path
from urllib.parse import parse_qs

import orjson
from starlette.requests import Request
from starlette.responses import FileResponse, Response, StreamingResponse

from bb_mq.board.layout import CHECKPOINT, is_public_path
from bb_mq.board.proving.finding import parse_sha256
from bb_mq.board.proving.proof import TooMany, prove
from bb_mq.board.reading.files import is_body_file, times_period
from bb_mq.board.reading.pinned import read_pinned
from bb_mq.board.reading.sources import FolderSource
from bb_mq.board.reading.successors import successor_files
from bb_mq.board.reading.times import newest_times
from bb_mq.errors import Error, InputError
from bb_mq.formats.item import key_fault, normalise_key
from bb_mq.web.bodies import StoredBody
from bb_mq.web.copies import Copies, Copy
from bb_mq.web.limits import (
    MAX_LOOKUP_ITEMS,
    MAX_WAITING_BODY_FILES,
    MAX_WAITING_DOWNLOADS,
    MAX_WAITING_LOOKUPS,
)
from bb_mq.web.problems import Problem

# Allow any origin: a saved page runs from a file and has none, and all of this is public.
PUBLIC = {"access-control-allow-origin": "*", "x-content-type-options": "nosniff"}
CHANGING = {**PUBLIC, "cache-control": "no-cache"}
_IMMUTABLE = {**PUBLIC, "cache-control": "public, max-age=31536000, immutable"}
_TEXT = "text/plain; charset=utf-8"
_BYTES = "application/octet-stream"
_TRUST_SECONDS = 60  # in a body file that has passed its check, and shows no sign of a change
_TRUSTED_FILES = 4096
_WEIGHT = re.compile(r"q=([01](?:\.[0-9]*)?)")


class _Line:
    """Slow work waits here for threads of its own, so that a crowd cannot hold up posting."""

    def __init__(self, what: str, threads: int) -> None:
        self._what, self._waiting = what, 0
        self._threads = ThreadPoolExecutor(threads, what)

    async def run[Value](self, limit: int, work: Callable[[str], Value], argument: str) -> Value:
        if self._waiting >= limit:
            raise Problem(503, f"busy: the limit is {limit} {self._what} waiting")
        self._waiting += 1
        try:
            return await asyncio.wrap_future(self._threads.submit(work, argument))
        finally:
            self._waiting -= 1


class Files:
    """The board's folder, as C2SP tlog-tiles serves one. Routes that block run in worker threads.

    Caches may keep a file for a year, so each is checked before it is served.
    """

    def __init__(self, copies: Copies) -> None:
        self._copies = copies
        self._body_checks = _Line("body files", 2)
        self._trusted_until: dict[tuple[int, ...], float] = {}

    def checkpoint(self, _: Request) -> Response:
        newest = _published(self._copies)[0]
        return Response(newest.board.checkpoint.note, headers=CHANGING, media_type=_TEXT)

    def time(self, _: Request) -> Response:
        copies = _published(self._copies)
        found = (newest_times(c.board) for c in copies if c.board.size == copies[0].board.size)
        times = max(filter(None, found), key=lambda each: each.newest_at, default=None)
        if times is None:
            raise Problem(404, "too few peers have signed a time for the newest checkpoint")
        return Response(times.note, headers=CHANGING, media_type=_TEXT)

    async def bodies(self, request: Request) -> Response:
        file = await self._body_checks.run(MAX_WAITING_BODY_FILES, self._find, _name_in(request))
        return FileResponse(file, headers=_IMMUTABLE, media_type=_BYTES)

    async def pinned(self, request: Request) -> Response:
        name = _name_in(request)
        file = await self._body_checks.run(MAX_WAITING_BODY_FILES, self._find_pinned, name)
        return FileResponse(file, headers=_IMMUTABLE, media_type=_BYTES)

    def successor(self, request: Request) -> Response:
        """Served from the verified chain in memory, so no file needs a check."""
        name, board = _name_in(request), _published(self._copies)[0].board
        if not (found := successor_files(board.manifest.of_period(board.period + 1)).get(name)):
            raise Problem(404, f"the board has no file {name}")
        return Response(found.encode(), headers=_IMMUTABLE, media_type="application/json")

    def immutable(self, request: Request) -> Response:
        file = self._find(name := _name_in(request))
        if name.startswith(("checkpoints/", "times/")):
            return FileResponse(file, headers=_IMMUTABLE, media_type=_TEXT)
        if not name.startswith("tile/entries/"):
            return FileResponse(file, headers=_IMMUTABLE, media_type=_BYTES)
        content, headers = file.read_bytes(), {**_IMMUTABLE, "vary": "accept-encoding"}
        if _wants_gzip(",".join(request.headers.getlist("accept-encoding"))):
            content, headers["content-encoding"] = gzip.compress(content, 1, mtime=0), "gzip"
        return Response(content, headers=headers, media_type=_BYTES)

    def _find(self, name: str) -> Path:
        problem = Problem(404, f"the board has no file {name}")
        for copy in _published(self._copies):
            try:
                if self._has_sound(copy, name):
                    return copy.folder / name
            except (Error, OSError) as error:
                self._copies.note_fault(copy.folder, error, name)
                problem = Problem(503, f"this host has no sound copy of {name}; ask another host")
        raise problem

    def _find_pinned(self, name: str) -> Path:
        """A roll is served before the first period too, so that voters can check it."""
        if not (holders := self._copies.pinned(name)):
            raise Problem(404, f"the board has no file {name}")
        for folder, pin in holders.items():
            try:
                self._check_unless_trusted(folder / name, read_pinned(pin, FolderSource(folder)))
                return folder / name
            except (Error, OSError) as error:
                self._copies.note_fault(folder, error, name)
        raise Problem(503, f"this host has no sound copy of {name}; ask another host")

    def _has_sound(self, copy: Copy, name: str) -> bool:
        if times_period(name):
            return copy.has_times(name)
        if (steps := copy.check(name)) is None:
            return False
        if is_body_file(name):
            self._check_unless_trusted(copy.folder / name, steps)
        return True

    def _check_unless_trusted(self, file: Path, steps: Iterator[object]) -> None:
        found = file.stat()
        state = found.st_dev, found.st_ino, found.st_size, found.st_ctime_ns
        if time.monotonic() >= self._trusted_until.get(state, -inf):
            deque(steps, 0)
            if len(self._trusted_until) >= _TRUSTED_FILES:
                self._trusted_until.clear()
            self._trusted_until[state] = time.monotonic() + _TRUST_SECONDS


class Lookups:
    def __init__(self, copies: Copies) -> None:
        self._copies = copies
        self._line = _Line("lookups", 1)

    async def lookup(self, request: Request) -> Response:
        key = _key_in(request, "/v1/lookup?key=A-17")
        proof = await self._line.run(MAX_WAITING_LOOKUPS, self._prove, key)
        return Response(proof, headers=CHANGING, media_type="application/json")

    def _prove(self, key: str) -> bytes:
        copies = self._copies.newest_first()
        if not copies:
            raise Problem(503, "no period has been published yet")
        for copy in copies:
            try:
                proof = prove(copy.board, key, MAX_LOOKUP_ITEMS)
                answer = proof.verify(copy.board.manifest)
                # Still a proof that `verify` takes, with its meaning spelled out for scripts.
                report = answer.report() | copy.dates().report()
                return orjson.dumps(report | orjson.loads(proof.encode()))
            except TooMany as error:
                detail = f"{error} for this route; `bb-mq lookup` has no limit"
                raise Problem(422, detail) from None
            except (Error, OSError) as error:
                self._copies.note_fault(copy.folder, error)
        raise Problem(503, "this host cannot prove that key from its copy; ask another host")


class Downloads:
    """Single bodies. A poster chose their bytes, so no browser may show or run one."""

    def __init__(self, copies: Copies) -> None:
        self._copies = copies
        self._line = _Line("downloads", 2)

    async def body(self, request: Request) -> Response:
        example = "/v1/body?key=A-17&sha256=HEX"
        key = _key_in(request, example)
        try:
            digest = parse_sha256(_parameter(request, "sha256", example))
        except InputError as error:
            raise Problem(422, str(error)) from None
        body = await self._line.run(MAX_WAITING_DOWNLOADS, partial(self._find, digest), key)
        headers = {
            **_IMMUTABLE,
            "content-length": str(body.length),
            # The hash names the file, since a key could hold quotes, a path or an extension.
            "content-disposition": f'attachment; filename="{digest.hex()}.bin"',
            "content-security-policy": "default-src 'none'; sandbox",
        }
        return StreamingResponse(body.chunks(), headers=headers, media_type=_BYTES)

    def _find(self, digest: bytes, key: str) -> StoredBody:
        problem = Problem(404, "no item with that key and that sha256 has been published")
        for copy in _published(self._copies):
            path = CHECKPOINT
            try:
                if (place := copy.find(key, digest)) is None:
                    break  # the copies that follow are no newer
                path = place.path
                return StoredBody.checked(copy.folder, place, digest)
            except (Error, OSError) as error:
                self._copies.note_fault(copy.folder, error, path)
                problem = Problem(503, "this host has no sound copy of that body; ask another host")
        raise problem


def _wants_gzip(accept_encoding: str) -> bool:
    """As RFC 9110, section 12.5.3, has it. A weight that cannot be read counts as zero."""
    weights: dict[str, float] = {}
    for choice in "".join(accept_encoding.lower().split()).split(","):
        coding, _, parameter = choice.partition(";")
        weight = _WEIGHT.fullmatch(parameter or "q=1")
        weights["gzip" if coding == "x-gzip" else coding] = float(weight[1]) if weight else 0
    others = weights.get("*", 0)
    packed, plain = weights.get("gzip", others), weights.get("identity", others)
    return packed > 0 and packed >= plain


def _name_in(request: Request) -> str:
    name: str = request.scope["path"].removeprefix("/")
    if not is_public_path(name):
        raise Problem(404, "no board has a file of that name")
    return name


def _published(copies: Copies) -> list[Copy]:
    if found := copies.newest_first():
        return found
    raise Problem(404, "no period has been published yet")


def _key_in(request: Request, example: str) -> str:
    key = normalise_key(_parameter(request, "key", example))
    if fault := key_fault(key):
        raise Problem(422, fault)
    return key


def _parameter(request: Request, name: str, example: str) -> str:
    """Bad encoding is an error, or we would answer for a different key."""
    try:
        query: str = request.scope["query_string"].decode()
        values = parse_qs(query, keep_blank_values=True, errors="strict").get(name, [])
    except UnicodeDecodeError:
        raise Problem(422, "the key, or another parameter, is not percent-encoded UTF-8") from None
    if len(values) != 1:
        raise Problem(422, f"expected exactly one {name}, as in {example}")
    return values[0]
