"""The routes, in one table."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from pathlib import Path

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from bb_mq.protocol.period.schedule import Schedule
from bb_mq.web.copies import Copies
from bb_mq.web.monitoring import CountSigning, Health, Metrics
from bb_mq.web.page import Page, read_static
from bb_mq.web.posting import CROSS_SITE, Posting
from bb_mq.web.problems import Problem
from bb_mq.web.reading import CHANGING, PUBLIC, Downloads, Files, Lookups
from bb_mq.web.timetable import Timetable
from bb_mq.web.wording import Wording


def make_app(
    copies: Copies,
    metrics_files: Sequence[Path] = (),
    posting: Posting | None = None,
    count_signing: CountSigning | None = None,
    schedule: Schedule | None = None,
    wording: Wording | None = None,
) -> ASGIApp:
    """Without `posting` the application is read-only."""
    board, pages = Files(copies), _Pages(copies, wording)
    routes = [
        Route("/v1/items", _read_only, methods=["POST"]),
        Route("/v1/lookup", Lookups(copies).lookup),
        Route("/v1/body", Downloads(copies).body),
        Route("/v1/schedule", Timetable(copies, schedule).next_close),
        Route("/healthz", Health(copies, count_signing).healthz),
        Route("/metrics", Metrics(metrics_files, copies, posting).metrics),
        Route("/", pages.served),
        Route("/check.html", pages.saved),
        Route("/openapi.json", _fixed(read_static("openapi.json").encode(), "application/json")),
        Route("/manifest.json", _fixed(copies.own.chain[0].encode(), "application/json")),
        Route("/checkpoint", board.checkpoint),
        Route("/checkpoints/{name:path}", board.immutable),
        Route("/time", board.time),
        Route("/times/{name}", board.immutable),
        Route("/tile/{name:path}", board.immutable),
        Route("/bodies/{name:path}", board.bodies),
        Route("/admission/{name}", board.pinned),
        Route("/successors/{name}", board.successor),
    ]
    if posting and posting.is_open:
        routes.append(Route("/v1/items", _allow_other_sites, methods=["OPTIONS"]))
    handlers = dict.fromkeys([Problem, HTTPException, Exception], _as_problem)
    app = Starlette(routes=routes, exception_handlers=handlers)
    app.router.redirect_slashes = False
    return _posts_first(posting, app) if posting else app


class _Pages:
    """The page pins the latest manifest, so that all hosts' copies agree after a handover."""

    def __init__(self, copies: Copies, wording: Wording | None) -> None:
        self._copies, self._wording = copies, wording
        self._built = copies.manifest, Page(copies.manifest, wording)
        self._headers = {**CHANGING, "content-security-policy": self._built[1].served_policy}

    def served(self, _: Request) -> Response:
        return Response(self._page().served, 200, self._headers, "text/html")

    def saved(self, _: Request) -> Response:
        headers = {**self._headers, "content-disposition": 'attachment; filename="check.html"'}
        return Response(self._page().saved, 200, headers, "text/html")

    def _page(self) -> Page:
        with suppress(Problem):  # The page itself tells a voter that the board cannot be read.
            self._copies.newest_first()
        pinned, page = self._built
        if (latest := self._copies.manifest) is not pinned:
            self._built = latest, (page := Page(latest, self._wording))
        return page


def _posts_first(posting: Posting, others: ASGIApp) -> ASGIApp:
    """Send posts straight to `posting`, since Starlette's routing would slow every ballot."""

    def app(scope: Scope, receive: Receive, send: Send) -> Awaitable[None]:
        is_post = scope["path"] == "/v1/items" and scope["method"] == "POST"
        return (posting if is_post else others)(scope, receive, send)

    return app


def _fixed(content: bytes, media_type: str) -> Callable[[Request], Awaitable[Response]]:
    async def endpoint(_: Request) -> Response:
        return Response(content, 200, CHANGING, media_type)

    return endpoint


async def _allow_other_sites(_: Request) -> Response:
    """The answer to a browser's preflight. It allows no token, which belongs in no page."""
    allowed = {"access-control-allow-headers": "content-type", "access-control-max-age": "86400"}
    return Response(None, 204, CROSS_SITE | allowed)


async def _read_only(_: Request) -> Response:
    raise Problem(403, "this host is read-only: it has no poster key")


async def _as_problem(_: Request, error: Exception) -> Response:
    if isinstance(error, Problem):
        return error.response(PUBLIC)
    if isinstance(error, HTTPException):
        problem = Problem(error.status_code, "/openapi.json lists the routes and their methods")
        return problem.response({**PUBLIC, **(error.headers or {})})
    return Problem(500, "the web worker failed; its log has the cause").response(PUBLIC)
