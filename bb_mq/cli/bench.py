"""`bb-mq bench`: aim the benchmark's load at a running fleet."""

import math
import secrets
import sys
from pathlib import Path

import click
import orjson
import uvloop

from bb_mq.cli.options import folder_option, timeout_option
from bb_mq.client import AsyncClient, Client
from bb_mq.client.session import DEFAULT_BATCH_ITEMS, DEFAULT_TIMEOUT_SECONDS
from bb_mq.deployment import Deployment
from bb_mq.errors import InputError, Refused, Unknown
from bb_mq.formats.item import normalise_kind
from bb_mq.limits import MAX_BATCH_ITEMS, MAX_BODY_BYTES
from bb_mq.load import drivers
from bb_mq.load.run import WARM_UP, Run
from bb_mq.load.workload import MIN_BODY_BYTES, Workload


class _Amount(click.FloatRange):
    """A range that also refuses "nan", which compares false with both ends."""

    def convert(
        self, value: float, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        amount: float = super().convert(value, param, ctx)
        if math.isnan(amount):
            self.fail("expected a number", param, ctx)
        return amount


@click.command(context_settings={"show_default": True})
@folder_option
@click.option(
    "--seconds", type=_Amount(0.1, 3600), default=10, metavar="S", help="How long to post."
)
@click.option(
    "--concurrency",
    type=click.IntRange(1, drivers.MAX_IN_FLIGHT_ITEMS),
    metavar="N",
    help="Keep N single posts in flight, and measure their latency.",
)
@click.option(
    "--rate",
    type=_Amount(0.1, 1_000_000),
    metavar="R",
    help="Offer R single posts a second, and measure latency from when each fell due.",
)
@click.option(
    "--body-bytes",
    type=click.IntRange(MIN_BODY_BYTES, MAX_BODY_BYTES),
    default=1024,
    metavar="N",
    help="The size of each body.",
)
@click.option(
    "--batch-items",
    type=click.IntRange(1, MAX_BATCH_ITEMS),
    default=DEFAULT_BATCH_ITEMS,
    metavar="N",
    help="The largest batch.",
)
@click.option(
    "--clashes",
    type=_Amount(0, 50),
    default=0,
    metavar="PERCENT",
    help="The share of items that take an earlier item's key.",
)
@click.option("--kind", default="vote", metavar="K", help="The kind of the items.")
@timeout_option(DEFAULT_TIMEOUT_SECONDS, "How long to wait for each receipt.")
@click.option("--json", "as_json", is_flag=True, help="Print the figures as one JSON object.")
@click.option("--yes", is_flag=True, help="Write to a board that is not throw-away without asking.")
def bench(
    folder: Path,
    seconds: float,
    concurrency: int | None,
    rate: float | None,
    body_bytes: int,
    batch_items: int,
    clashes: float,
    kind: str,
    timeout: float,
    as_json: bool,
    yes: bool,
) -> None:
    """Post generated items to a running test fleet, and report how fast they were receipted.

    The items stay on the board for good, under keys that start with "bench-". Without
    --concurrency or --rate they are streamed as fast as the fleet takes them.

    \b
    Example:
      bb-mq bench --dir trial --rate 2000 --seconds 30
    """
    if concurrency and rate:
        raise InputError("give --concurrency or --rate, not both")
    if concurrency and concurrency * body_bytes > drivers.MAX_IN_FLIGHT_BYTES:
        raise InputError(
            f"--concurrency times --body-bytes is over the limit of "
            f"{drivers.MAX_IN_FLIGHT_BYTES} bytes in flight"
        )
    deployment = Deployment.open(folder)
    rules, kind = deployment.manifest.rules, normalise_kind(kind)
    clash_every = round(min(100 / clashes, sys.maxsize)) if clashes else 0
    workload = Workload(
        secrets.randbits(128), body_bytes=body_bytes, kind=kind, clash_every=clash_every
    )
    if fault := rules.fault(workload.item(WARM_UP).key, kind):
        raise InputError(f"this board does not take the generated items: {fault}")
    if clashes and not rules.clash(kind, kind):
        raise InputError(f"--clashes needs a kind that clashes with itself, and {kind} does not")
    if not (deployment.throwaway or yes):
        _ask(deployment.manifest.origin)

    run = Run(workload, seconds=seconds)

    async def post_singly() -> None:
        async with AsyncClient.open(folder, timeout=timeout, batch_items=batch_items) as client:
            if rate:
                await drivers.open_loop(run, client.post, rate)
            else:
                await drivers.closed_loop(run, [client.post] * (concurrency or 1))

    click.echo(f"Posting for {seconds:g} s ...", err=True)
    if concurrency or rate:
        uvloop.run(post_singly())
    else:
        with Client.open(folder, timeout=timeout, batch_items=batch_items) as client:
            drivers.stream(run, client)

    figures = run.figures()
    click.echo(orjson.dumps(figures) if as_json else _in_words(figures))
    if run.first_failure:
        failure = Unknown if figures["unknown"] else Refused
        raise failure(f"some posts got no receipt; the first: {run.first_failure.reason}")


def _ask(origin: str) -> None:
    warning = f"{origin} is not a throw-away board, and generated items can never be removed"
    if not sys.stdin.isatty():
        raise InputError(f"{warning}; if it is a test board, pass --yes")
    click.confirm(f"{warning}. Post them?", abort=True, err=True)


def _in_words(figures: dict[str, float]) -> str:
    lines = [
        "{items_per_second:,.0f} receipted items a second",
        "{receipted:,} receipted, {refused:,} refused, {unknown:,} unknown in {seconds:.1f} s",
    ]
    names = {"p50_ms": "p50", "p99_ms": "p99", "p999_ms": "p99.9"}
    if known := [f"{name} {figures[key]:,.1f} ms" for key, name in names.items() if key in figures]:
        lines.append("latency: " + ", ".join(known))
    if figures["unsent"]:
        lines.append("the rate was not sustained: about {unsent:,} posts could not be sent in time")
    lines.append("the load generator used {generator_cores:.2f} cores")
    return "\n".join(lines).format_map(figures)
