"""Run many seeds and count what they reached, or replay one with its trace."""

import gc
import os
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import click

from tests.simulator.scenario import run_seed
from tests.simulator.variants import REAL, VARIANTS

_SHOWN_FAILURES = 10


@click.command()
@click.option("--seeds", type=click.IntRange(1), default=500, help="How many seeds to run.")
@click.option("--start", type=int, default=0, help="The first seed.")
@click.option("--jobs", type=click.IntRange(1), default=os.cpu_count(), help="How many processes.")
@click.option("--replay", type=int, metavar="SEED", help="Run this seed alone, with its trace.")
@click.option("--variant", type=click.Choice(list(VARIANTS)), help="Run a weakened protocol.")
def main(seeds, start, jobs, replay, variant):
    """Run the protocol under seeded faults. The exit status is 1 if a promise was broken."""
    run = partial(run_seed, variant=VARIANTS.get(variant, REAL))
    if replay is not None:
        result = run(replay, trace=click.echo)
        click.echo(result.detail or "Every promise held.")
        sys.exit(bool(result.claim))

    gc.freeze()  # or each collection walks all that was imported
    began, reached, broken = time.monotonic(), Counter(), Counter()
    with ProcessPoolExecutor(jobs, get_context("fork")) as pool:
        for result in pool.map(run, range(start, start + seeds), chunksize=20):
            reached.update((+result.reached).keys())
            if result.claim:
                broken[result.claim] += 1
                if broken[result.claim] <= _SHOWN_FAILURES:
                    click.echo(f"seed {result.seed}: {result.detail}", err=True)
    click.echo("Seeds that reached:")
    for name, count in sorted(reached.items()):
        click.echo(f"{count:8}  {name}")
    click.echo(f"{seeds} seeds in {time.monotonic() - began:.0f} s, {broken.total()} failed.")
    for claim, count in sorted(broken.items()):
        click.echo(f"{count:8}  broke {claim}")
    if broken:
        click.echo("See one with --replay SEED.")
    sys.exit(bool(broken))


if __name__ == "__main__":
    main()
