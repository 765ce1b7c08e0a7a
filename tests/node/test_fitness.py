"""What a peer makes of its publisher's pulse."""

import os

import pytest

from bb_mq.deployment.create import create
from bb_mq.node.fitness import Fitness
from bb_mq.supervision.pulse import Pulse


@pytest.fixture
def local(tmp_path):
    return create(tmp_path / "fleet", peers=1).peers[0]


def faults(fitness, is_loaded=True):
    fitness.examine([], [], is_loaded)
    return " ".join(fitness.report.faults)


def test_a_publisher_that_dies_at_each_job_is_a_fault_until_one_is_done(local):
    fitness, pulse = Fitness(local), Pulse(local.pulse)
    assert "waits for its publisher" in faults(fitness)
    for life in range(1, 5):
        pulse.say(pid=os.getpid() + life)
        assert ("keeps dying" in faults(fitness)) == (life == 4)
    pulse.say(is_through=True)
    assert faults(fitness) == ""


def test_so_is_one_that_is_silent(local, monkeypatch):
    fitness, pulse = Fitness(local), Pulse(local.pulse)
    pulse.beat()
    assert faults(fitness) == ""
    monkeypatch.setattr("bb_mq.node.fitness._PUBLISHER_SILENCE_SECONDS", 0)
    assert "is stuck" in faults(fitness)


def test_its_trouble_with_the_store_is_news_only_if_the_worker_has_none(local):
    fitness, pulse = Fitness(local), Pulse(local.pulse)
    pulse.say(store_fault="cannot publish.")
    assert (faults(fitness), faults(fitness, is_loaded=False)) == ("cannot publish.", "")
