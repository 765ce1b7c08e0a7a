"""The peer's side against real pools, with a list of jobs in place of the protocol."""

import signal
import time
from contextlib import ExitStack, closing
from itertools import count

import pytest
import zmq

from bb_mq import InputError
from bb_mq.board.layout import pinned_path
from bb_mq.deployment import Deployment
from bb_mq.deployment.addresses import LOOPBACK, Endpoint
from bb_mq.deployment.create import create
from bb_mq.deployment.pools import create_pool
from bb_mq.deployment.ports import free_ports
from bb_mq.inputs.rules.reading import read_rules
from bb_mq.node.validation import remote
from bb_mq.node.validation.dispatch import Dispatch
from bb_mq.node.validation.faults import ValidationFaults
from bb_mq.protocol.accepting.validating import Job, Result
from bb_mq.supervision.programs import programs_of
from bb_mq.supervision.suspects import Suspects
from tests.support import bb_mq
from tests.validation.support import configure, running, vote

PASSED, FAILED = Result(), Result(failed=True)


class Rig:
    """Stands in for the peer worker's loop, and for its `Peer`."""

    def __init__(self, folder, stack):
        self.folder, self._stack, self._entries = folder, stack, []
        self._jobs, self._numbers, self.results = [], count(), {}

    def pool(self, **environment):
        folder = self.folder.parent / f"pool{len(self._entries)}"
        address = Endpoint(LOOPBACK, free_ports(1)[0])
        key = create_pool(folder, address, Deployment.open(self.folder).peers[0].keys().link_key, 1)
        self._entries.append(f'{{ address = "{address}", key = "{key.hex()}" }}')
        return self._stack.enter_context(running("bb_mq_workers.validator", folder, **environment))

    def connect(self, seconds=60):
        pools = ", ".join(self._entries)
        configure(self.folder, f"validators = [{pools}]\nvalidator_seconds = {seconds}")
        (deployment := Deployment.open(self.folder)).make_folders()
        self.local = local = deployment.peers[0]
        dispatch = Dispatch(deployment.manifest, local, local.keys())
        self.dispatch = self._stack.enter_context(closing(dispatch))
        self._faults = ValidationFaults(dispatch, local)

    def add(self, *bodies):
        entries = [b"%d" % next(self._numbers) for _ in bodies]
        self._jobs += [Job(e, vote("k", body)) for e, body in zip(entries, bodies, strict=True)]
        return entries

    def outcomes(self, entries):
        self.until(lambda: self.results.keys() >= set(entries))
        return [self.results[entry] for entry in entries]

    def until(self, condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline, self.said()
            self.dispatch.step(self)
            zmq.zmq_poll(self.dispatch.to_poll(), 20)
            self.dispatch.maintain()
            time.sleep(0.01)

    def until_ready(self):
        self.until(lambda: all(pool.workers for pool in self.dispatch.pools))

    def said(self):
        faults, warnings = self._faults.examine()
        return " ".join([*(fault.text for fault in faults), *warnings])

    def next_validation(self, now):
        return self._jobs.pop(0) if self._jobs else None

    def on_validated(self, entry, result, now):
        self.results[entry] = result


@pytest.fixture
def rig(tmp_path, rules):
    (pinned := tmp_path / "pinned").mkdir()
    create(tmp_path / "fleet", peers=1, rules=read_rules(rules, pinned), pinned=pinned)
    with ExitStack() as stack:
        yield Rig(tmp_path / "fleet", stack)


def test_only_the_item_that_hangs_or_crashes_fails_even_with_one_worker(rig):
    rig.pool()
    rig.connect(seconds=1)
    assert rig.outcomes(rig.add(b"no")) == [FAILED]  # nobody answers yet
    rig.until_ready()
    bodies = [b"hang", b"yes", *[b"crash", b"yes " + bytes(16_000_000)] * 2]
    assert rig.outcomes(rig.add(*bodies)) == [FAILED, PASSED] * 3


def test_a_pool_that_is_stuck_or_silent_holds_up_no_other(rig, tmp_path, monkeypatch):
    first, _ = rig.pool(), rig.pool()
    rig.connect()
    rig.until_ready()
    (gate := tmp_path / "gate").touch()
    stuck, *others = rig.add(b"wait %b" % gate, *[b"yes"] * 9)
    assert rig.outcomes(others) == [PASSED] * 9 and stuck not in rig.results
    monkeypatch.setattr(remote, "_SILENCE_SECONDS", 1.0)
    first.send_signal(signal.SIGSTOP)
    try:
        gate.unlink()
        assert rig.outcomes([stuck]) == [PASSED]
    finally:
        first.send_signal(signal.SIGCONT)


def test_each_pool_that_cannot_start_the_validator_says_why(rig):
    rig.pool(PYTHONPATH="")
    rig.pool(MOODY_CRASHES="1")
    rig.connect()
    rig.until(lambda: "no validator named 'moody'" in rig.said() and "status 9" in rig.said())
    assert rig.outcomes(rig.add(*[b"no"] * 500)) == [FAILED] * 500


def test_damaged_parameters_are_named_and_taken_up_once_mended(rig):
    rig.pool()
    rig.connect()
    path = pinned_path(rig.dispatch.pins["vote"].parameters.sha256)
    (rig.local.board / path).write_text("no!\n")
    rig.until(lambda: "parameters of moody are damaged" in rig.said())
    assert Suspects(rig.local.suspects).paths() == [path]
    (rig.local.board / path).write_text("yes\n")
    rig.until_ready()
    assert rig.outcomes(rig.add(b"yes")) == [PASSED]


def test_a_board_with_no_validator_has_no_pool(tmp_path):
    (peer,) = create(tmp_path / "fleet", peers=1).peers
    assert not peer.pools and "validator" not in [program.job for program in programs_of(peer)]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("validators = 0", "from 1 to 256"),
        ("validators = []", "a number of workers"),
        ('validators = ["a:1"]', "a number of workers"),
        ('validators = [{ address = "a:1" }]', r"validators\[0\].key' is missing"),
        ('validators = [{ address = "a:1", key = "00" }]', "64 hex digits"),
        ("validator_seconds = 0.5", "a whole number"),
    ],
)
def test_a_mistake_in_the_settings_is_named(rig, line, message):
    configure(rig.folder, line)
    with pytest.raises(InputError, match=message):
        Deployment.open(rig.folder)


def test_a_new_pool_overwrites_nothing(rig):
    options = "--manifest", rig.folder / "manifest.json", "--peer", "peer1", "--address", "a:1"
    assert "not an empty folder" in bb_mq("validator", "new", rig.folder, *options, expect=2).stderr
