"""Run many damages, with kills and partitions between them, and count how they ended."""

import random
import shutil
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import islice
from multiprocessing import get_context
from pathlib import Path

import click

from tests.soak.damage import all_damage, can_mount
from tests.soak.rig import running_rig
from tests.soak.trial import UPSETS, Trial, upset
from tests.support import ROOT

_DAMAGES_PER_FLEET = 12  # so that its board stays small
_FAILED = "FAILED"
_LOGS = ROOT / "build" / "soak"


def run_fleet(seed, numbered):
    """After a failure the rest get a new fleet."""
    counts, numbered = Counter(), list(numbered)
    while numbered:
        with (
            tempfile.TemporaryDirectory() as folder,
            suppress(_Abandoned),
            running_rig(Path(folder)) as rig,
        ):
            try:
                while numbered:
                    number, damage = numbered.pop(0)
                    rng, began = random.Random(f"{seed} {number}"), time.monotonic()
                    trial = Trial(rig, damage, rng)
                    outcome = trial.run()
                    counts[damage.sort, outcome] += 1
                    click.echo(f"{number}: {damage}: {outcome} ({time.monotonic() - began:.0f} s)")
                    if rng.random() < 0.25:
                        upset(rig, kind := rng.choice(UPSETS), rng)
                        counts["in between", kind] += 1
                counts["receipts", "found on every board"] += rig.check_all()
            except Exception:
                counts[damage.sort, _FAILED] += 1
                logs = shutil.copytree(rig.deployment.logs, _LOGS / str(number), dirs_exist_ok=True)
                (logs / "status").write_text(rig.run("status").stdout)
                click.echo(f"{number}: {trial}: {_FAILED}, see {logs}\n{traceback.format_exc()}")
                raise _Abandoned from None
    return counts


class _Abandoned(Exception):
    pass


@click.command()
@click.option("--faults", type=click.IntRange(1), default=300, help="How many damages.")
@click.option("--seed", type=int, default=0, help="Fixes their order, but not their timing.")
@click.option("--start", type=click.IntRange(0), default=0, help="The number of the first.")
@click.option("--only", default="", metavar="TEXT", help="Only those whose names contain this.")
@click.option("--jobs", type=click.IntRange(1), default=2, help="How many fleets at once.")
def main(faults, seed, start, only, jobs):
    """Damage real peers' files under load. The exit status is 1 if a trial failed."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as folder:
        if not (may_fill := can_mount(Path(folder))):
            click.echo("No disk is filled, since it takes root to mount one.")
    numbered = islice(enumerate(all_damage(seed, may_fill)), start, start + 1000 * faults)
    chosen = list(islice((each for each in numbered if only in str(each[1])), faults))
    size = min(_DAMAGES_PER_FLEET, -(-faults // jobs))
    groups = [chosen[at : at + size] for at in range(0, len(chosen), size)]
    with ProcessPoolExecutor(jobs, get_context("fork")) as pool:
        counts = sum(pool.map(partial(run_fleet, seed), groups), Counter())
    for (sort, outcome), count in sorted(counts.items()):
        click.echo(f"{count:8}  {sort}: {outcome}")
    failed = sum(count for (_, outcome), count in counts.items() if outcome == _FAILED)
    click.echo(f"{len(chosen)} damages, {failed} failed.")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
