"""A real peer, with validator workers beside it or on another host."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from bb_mq import Client, Item, Receipt, Refused, Unknown
from bb_mq.deployment import Deployment
from bb_mq.deployment.ports import free_ports
from bb_mq.supervision.health import Health
from bb_mq.supervision.supervise import down, up
from tests.fleets import running_fleet
from tests.support import bb_mq, wait_until
from tests.validation.support import configure, running, vote


@pytest.fixture(scope="module")
def fleet(tmp_path_factory, rules):
    with running_fleet(tmp_path_factory.mktemp("fleet"), peers=1, rules=rules) as fleet:
        yield fleet


def faults(fleet):
    return " ".join(Health.ask(fleet.deployment).faults(0))


def post(fleet, *items, timeout=60):
    with Client.open(fleet.folder, timeout=timeout) as client:
        return list(client.post_many(items))


def test_another_packages_validator_admits_and_refuses(fleet):
    *good, bad = post(fleet, *(vote(f"a{i}") for i in range(300)), vote("b", b"no"))
    assert {type(each) for each in good} == {Receipt}
    assert isinstance(bad, Refused) and bad.rule == "validator" and "not the word" in bad.reason
    metrics = fleet.deployment.peers[0].run / "metrics.prom"
    wait_until(lambda: 'total{outcome="invalid",peer="peer1"} 1.0' in metrics.read_text())
    for name in ("validations_total", "validator_workers", "validator_jobs"):
        assert f"bb_mq_{name}{{" in metrics.read_text()


def test_other_kinds_go_on_and_a_reload_loses_nothing_while_the_workers_are_busy(fleet, tmp_path):
    (gate := tmp_path / "gate").touch()
    with ThreadPoolExecutor() as threads:
        votes = threads.submit(post, fleet, *(vote(f"c{i}", b"wait %b" % gate) for i in range(40)))
        try:
            wait_until(gate.with_suffix(".reached").exists)
            assert isinstance(post(fleet, Item(kind="note", key="d", body=b""))[0], Receipt)
            fleet.supervisor("restart", "peer1-store")
            assert isinstance(post(fleet, Item(kind="note", key="e", body=b""))[0], Receipt)
            assert not votes.done()
        finally:
            gate.unlink()
        assert {type(each) for each in votes.result()} == {Receipt}


def test_a_pool_that_is_down_is_a_fault_and_defers(fleet):
    fleet.supervisor("stop", "peer1-validator")
    wait_until(lambda: "pool does not answer. See logs/peer1-validator.log" in faults(fleet))
    assert isinstance(post(fleet, vote("f", b"no"), timeout=0.5)[0], Unknown)
    fleet.supervisor("start", "peer1-validator")
    assert isinstance(post(fleet, vote("f"))[0], Receipt)


def test_an_item_that_hangs_or_crashes_is_unknown_and_the_rest_are_receipted(fleet):
    configure(fleet.folder, "validators = 2\nvalidator_seconds = 1")
    before = fleet.pid("peer1-validator")
    fleet.run("restart")
    assert (pid := fleet.pid("peer1-validator")) != before
    bodies = [b"yes", b"hang", b"yes", b"raise", b"yes", b"crash"]
    items = [vote(f"g{i}", body) for i, body in enumerate(bodies)]
    outcomes = post(fleet, *items, timeout=4)
    assert [type(each) for each in outcomes] == [Receipt, Unknown] * 3
    status = fleet.status()
    assert status["peers"][0]["pids"]["validator"] == pid and status["spare"] == 0
    assert any("got no verdict" in note for note in status["notes"])


def test_a_pool_on_another_host(fleet, tmp_path):
    folder, address = tmp_path / "a pool", f"127.0.0.1:{free_ports(1)[0]}"
    options = "--manifest", fleet.folder / "manifest.json", "--peer", "peer1", "--address", address
    entry = bb_mq("validator", "new", folder, *options, "--workers", 1).stdout.strip()
    down(fleet.deployment)
    configure(fleet.folder, f"validators = [{entry}]")
    supervisord = "supervisor.supervisord", "-n", "-c", folder / "supervisord.conf"
    with running(*supervisord, MOODY_VERSION="2"):
        up(Deployment.open(fleet.folder))
        wait_until(lambda: "version 2 is installed" in faults(fleet))
        assert address in faults(fleet) and "Install version 1" in faults(fleet)
        assert isinstance(post(fleet, vote("h", b"no"), timeout=0.5)[0], Unknown)
    with running(*supervisord) as process:
        assert isinstance(post(fleet, vote("h"))[0], Receipt)
        wait_until(lambda: not faults(fleet))
        settings = folder / "validator.toml"
        key = fleet.manifest.peers[0].link_key.hex()
        settings.write_text(settings.read_text().replace(key, "ab" * 32))
        os.kill(process.pid, signal.SIGHUP)
        wait_until(lambda: "turns its key away" in faults(fleet))
