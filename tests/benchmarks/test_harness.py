"""The harness as a whole: a real part, Ctrl-C, a failing part, the verdicts and the docs."""

import json
import re
import shutil
import signal
import subprocess
import sys
import threading

import pytest
from click.testing import CliRunner

from tests.support import ROOT, wait_until

pytest.importorskip("grpc", reason="the bench extra is not installed")
pytest.importorskip("matplotlib", reason="the bench extra is not installed")
pytest.importorskip("psutil", reason="the bench extra is not installed")
import psutil

import benchmarks.__main__ as harness
from bb_mq.errors import Invalid
from bb_mq.load.drivers import closed_loop
from bb_mq.load.run import Run
from bb_mq.load.workload import Workload
from benchmarks.etcd.cluster import running_cluster
from benchmarks.fleet import running_fleet
from benchmarks.machine import WITH_SHA
from benchmarks.parts import PARTS
from benchmarks.parts.singles import ETCD, LONE, SEPARATE, SHARED
from benchmarks.report.__main__ import main as report
from benchmarks.report.targets import TARGETS
from benchmarks.results import Results, Section
from benchmarks.versions import released as released_version

needs_etcd = pytest.mark.skipif(not shutil.which("etcd"), reason="etcd is not installed")


def start(out, *parts):
    command = [sys.executable, "-m", "benchmarks", "--quick", "--no-release", "--out", out, *parts]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, cwd=ROOT, stdout=pipe, stderr=pipe, text=True)


def processes_in(folder):
    found = (process.info for process in psutil.process_iter(["cmdline", "cwd"]))
    return [info for info in found if str(folder / "scratch-") in str(info)]


def section(cases, **more):
    return Section(cases, False, "2027-01-01", "abc", 0, **more)


def test_the_first_command_prints_the_rate_and_cleans_up(tmp_path):
    with start(tmp_path, "throughput") as child:
        printed, messages = child.communicate()
    assert child.returncode == 0, messages
    results = Results.load(tmp_path)
    rate = results.median("throughput", "bb-mq", "items_per_second")
    assert rate > 0 and f"{rate:,.0f}" in printed
    assert bool(results.cases("throughput", "etcd")) == bool(shutil.which("etcd"))
    assert {p.name for p in tmp_path.iterdir()} == {"results.json", "report.md"}
    assert not processes_in(tmp_path)


def test_ctrl_c_leaves_no_process_and_no_store(tmp_path):
    with start(tmp_path, "million") as child:
        try:
            wait_until(lambda: "bb_mq_workers" in str(processes_in(tmp_path)))
        finally:
            child.send_signal(signal.SIGINT)
        messages = child.communicate()[1]
    assert child.returncode != 0 and "Traceback" not in messages
    assert not list(tmp_path.iterdir())
    assert not processes_in(tmp_path)


@needs_etcd
def test_etcd_creates_a_key_only_if_it_is_absent(tmp_path):
    with running_cluster(tmp_path) as etcd:
        run = Run(Workload(1, clash_every=10), items=99)
        figures = etcd.measure_posts(run, lambda run, post: closed_loop(run, [post]))
    assert (figures["receipted"], figures["refused"], figures["unknown"]) == (89, 10, 0)


def test_a_failing_part_loses_nothing_else_and_a_missing_etcd_is_told(tmp_path, monkeypatch):
    def fail(trial):
        trial.record("bb-mq", {"items_per_second": 123_456})
        raise Invalid("an item is missing")

    def succeed(trial):
        with running_cluster(trial.scratch) as etcd:
            assert etcd is None
        trial.record("clean", {"items_per_second": 1})

    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(harness, "_prepare_process", lambda: None)
    monkeypatch.setitem(PARTS, "throughput", fail)
    monkeypatch.setitem(PARTS, "faults", succeed)
    Results(parts={"sweeps": section({"standard": [{"items_per_second": 2}]})}).save(tmp_path)
    done = CliRunner().invoke(
        harness.main, ["throughput", "faults", "--no-release", "--out", str(tmp_path)]
    )
    assert done.exit_code == 1
    assert "etcd is not installed" in done.stderr
    assert "an item is missing" in done.stdout and "123,456" not in done.stdout
    results = Results.load(tmp_path)
    assert (results.cases("faults"), results.cases("sweeps")) == (["clean"], ["standard"])


def test_figures_are_never_credited_to_another_machine(tmp_path, monkeypatch):
    def run(*parts):
        return CliRunner().invoke(harness.main, [*parts, "--no-release", "--out", str(tmp_path)])

    monkeypatch.setattr(harness, "_prepare_process", lambda: None)
    for part in ("faults", "sweeps"):
        monkeypatch.setitem(PARTS, part, lambda trial: trial.record("any", {"items_per_second": 1}))
    assert run("faults").exit_code == run("sweeps").exit_code == 0

    results = Results.load(tmp_path)
    results.machine["Processor"] = "Z80, 1 core"
    results.save(tmp_path)
    done = run("faults")
    assert done.exit_code == 2 and "sweeps come from another machine (Processor: Z80" in done.stderr
    assert Results.load(tmp_path) == results

    results.begin(results.machine | {"Processor": "6502, 1 core"}, ["faults", "sweeps"])
    assert not results.parts  # or a run that is cut short would leave some


def test_a_part_that_hangs_is_stopped_and_the_next_one_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(harness, "_prepare_process", lambda: None)
    monkeypatch.setattr(harness, "_LONGEST_PART_SHARE", 1e-5)
    monkeypatch.setattr(harness, "_SHORTEST_PART_SECONDS", 0)

    def hang(trial):
        monkeypatch.setattr(harness, "_LONGEST_PART_SHARE", 1)
        threading.Event().wait(60)

    monkeypatch.setitem(PARTS, "faults", hang)
    monkeypatch.setitem(PARTS, "sweeps", lambda trial: trial.record("any", {"seconds": 1}))
    arguments = ["faults", "sweeps", "--minutes", "100", "--no-release", "--out", str(tmp_path)]
    assert CliRunner().invoke(harness.main, arguments).exit_code == 1
    results = Results.load(tmp_path)
    assert "lack of time" in results.parts["faults"].error and results.cases("sweeps") == ["any"]


def test_the_release_is_measured_with_its_own_workers_and_clients(released, tmp_path):
    with running_fleet(tmp_path, released_version(released.prefix), posters=2) as fleet:
        released.check_runs(fleet.worker_pid(fleet.deployment.peers[0]))
        figures = fleet.generate(seed=1, seconds=0.5, clients=2)
    assert figures["receipted"] > 0 and figures["peer_cpu_us"] > 0


def verdict_on(measure, results):
    (target,) = (target for target in TARGETS if target.measure.startswith(measure))
    return target.verdict(results)


@pytest.mark.parametrize(
    ("measure", "figure", "rounds", "verdict"),
    [
        ("256 callers", "items_per_second", [10, 19, 900], "MISSED"),
        ("256 callers", "items_per_second", [1, 20, 20], "met, short of the aim"),
        ("256 callers", "items_per_second", [40], "met, and the aim too"),
        ("256 callers", "items_per_second", [], "not measured"),
        ("one post at a time", "p50_ms", [12], "MISSED"),
        ("one post at a time", "p50_ms", [8], "met, and the aim too"),
        ("a peer's CPU for each post", "peer_cpu_us", [9], "MISSED"),
        ("a peer's CPU for each post", "peer_cpu_us", [8], "met, short of the aim"),
    ],
)
def test_a_verdict_follows_the_median(measure, figure, rounds, verdict):
    cases = {ETCD[SHARED]: [{figure: 10}]}
    for shape in (LONE, SEPARATE, SHARED):
        cases[f"bb-mq: {shape}"] = [{figure: value} for value in rounds]
        cases[f"release: {shape}"] = [{figure: 10}]
    assert verdict_on(measure, Results(parts={"singles": section(cases)})) == verdict


def test_sha_instructions_raise_the_mark_for_large_bodies():
    cases = {"bb-mq": [{"items_per_second": 13}], "etcd": [{"items_per_second": 10}]}
    results = Results(machine={"Processor": "Z80"}, parts={"large": section(cases)})
    assert verdict_on("50 KiB", results) == "met, short of the aim"
    results.machine["Processor"] += WITH_SHA
    assert verdict_on("50 KiB", results) == "MISSED"


def test_the_docs_take_full_results_only_and_keep_no_older_figure(tmp_path):
    def rewrite():
        return CliRunner().invoke(report, ["--out", str(tmp_path), "--root", str(tmp_path)])

    def texts():
        return [(tmp_path / name).read_text() for name in names]

    def prose():
        return [re.sub("<!-- figures.*?end of figures -->", "", t, flags=re.S) for t in texts()]

    names = ["README.md", "docs/performance.md"]
    (tmp_path / "docs").mkdir()
    for name in names:
        shutil.copy(ROOT / name, tmp_path / name)
    originals, original_prose = texts(), prose()
    assert "has no results" in rewrite().stderr
    figures = {"items_per_second": 4321, "closed_per_second": 1234}
    results = Results(parts={part: section({"any": [figures]}) for part in PARTS})
    results.parts["throughput"] = section({"bb-mq": [figures]})
    results.parts["throughput"].cases["release"] = [{"items_per_second": 9876}]
    results.parts["latency"] = section({"bb-mq at 5/s": [{"offered": 5, "p50_ms": 1}]})
    results.parts["proofs"].quick = True
    results.save(tmp_path)
    assert "benchmarks proofs" in rewrite().stderr and texts() == originals

    results.parts["proofs"].quick = False
    results.save(tmp_path)
    assert rewrite().exit_code == 0 and prose() == original_prose
    written, plot = texts(), tmp_path / "docs/images/latency.png"
    assert all("4,321" in text and "1,234" in text for text in written)
    assert not any(re.search("9,876|target|missed", text, re.I) for text in written)
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert rewrite().exit_code == 0 and texts() == written

    results.parts["throughput"].error = results.parts["latency"].error = "it broke"
    results.save(tmp_path)
    assert "not measured: throughput" in rewrite().stderr
    assert not plot.exists() and not any("1,234" in t or plot.name in t for t in texts())

    (tmp_path / "results.json").write_text(json.dumps({"version": 2}))
    assert "format version 2" in rewrite().stderr
