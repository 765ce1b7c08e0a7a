"""Errors as `application/problem+json` (RFC 9457)."""

from collections.abc import Mapping
from http import HTTPStatus

import orjson
from starlette.responses import Response

from bb_mq.errors import Error

RETRY_AFTER_SECONDS = 1


class Problem(Error):
    """A request that ends with this HTTP status. `members` join the standard ones in the answer."""

    def __init__(
        self,
        status: int,
        detail: str,
        members: Mapping[str, object] | None = None,
        retry_after_seconds: int = RETRY_AFTER_SECONDS,
    ):
        super().__init__(detail)
        self.status = status
        self.members = members or {}
        self.retry_after_seconds = retry_after_seconds

    @classmethod
    def of_post(cls, status: int, reason: str, line: dict[str, str | int]) -> Problem:
        """For an item that got no receipt. In a problem, `status` is the HTTP status."""
        line["outcome"] = line.pop("status")
        return cls(status, reason, line)

    def in_list(self, index: int) -> Problem:
        """The problem with which a whole list is refused, because its item `index` has this one."""
        detail, members = f"item {index}: {self}; nothing was posted", {"index": index}
        return Problem(self.status, detail, {**self.members, **members}, self.retry_after_seconds)

    def response(self, headers: Mapping[str, str] | None = None) -> Response:
        fields = {
            **self.members,
            "type": "about:blank",
            "title": HTTPStatus(self.status).phrase,
            "status": self.status,
            "detail": str(self),
        }
        # A tile that is missing now is there after the next close: no cache may keep the error.
        headers = {**(headers or {}), "cache-control": "no-store"}
        if self.status == HTTPStatus.UNAUTHORIZED:
            headers["www-authenticate"] = "Bearer"
        if self.status in (HTTPStatus.SERVICE_UNAVAILABLE, HTTPStatus.TOO_MANY_REQUESTS):
            headers["retry-after"] = str(self.retry_after_seconds)
        return Response(orjson.dumps(fields), self.status, headers, "application/problem+json")
