"""A board on a web server: one request for a file, and what its answer means.

Only the host's word that it has no such file is `Missing`. Any other way of not getting the file
proves nothing about the board, and is `Unavailable`.
"""

import re
import ssl
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.client import HTTPException, IncompleteRead
from urllib.parse import quote, urljoin, urlsplit

from urllib3 import BaseHTTPResponse, Retry, exceptions

from bb_mq.board.reading.connections import Connections, Pace
from bb_mq.board.reading.sources import CHUNK_BYTES, Broken, Busy, Missing, TimeLeft, Withheld
from bb_mq.errors import InputError, Unavailable
from bb_mq.limits import KIB, MAX_REDIRECTS

_LONGEST_RETRY_AFTER_SECONDS = 3600
_BUSY = {403, 408, 429, 500, 502, 503, 504}  # Some rate limiters answer 403.
_HINTS = {
    401: ": the host wants a login",
    403: ": the host denies access, or limits the rate of requests",
    407: ": the proxy wants a login",
    429: ": the host limits the rate of requests",
    511: ": the network wants a login",
}
_HOST = re.compile(r"[\w.-]+|[0-9a-f:.]+(%\w+)?", re.ASCII)
_WEB_PAGE = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype|html|head|body|script|meta)", re.IGNORECASE)
_ERROR_PAGE_BYTES = 4 * KIB
_REMEMBERED_DOUBTS = 64
_GZIP = 16 + zlib.MAX_WBITS


class WebHost:
    """`doubts` has, for recent paths, why the answer may not have been the host's whole file."""

    def __init__(
        self, url: str, timeout_seconds: float, proxy: str | None, follow_redirects: bool
    ) -> None:
        if not _is_web_address(url) or (parts := urlsplit(url)).query or "#" in url:
            raise InputError(
                f"{url!r} is not a board's URL: expected http(s)://host[:port][/folder]"
            )
        try:
            self._connections = Connections(proxy)
        except ValueError:
            raise InputError("the proxy's address is malformed") from None
        folder = quote(parts.path, safe="/%:@!$&'()*+,;=", errors="surrogateescape")
        self._base = f"{parts.scheme}://{parts.netloc}{folder}"
        self._timeout_seconds, self._follow_redirects = timeout_seconds, follow_redirects
        self.doubts: dict[str, str] = {}

    def fetch(self, path: str, time_left: TimeLeft) -> Iterator[bytes]:
        url, pace = f"{self._base}/{path}", Pace(self._timeout_seconds, time_left)
        self.doubts.pop(path, None)
        for _ in range(MAX_REDIRECTS + 1):
            with _plain_errors(), _closing(self._connections.get(url, pace)) as response:
                if response.status == HTTPStatus.OK:
                    yield from self._file(path, response, pace)
                    return
                page = _error_page(response, pace)
                if not (target := response.get_redirect_location()):
                    raise self._refusal(path, response, page)
                url = self._redirected(url, target, response.status)
        raise Unavailable(f"cannot be fetched: more than {MAX_REDIRECTS} redirects")

    def _file(self, path: str, response: BaseHTTPResponse, pace: Pace) -> Iterator[bytes]:
        # A label alone is no reason to refuse a file, since some hosts label every file as HTML.
        is_page = "html" in response.headers.get("Content-Type", "").lower()
        has_end = response.chunked or response.length_remaining is not None or _encoding(response)
        for number, chunk in enumerate(_body(response, pace)):
            if number == 0 and (is_page or _WEB_PAGE.match(chunk)):
                self._doubt(path, "the host sent a web page instead, such as one for logging in")
            yield chunk
        if not has_end and path not in self.doubts:
            self._doubt(path, "the host gave no length, so the connection may have been cut")

    def _doubt(self, path: str, reason: str) -> None:
        self.doubts[path] = reason
        for oldest in list(self.doubts)[:-_REMEMBERED_DOUBTS]:
            self.doubts.pop(oldest, None)

    def _refusal(self, path: str, response: BaseHTTPResponse, page: bytes) -> Missing | Unavailable:
        status = response.status
        if status in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE):
            return Missing(f"is missing (HTTP {status})")
        if status == HTTPStatus.FORBIDDEN and b"<Code>AccessDenied</Code>" in page:
            # So S3 answers for a missing file, unless anybody may list the bucket. But a denial
            # of the files that are read first may as well mean that the bucket is private.
            if "/" in path:
                return Missing("is missing (HTTP 403 AccessDenied)")
            return Withheld("cannot be fetched: HTTP 403 AccessDenied: missing, or not public")
        reason = f"cannot be fetched: HTTP {status}{_HINTS.get(status, '')}"
        if status not in _BUSY:
            return Unavailable(reason)
        with suppress(exceptions.InvalidHeader, ValueError, OverflowError):
            if seconds := Retry().get_retry_after(response):
                seconds = min(seconds, _LONGEST_RETRY_AFTER_SECONDS)
                return Busy(f"{reason}, and it asks for a wait of {seconds:.0f} s", seconds)
        return Busy(reason)

    def _redirected(self, url: str, target: str, status: int) -> str:
        reason = f"cannot be fetched: HTTP {status}, a redirect to {target[:200]!a}"
        if not self._follow_redirects:
            raise Unavailable(f"{reason}, which is followed only on request (--follow-redirects)")
        if not _is_web_address(new := urljoin(url, target)):
            raise Unavailable(f"{reason}, which is no plain http(s) address")
        if urlsplit(url).scheme == "https" and urlsplit(new).scheme != "https":
            raise Unavailable(f"{reason}, which would leave HTTPS")
        return new


def _is_web_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        host = (parts.hostname or "").encode("idna").decode()
        is_plain = "@" not in parts.netloc and parts.port != 0
    except ValueError:
        return False
    return parts.scheme in ("http", "https") and is_plain and bool(_HOST.fullmatch(host))


def _encoding(response: BaseHTTPResponse) -> str:
    return response.headers.get("Content-Encoding", "").strip().lower().removeprefix("identity")


def _body(response: BaseHTTPResponse, pace: Pace) -> Iterator[bytes]:
    if (encoding := _encoding(response)) not in ("", "gzip", "x-gzip"):
        raise Unavailable(f"cannot be fetched: it is encoded as {encoding[:40]!a}, not as gzip")
    chunks = iter(lambda: response.read1(CHUNK_BYTES, decode_content=False), b"")
    for chunk in _gunzip(chunks) if encoding else chunks:
        pace.file_bytes += len(chunk)
        yield chunk


def _gunzip(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """A chunk at a time, so that the reader's own limit stops a bomb.

    urllib3's decoder would not say that a stream is cut short.
    """
    decoder = zlib.decompressobj(_GZIP)
    for data in chunks:
        while data:
            if decoder.eof:  # gzip may have several members
                decoder = zlib.decompressobj(_GZIP)
            if chunk := decoder.decompress(data, CHUNK_BYTES):
                yield chunk
            data = decoder.unused_data if decoder.eof else decoder.unconsumed_tail
    if not decoder.eof:
        raise Broken("cannot be fetched: the connection broke within the gzip stream")


def _error_page(response: BaseHTTPResponse, pace: Pace) -> bytes:
    """Its start. Reading a short one to its end also keeps the connection."""
    page = b""
    with suppress(Unavailable), _plain_errors():
        for chunk in _body(response, pace):
            if len(page := page + chunk) > _ERROR_PAGE_BYTES:
                break
    return page


@contextmanager
def _closing(response: BaseHTTPResponse) -> Iterator[BaseHTTPResponse]:
    """A connection whose answer was read to its end is back in the pool already."""
    try:
        yield response
    finally:
        response.close()
        response.release_conn()


@contextmanager
def _plain_errors() -> Iterator[None]:
    """urllib3's own text names its objects, and can quote what the host sent."""
    try:
        yield
    except zlib.error:
        raise Unavailable("cannot be fetched: its gzip encoding is damaged") from None
    except (exceptions.HTTPError, HTTPException, OSError, ValueError) as error:
        cause: BaseException = error
        while isinstance(cause, exceptions.HTTPError) and (inner := _wrapped_by(cause)):
            cause = inner
        verb = "fetched through the proxy" if type(error) is exceptions.ProxyError else "fetched"
        is_cut = isinstance(cause, ConnectionError | IncompleteRead | ssl.SSLEOFError)
        if is_cut and not isinstance(cause, ConnectionRefusedError):
            raise Broken(f"cannot be {verb}: the connection broke") from None
        if isinstance(cause, OSError):
            text = ascii(cause.strerror or str(cause))[1:-1][:200]
            raise Unavailable(f"cannot be {verb}: {text}") from None
        raise Unavailable(f"cannot be {verb}: the answer is not sound HTTP") from None


def _wrapped_by(error: BaseException) -> BaseException | None:
    return next((each for each in error.args if isinstance(each, BaseException)), error.__cause__)
