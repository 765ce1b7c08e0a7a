"""Try a seeded sample of mutants, and print the survivors and the score."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import SimpleQueue
from tempfile import TemporaryDirectory, mkdtemp

import click

from tests.mutation.mutants import shuffled
from tests.mutation.trials import Project, Results, TrialError
from tests.support import ROOT

_SECONDS = 60
# The tests of the simulator itself are left out. They can fail for any change of the source.
PROTOCOL = Project(
    ROOT,
    parts=["bb_mq", "deploy", "docs", "tests", "pyproject.toml"],
    target="bb_mq/protocol",
    tests=[
        "tests/protocol",
        "tests/simulator/test_seeds.py::test_every_promise_holds",
        "-k not million",
    ],
)


@click.command()
@click.option("--mutants", "count", type=click.IntRange(1), default=150, help="How many to try.")
@click.option("--seed", type=int, default=0, help="Which sample to draw.")
@click.option("--only", default="", metavar="TEXT", help="Only mutants with this in their names.")
@click.option("--jobs", type=click.IntRange(1), default=os.cpu_count(), help="How many at once.")
@click.option(
    "--seconds",
    type=click.IntRange(1),
    default=_SECONDS,
    help="How long each mutant meets scripted tests, and how long seeds.",
)
def main(count, seed, only, jobs, seconds):
    """Plant faults in a copy of the protocol. A run that is stopped resumes where it was."""
    try:
        mutate(PROTOCOL, ROOT / "build" / "mutation", count, seed, only, jobs, seconds)
    except TrialError as error:
        raise click.ClickException(str(error)) from None


def mutate(project, saved, count, seed=0, only="", jobs=1, seconds=_SECONDS):
    saved.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory() as scratch:
        project = project.copy_to(Path(mkdtemp(dir=scratch)))  # so that work on it can go on
        survey = project.survey(saved)
        results = Results(saved / "results.jsonl", project, seconds)
        mutants = [each for each in project.mutants() if only in each.name]
        covered = [each for each in mutants if survey.tests_for(each)]
        sample = shuffled(covered, seed)[:count]
        copies = SimpleQueue()
        for _ in range(jobs):
            copies.put(project.copy_to(Path(mkdtemp(dir=scratch))))

        def try_out(mutant):
            if not results.is_known(mutant, tests := survey.tests_for(mutant, seconds)):
                copy = copies.get()
                try:
                    results.add(mutant, copy.killer_of(mutant, tests))
                finally:
                    copies.put(copy)
            return mutant

        caught = 0
        with ThreadPoolExecutor(jobs) as pool:
            for mutant in pool.map(try_out, sample):
                if results.killer_of(mutant):
                    caught += 1
                else:
                    click.echo(f"survived, at line {mutant.line} of {mutant.name}")
    for path, line in sorted({(each.path, each.line) for each in set(mutants) - set(covered)}):
        click.echo(f"no test runs line {line} of {path}")
    click.echo(
        f"{caught} of {len(sample)} mutants were caught. They were drawn from the {len(covered)} "
        f"on lines that the tests run; {len(mutants) - len(covered)} more are on other lines."
    )


if __name__ == "__main__":
    main()
