"""The routes that anybody may read: the board's files, and proofs for keys."""

import asyncio
import gzip
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import parse_qs

import orjson
from starlette.requests import Request
from starlette.responses import FileResponse, Response

from bb_mq.board.layout import is_public_path
from bb_mq.board.proving.proof import TooMany, prove
from bb_mq.errors import Error
from bb_mq.formats.item import key_fault, normalise_key
from bb_mq.web.copies import Copies, Copy
from bb_mq.web.limits import MAX_LOOKUP_ITEMS, MAX_WAITING_LOOKUPS
from bb_mq.web.problems import Problem

# Allow any origin: a saved page runs from a file and has none, and all of this is public.
PUBLIC = {"access-control-allow-origin": "*", "x-content-type-options": "nosniff"}
CHANGING = {**PUBLIC, "cache-control": "no-cache"}
_IMMUTABLE = {**PUBLIC, "cache-control": "public, max-age=31536000, immutable"}
_TEXT = "text/plain; charset=utf-8"
_BYTES = "application/octet-stream"


class Files:
    """The board's folder, as C2SP tlog-tiles serves one. These routes run in worker threads."""

    def __init__(self, copies: Copies) -> None:
        self._copies = copies

    def checkpoint(self, _: Request) -> Response:
        newest = _published(self._copies)[0]
        return Response(newest.board.checkpoint.note, headers=CHANGING, media_type=_TEXT)

    def immutable(self, request: Request) -> Response:
        name = request.scope["path"].removeprefix("/")
        if not is_public_path(name):
            raise Problem(404, "no board has a file of that name")
        file = self._find(name)
        if name.startswith("checkpoints/"):
            return FileResponse(file, headers=_IMMUTABLE, media_type=_TEXT)
        if not name.startswith("tile/entries/"):
            return FileResponse(file, headers=_IMMUTABLE, media_type=_BYTES)
        content, headers = file.read_bytes(), {**_IMMUTABLE, "vary": "accept-encoding"}
        if "gzip" in request.headers.get("accept-encoding", ""):
            content, headers["content-encoding"] = gzip.compress(content, 1, mtime=0), "gzip"
        return Response(content, headers=headers, media_type=_BYTES)

    def _find(self, name: str) -> Path:
        for copy in _published(self._copies):
            if (file := copy.folder / name).is_file():
                return file
        raise Problem(404, f"the board has no file {name}")


class Lookups:
    """Builds proofs on one thread, so that a crowd of voters cannot hold up posting."""

    def __init__(self, copies: Copies) -> None:
        self._copies = copies
        self._thread = ThreadPoolExecutor(1, "lookup")
        self._waiting = 0

    async def lookup(self, request: Request) -> Response:
        key = _key_of(request.scope["query_string"])
        if self._waiting >= MAX_WAITING_LOOKUPS:
            raise Problem(503, f"busy: the limit of {MAX_WAITING_LOOKUPS} lookups are waiting")
        self._waiting += 1
        try:
            proof = await asyncio.wrap_future(self._thread.submit(self._prove, key))
        finally:
            self._waiting -= 1
        return Response(proof, headers=CHANGING, media_type="application/json")

    def _prove(self, key: str) -> bytes:
        copies = self._copies.newest_first()
        if not copies:
            raise Problem(503, "no period has been published yet")
        for copy in copies:
            try:
                proof = prove(copy.board, key, MAX_LOOKUP_ITEMS)
                answer = proof.verify(self._copies.manifest)
                # Still a proof that `verify` takes, with its meaning spelled out for scripts.
                return orjson.dumps(answer.report() | orjson.loads(proof.encode()))
            except TooMany as error:
                raise Problem(422, f"{error} for this route; `bb-mq lookup` has none") from None
            except (Error, OSError) as error:
                self._copies.note_fault(copy.folder, error)
        raise Problem(503, "this host cannot prove that key from its copy; ask another host")


def _published(copies: Copies) -> list[Copy]:
    if found := copies.newest_first():
        return found
    raise Problem(404, "no period has been published yet")


def _key_of(query: bytes) -> str:
    """The key in a query. Bad encoding is an error, or we would answer for a different key."""
    try:
        keys = parse_qs(query.decode(), keep_blank_values=True, errors="strict").get("key", [])
    except UnicodeDecodeError:
        raise Problem(422, "the key is not percent-encoded UTF-8") from None
    if len(keys) != 1:
        raise Problem(422, "expected exactly one key, as in /v1/lookup?key=A-17")
    key = normalise_key(keys[0])
    if fault := key_fault(key):
        raise Problem(422, fault)
    return key
