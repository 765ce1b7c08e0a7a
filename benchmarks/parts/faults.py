"""Throughput with clashes, and with a peer dead, against clean runs on the same fleet."""

from bb_mq.errors import Invalid
from bb_mq.load.workload import Workload
from benchmarks.fleet import running_fleet
from benchmarks.trial import Trial

_SECONDS = 2


def measure(trial: Trial) -> None:
    with running_fleet(trial.scratch) as fleet:
        for _ in trial.many_rounds:
            trial.record("clean", fleet.measure_stream(trial.run(trial.seed(), _SECONDS)))

            run = trial.run(Workload(trial.seed(), clash_every=100), _SECONDS)
            figures = fleet.measure_stream(run)
            clashing = sum(map(run.workload.clashes, range(len(run.outcomes))))
            if figures["refused"] != clashing:
                raise Invalid(f"{clashing} items clashed, and {figures['refused']} were refused")
            trial.record("1% clashes", figures)

            with fleet.without(fleet.deployment.peers[-1]):
                figures = fleet.measure_stream(trial.run(trial.seed(), _SECONDS))
            trial.record("one peer dead", figures)
