"""Scripted runs in the simulator's world, where its oracle checks every promise throughout."""

from contextlib import contextmanager
from hashlib import sha256

import pytest

from tests.simulator.oracle import Violation
from tests.simulator.reading import body_of
from tests.simulator.world import World


def started(*arguments, **options):
    return World(*arguments, **options).wait_for_start()


def close_slowly(world, lag_seconds, **what):
    """Order period 1 closed, with every publisher this slow. It does not run the world."""
    for host in world.hosts:
        host.lag_seconds = lag_seconds
    world.operator.order(world.everyone, 1, **what)


def said(world, kind, period=1):
    """The statements of this kind by the honest peers, each with its signer."""
    return [(signed.signer, body_of(signed)) for signed in world.oracle.overheard[kind, period]]


def replies(caller, kind):
    return [(peer, reply) for peer, reply in caller.replies if isinstance(reply, kind)]


def overheard(world, kind):
    """The messages of this kind that are sent from now on."""
    heard = []
    world.network.censor = lambda _source, _target, message: (
        isinstance(message, kind) and heard.append(message)
    )
    return heard


def counted(monkeypatch, owner, name):
    """The arguments of each call from now on."""
    calls, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or real(*given))
    return calls


def made_up(number):
    """A name that no batch has."""
    return sha256(number.to_bytes(4)).digest()


def items_on(board):
    return [entry for entry in board.log if entry[0]]


@contextmanager
def breaks(claim):
    with pytest.raises(Violation) as caught:
        yield
    assert caught.value.claim == claim, caught.value
