"""`python -m benchmarks`: run the parts, saving the results after each, and then report."""

import gc
import resource
import shutil
import signal
import sys
import tempfile
import time
import traceback
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import click

from bb_mq.errors import Error
from benchmarks import machine
from benchmarks.etcd.cluster import etcd_version
from benchmarks.parts import PARTS
from benchmarks.report import plots, tables
from benchmarks.results import DEFAULT_FOLDER, FILE_NAME, Results, Section
from benchmarks.trial import Trial

_OPEN_FILES = 16_384  # 200 posters hold a connection to each peer
_BUSY_CORES = 0.3


@click.command(epilog="Parts: " + ", ".join(PARTS))
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)), metavar="[PART]...")
@click.option("--quick", is_flag=True, help="Tiny runs, which only show that the harness works.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, resolve_path=True, path_type=Path),
    metavar="DIR",
    help="For the results and, meanwhile, the stores. [default: build/bench, or bench-quick]",
)
def main(parts: tuple[str, ...], quick: bool, out: Path | None) -> None:
    """Measure bb-mq against its targets, beside etcd. With no PART, run them all.

    \b
    Example:
      python -m benchmarks throughput
    """
    out = out or (DEFAULT_FOLDER.with_name("bench-quick") if quick else DEFAULT_FOLDER)
    parts = parts or tuple(PARTS)
    try:
        out.mkdir(parents=True, exist_ok=True)
        results = Results.load(out)
        results.begin(machine.describe(out), parts)
    except (Error, OSError) as error:
        raise click.UsageError(str(error)) from None
    _prepare_process()
    if not etcd_version():
        _say("etcd is not installed (Debian: etcd-server), so the comparisons are skipped.")
    for part in parts:
        results.parts[part] = _run_part(part, quick, out)
        results.save(out)

    click.echo(tables.summary(results, parts))
    (out / "report.md").write_text(tables.summary(results, results.parts) + "\n")
    plots.draw_all(results, out)
    _say(f"\n{FILE_NAME}, report.md and the plots are in {out}")
    sys.exit(any(results.parts[part].error for part in parts))


def _run_part(part: str, quick: bool, out: Path) -> Section:
    gc.collect()
    busy = machine.busy_cores()
    _say(part + (f" (other programs are using {busy:.1f} cores)" if busy > _BUSY_CORES else ""))
    taken = datetime.now(UTC).isoformat(timespec="seconds")
    started = time.monotonic()
    with tempfile.TemporaryDirectory(dir=out, prefix="scratch-") as scratch:
        trial = Trial(Path(scratch), quick)
        section = Section(trial.cases, quick, taken, machine.revision(), busy)
        try:
            PARTS[part](trial)
        except Exception as error:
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
