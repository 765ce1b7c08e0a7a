"""`python -m benchmarks`: run the parts, saving the results after each, and then report."""

import gc
import resource
import shutil
import signal
import sys
import tempfile
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

import click

from bb_mq.errors import Error
from benchmarks import machine, release
from benchmarks.etcd.cluster import etcd_version
from benchmarks.parts import PARTS
from benchmarks.report import plots, tables
from benchmarks.results import DEFAULT_FOLDER, FILE_NAME, Results, Section
from benchmarks.trial import Trial
from benchmarks.versions import PRESENT, Version, released

_OPEN_FILES = 16_384  # 200 posters hold a connection to each peer
_BUSY_CORES = 0.3
_LONGEST_PART_SHARE = 1 / 3  # of --minutes, so that one part that hangs does not cost all the rest
_SHORTEST_PART_SECONDS = 10


class _OutOfTime(KeyboardInterrupt):
    """Unwinds a part as Ctrl-C does."""


@click.command(epilog="Parts: " + ", ".join(PARTS))
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)), metavar="[PART]...")
@click.option("--quick", is_flag=True, help="Tiny runs, which only show that the harness works.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, resolve_path=True, path_type=Path),
    metavar="DIR",
    help="For the results and, meanwhile, the stores. [default: build/bench, or bench-quick]",
)
@click.option(
    "--minutes",
    type=click.IntRange(1, 1440),
    metavar="N",
    help="Stop measuring after N minutes, and give no part more than a third of them.",
)
@click.option("--no-release", is_flag=True, help="Do not run the release beside the present code.")
def main(
    parts: tuple[str, ...], quick: bool, out: Path | None, minutes: int | None, no_release: bool
) -> None:
    """Measure bb-mq against its targets, beside etcd and the release. With no PART, run them all.

    \b
    Example:
      python -m benchmarks throughput
    """
    out = out or (DEFAULT_FOLDER.with_name("bench-quick") if quick else DEFAULT_FOLDER)
    parts, started = parts or tuple(PARTS), time.monotonic()
    try:
        out.mkdir(parents=True, exist_ok=True)
        results = Results.load(out)
        results.begin(machine.describe(out), parts)
    except (Error, OSError) as error:
        raise click.UsageError(str(error)) from None
    _prepare_process()
    if not etcd_version():
        _say("etcd is not installed (Debian: etcd-server), so the comparisons are skipped.")
    versions = (PRESENT,) if no_release else _with_release()
    for part in parts:
        limit_seconds = 0.0
        if minutes:
            left_seconds = started + 60 * minutes - time.monotonic()
            limit_seconds = min(left_seconds, 60 * minutes * _LONGEST_PART_SHARE)
            if limit_seconds < _SHORTEST_PART_SECONDS:
                _say(f"No time is left for {part}.")
                results.parts.pop(part, None)
                results.save(out)
                continue
        results.parts[part] = _run_part(part, quick, versions, out, limit_seconds)
        results.save(out)

    click.echo(tables.summary(results, parts))
    (out / "report.md").write_text(tables.summary(results, results.parts) + "\n")
    plots.draw_latency(results, out)
    _say(f"\n{FILE_NAME}, report.md and any plot are in {out}")
    sys.exit(not all(results.cases(part) for part in parts))


def _with_release() -> tuple[Version, ...]:
    if not release.is_in_history():
        _say(f"The history lacks the release, {release.COMMIT}, so those comparisons are skipped.")
        return (PRESENT,)
    return PRESENT, released(release.install(DEFAULT_FOLDER.with_name(f"release-{release.COMMIT}")))


def _run_part(
    part: str, quick: bool, versions: tuple[Version, ...], out: Path, limit_seconds: float
) -> Section:
    """A limit of 0 is none."""
    gc.collect()
    busy = machine.busy_cores()
    _say(part + (f" (other programs are using {busy:.1f} cores)" if busy > _BUSY_CORES else ""))
    taken = datetime.now(UTC).isoformat(timespec="seconds")
    started = time.monotonic()
    with tempfile.TemporaryDirectory(dir=out, prefix="scratch-") as scratch:
        trial = Trial(Path(scratch), quick, versions)
        section = Section(trial.cases, quick, taken, machine.revision(), busy)
        try:
            with _time_limit(limit_seconds):
                PARTS[part](trial)
        except (Exception, _OutOfTime) as error:
            traceback.print_exc()
            section.error = str(error) or repr(error)
            logs = out / f"logs-{part}"
            logs.mkdir(exist_ok=True)
            for log in trial.scratch.glob("*.log"):
                shutil.copy(log, logs)
            _say(f"  {part} failed; its logs are in {logs}")
    section.seconds = time.monotonic() - started
    _say(f"  took {section.seconds:.0f} s")
    return section


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    def interrupt(*_: object) -> None:
        raise _OutOfTime(f"it was stopped after {seconds:.0f} s, for lack of time")

    if not seconds:
        yield
        return
    previous = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def _prepare_process() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError):
        wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))

    endings = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

    def interrupt(*_: object) -> None:
        # Only the first signal counts, so that an impatient second cannot cut the clean-up short.
        for ending in endings:
            signal.signal(ending, lambda *_: None)
        raise KeyboardInterrupt

    for ending in endings:
        signal.signal(ending, interrupt)


def _say(message: str) -> None:
    click.echo(message, err=True)


if __name__ == "__main__":
    main(prog_name="python -m benchmarks")
