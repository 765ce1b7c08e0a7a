"""The web worker: `python -m bb_mq_workers.web DIR`."""

import contextlib
import gc
import logging
import signal
import sys
from functools import partial
from pathlib import Path

import uvloop

from bb_mq.deployment import Deployment
from bb_mq.errors import InputError
from bb_mq.formats.keys import Keys
from bb_mq.supervision.logs import start_logging
from bb_mq.web.app import make_app
from bb_mq.web.copies import Copies
from bb_mq.web.posting import Posting
from bb_mq.web.relay import Relay
from bb_mq.web.rolls import LocalRolls
from bb_mq.web.server import listen, make_server
from bb_mq.web.wording import Wording

log = logging.getLogger("bb_mq.web")

_POST_TIMEOUT_SECONDS = 20
_OBJECTS_BETWEEN_COLLECTIONS = 50_000  # the default would walk the waiting requests over and over


async def serve(deployment: Deployment) -> None:
    manifest, settings = deployment.manifest, deployment.web
    wording = Wording.load(settings.presentation)
    suspects = {peer.board: peer.suspects for peer in deployment.peers}
    copies = Copies(manifest, list(suspects), suspects)
    metrics_files = [peer.run / "metrics.prom" for peer in deployment.peers]
    metrics_files += [peer.upload_metrics for peer in deployment.peers if peer.publish_to]
    async with contextlib.AsyncExitStack() as stack:
        listener = stack.enter_context(listen(settings.host, settings.port))
        posting = count_signing = None
        if key := settings.poster_key:
            from bb_mq.client import AsyncClient  # a read-only worker never loads ZeroMQ

            client = await stack.enter_async_context(
                AsyncClient.open(deployment.folder, key=key, timeout=_POST_TIMEOUT_SECONDS)
            )
            relay = None
            if settings.open_posting:
                rolls = LocalRolls(manifest, deployment.peers)
                rate = settings.author_posts_per_minute
                relay = Relay(lambda: client.manifest, rolls.of, copies, rate)
            posting = Posting(client, manifest.rules, deployment.token_kinds, relay)
            count_signing = partial(_count_signing, deployment, Keys.load(key))
        app = make_app(copies, metrics_files, posting, count_signing, deployment.schedule, wording)
        server = make_server(app)
        # uvicorn raises the signal again once it has drained; that must not kill the process.
        for stop in (signal.SIGTERM, signal.SIGINT):
            signal.signal(stop, server.handle_exit)
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        log.info("serving", extra={"url": settings.url, "read_only": posting is None})
        await server.serve([listener])
    log.info("stopped")


def _count_signing(deployment: Deployment, keys: Keys) -> tuple[int, int]:
    from bb_mq.supervision.health import Health
    from bb_mq.transport.switchboard import Switchboard

    peers = deployment.current()
    health = partial(Health, peers.manifest)
    with Switchboard(*peers, keys) as switchboard:
        statuses = switchboard.survey(suffices=lambda some: health(some).spare >= 0)
    return len(health(statuses).able), peers.manifest.threshold


def main() -> int:
    start_logging("web")
    try:
        if len(sys.argv) != 2:
            raise InputError("usage: python -m bb_mq_workers.web DIR")
        uvloop.run(serve(Deployment.open(Path(sys.argv[1]))))
    except InputError as error:
        log.error("%s", error)
        return error.exit_status
    return 0


if __name__ == "__main__":
    sys.exit(main())
