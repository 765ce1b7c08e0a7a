"""A board's files under `s3://bucket/prefix`, in S3 or a store like it. Nothing here is verified.

This is the only module that uses obstore, which comes with the extra `bb-mq[cloud]`.
"""

import os
import re
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from ipaddress import ip_address
from typing import IO, TYPE_CHECKING
from urllib.parse import urlsplit

from bb_mq.board import layout
from bb_mq.board.reading.sources import Missing, TimeLeft, no_deadline, read_limited
from bb_mq.errors import InputError, Unavailable
from bb_mq.limits import MAX_SOURCE_SILENCE_SECONDS, MIB, MIN_SOURCE_BYTES_PER_SECOND

if TYPE_CHECKING:
    from obstore import GetResult, PutMode
    from obstore.store import ClientConfig, S3Config, S3Store

PART_BYTES = 5 * MIB  # S3's smallest. A longer file goes up in parts.
_PARTS_AT_ONCE = 3
_PUT_SECONDS = 60  # for one file or part
# A store that takes longer than the allowed silence over this much is too slow.
_CHUNK_BYTES = int(MAX_SOURCE_SILENCE_SECONDS * MIN_SOURCE_BYTES_PER_SECOND)
_URL = re.compile(r"s3://([a-z0-9][a-z0-9._-]{2,62})((?:/(?!\.\.?(?:/|$))[\w.-]+)*)/?", re.A)
_ENDPOINT = re.compile(r"https?://([\w-]+(\.[\w-]+)*|\[[0-9a-fA-F:]+\])(:\d{1,5})?[\w./-]*", re.A)
_ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
_KEY_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")
_HINTS = {
    "InvalidAccessKeyId": ", so check AWS_ACCESS_KEY_ID",
    "SignatureDoesNotMatch": ", so check AWS_SECRET_ACCESS_KEY",
    "NoSuchBucket": ", so create the bucket or check its name",
}


class Overtaken(Unavailable):
    """A conditional write did nothing, since somebody else wrote that file first."""


def parse_url(url: str) -> tuple[str, str]:
    """The bucket and the prefix. The error does not repeat the URL, which may hold a secret."""
    if not (match := _URL.fullmatch(url)):
        raise InputError(
            "a bucket is named as s3://bucket or s3://bucket/prefix, with only letters, digits, "
            "'.', '-' and '_' in each name, and 3 to 63 of them in lower case for the bucket"
        )
    return match[1], match[2].lstrip("/")


class Bucket:
    """A `Source` that can also be written to. Making one checks the settings, and sends nothing."""

    def __init__(self, url: str, *, writable: bool = False, proxy: str | None = None) -> None:
        bucket, prefix = parse_url(url)
        self.name = url.rstrip("/")
        connect = partial(_connect, self.name, bucket, prefix, writable, proxy)
        self._reader = connect(timedelta(days=1))  # `_wait` limits each step of a download
        self._writer = connect(timedelta(seconds=_PUT_SECONDS))

    def read(self, path: str, limit_bytes: int) -> bytes:
        return read_limited(self.stream(path), limit_bytes)

    def stream(self, path: str, time_left: TimeLeft = no_deadline) -> Iterator[bytes]:
        yield from _chunks(self._get(path, time_left), time_left)

    def read_version(self, path: str, limit_bytes: int) -> tuple[bytes, str]:
        """The file, and the ETag that `put_if` needs to replace just this version of it."""
        result = self._get(path, no_deadline)
        if not (version := result.meta["e_tag"]):
            raise Unavailable("has no ETag, so it cannot be replaced safely")
        return read_limited(_chunks(result, no_deadline), limit_bytes), version

    def has(self, path: str) -> bool:
        try:
            _wait(partial(self._reader.head, path))
        except Missing:
            return False
        return True

    def top_names(self) -> set[str]:
        """The files and folders right under the prefix."""
        found = _wait(self._reader.list_with_delimiter)
        return {*found["common_prefixes"], *(file["path"] for file in found["objects"])} - {""}

    def put(self, path: str, content: bytes | IO[bytes]) -> None:
        """Readers see the whole file or none of it."""
        self._put(path, content, "overwrite")

    def put_if(self, path: str, content: bytes, version: str | None) -> None:
        """Raises `Overtaken` unless the file is still at that version, or with None, absent."""
        self._put(path, content, {"e_tag": version} if version else "create")

    def _put(self, path: str, content: bytes | IO[bytes], mode: PutMode) -> None:
        with _plain_errors("written"):
            self._writer.put(
                path,
                content,
                attributes=layout.http_headers(path),
                mode=mode,
                chunk_size=PART_BYTES,
                max_concurrency=_PARTS_AT_ONCE,
            )

    def _get(self, path: str, time_left: TimeLeft) -> GetResult:
        # S3 denies access to a missing file unless the reader may list the bucket. But a denial
        # of the files that are read first more likely means that the reader may read nothing.
        return _wait(partial(self._reader.get, path), time_left, denied_is_missing="/" in path)


def in_background[Value](call: Callable[[], Value]) -> Future[Value]:
    """obstore's calls cannot be interrupted. This thread holds up neither Ctrl-C nor the exit."""
    future: Future[Value] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def _wait[Value](
    call: Callable[[], Value], time_left: TimeLeft = no_deadline, denied_is_missing: bool = False
) -> Value:
    with _plain_errors("fetched", denied_is_missing):
        return in_background(call).result(min(time_left(), MAX_SOURCE_SILENCE_SECONDS))


def _chunks(result: GetResult, time_left: TimeLeft) -> Iterator[bytes]:
    stream = result.stream(_CHUNK_BYTES)
    while (chunk := _wait(partial(next, stream, None), time_left)) is not None:
        yield bytes(chunk)


@contextmanager
def _plain_errors(verb: str, denied_is_missing: bool = False) -> Iterator[None]:
    """obstore's own text is many lines long, and quotes answers that can hold a session token."""
    from obstore import exceptions

    try:
        yield
    except exceptions.AlreadyExistsError, exceptions.PreconditionError:
        raise Overtaken("was written by somebody else meanwhile") from None
    except TimeoutError:
        raise Unavailable(f"cannot be {verb}: the store is silent or too slow") from None
    except (exceptions.BaseError, OSError, ValueError) as error:
        text = str(error)
        code = match[1] if (match := re.search(r"<Code>(\w{1,60})</Code>", text, re.A)) else ""
        absent = isinstance(error, FileNotFoundError | exceptions.NotFoundError)
        if verb == "fetched" and absent and code != "NoSuchBucket":
            raise Missing("is missing") from None
        if denied_is_missing and code == "AccessDenied":
            raise Missing("is missing (AccessDenied)") from None
        raise Unavailable(f"cannot be {verb}: {_cause(text, code)}") from None


def _cause(text: str, code: str) -> str:
    if code:
        return f"the store answered {code}{_HINTS.get(code, '')}"
    if match := re.search(r"status(?: code)?: (\d{3})", text, re.A):
        return f"the store answered HTTP {match[1]}"
    if "redirect" in text:
        return "the store answered with a redirect, so AWS_REGION may be wrong"
    if match := re.search(r"InvalidCertificate\(\s*(\w{1,60})", text, re.A):
        return f"the store's certificate is not trusted ({match[1]})"
    if "TimedOut" in text or "timed out" in text:
        return "the store is silent or too slow"
    if "dns error" in text:
        return "the store's host name is not known"
    if "ConnectionRefused" in text:
        return "the store refuses connections"
    return "the connection to the store broke, or its answer is not S3's"


def _connect(
    url: str, bucket: str, prefix: str, writable: bool, proxy: str | None, timeout: timedelta
) -> S3Store:
    try:
        from obstore.exceptions import BaseError
        from obstore.store import S3Store
    except ImportError:
        raise InputError(
            f"{url} needs obstore: install bb-mq with the extra `cloud`, as in "
            "`pip install '.[cloud]'`"
        ) from None
    config, endpoint = _credentials(url, writable), _endpoint()
    route: ClientConfig = {"proxy_url": proxy} if proxy else {}
    try:
        return S3Store(
            bucket,
            prefix=prefix or None,
            config=config,
            client_options={
                "allow_http": endpoint.startswith("http://"),
                "read_timeout": timedelta(seconds=_PUT_SECONDS),
                "timeout": timeout,
                "user_agent": "bb-mq",
                **route,
            },
            retry_config={"max_retries": 2, "retry_timeout": timedelta(seconds=10)},
        )
    except (BaseError, ValueError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"an AWS_* variable is wrong for {url}: {reason}") from None


def _credentials(url: str, writable: bool) -> S3Config:
    """Given no keys, obstore would ask a cloud's metadata address for some, and wait for that."""
    if not writable and os.environ.get("AWS_SKIP_SIGNATURE", "").lower() in ("true", "1"):
        # obstore still wants keys, though it sends none.
        return {"skip_signature": True, "access_key_id": "none", "secret_access_key": "none"}
    if unset := [name for name in _KEY_VARIABLES if not os.environ.get(name)]:
        public = "" if writable else ", or AWS_SKIP_SIGNATURE=true if the bucket is public"
        raise InputError(f"{url} needs credentials: set {' and '.join(unset)}{public}")
    for name in (*_KEY_VARIABLES, "AWS_SESSION_TOKEN"):
        if not re.fullmatch(r"[!-~]*", os.environ.get(name, "")):
            raise InputError(f"{name} holds a space, a line end or a character outside ASCII")
    return {"skip_signature": False}


def _endpoint() -> str:
    """The store's address, which obstore reads for itself. Empty if it is Amazon's."""
    for name in ("AWS_REGION", "AWS_DEFAULT_REGION"):
        if not re.fullmatch(r"[\w-]+", os.environ.get(name, "unset"), re.A):
            raise InputError(f"{name} must be a region's name, such as eu-west-1")
    found = {name: os.environ[name] for name in _ENDPOINT_VARIABLES if name in os.environ}
    for name, endpoint in found.items():
        if not _is_endpoint(endpoint):
            raise InputError(f"{name} must be http(s)://host[:port]")
    return next(iter(found.values()), "")


def _is_endpoint(text: str) -> bool:
    """obstore panics at its first request if it cannot parse the address."""
    try:
        parts = urlsplit(text)
        host = parts.hostname or ""
        if ":" in host or host.rpartition(".")[2][:1].isdigit():
            ip_address(host)
        return bool(_ENDPOINT.fullmatch(text)) and parts.port != 0
    except ValueError:
        return False
