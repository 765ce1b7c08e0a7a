"""The routes, in one table."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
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
    board, page = Files(copies), Page(copies.own, wording)
    served = {"content-security-policy": page.served_policy}
    download = {**served, "content-disposition": 'attachment; filename="check.html"'}
    routes = [
        Route("/v1/items", _read_only, methods=["POST"]),
        Route("/v1/lookup", Lookups(copies).lookup),
        Route("/v1/body", Downloads(copies).body),
        Route("/v1/schedule", Timetable(copies, schedule).next_close),
        Route("/healthz", Health(copies, count_signing).healthz),
        Route("/metrics", Metrics(metrics_files, copies, posting).metrics),
        Route("/", _fixed(page.served, "text/html", served)),
        Route("/check.html", _fixed(page.saved, "text/html", download)),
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


def _posts_first(posting: Posting, others: ASGIApp) -> ASGIApp:
    """Send posts straight to `posting`, since Starlette's routing would slow every ballot."""

    def app(scope: Scope, receive: Receive, send: Send) -> Awaitable[None]:
        is_post = scope["path"] == "/v1/items" and scope["method"] == "POST"
        return (posting if is_post else others)(scope, receive, send)

    return app


def _fixed(
    content: bytes, media_type: str, headers: Mapping[str, str] | None = None
) -> Callable[[Request], Awaitable[Response]]:
    async def endpoint(_: Request) -> Response:
        return Response(content, 200, {**CHANGING, **(headers or {})}, media_type)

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
