"""Scripted runs in the simulator's world, where its oracle checks every promise throughout."""

from contextlib import contextmanager

import pytest

from tests.simulator.oracle import Violation
from tests.simulator.reading import body_of
from tests.simulator.world import World


def started(*arguments, **options):
    return World(*arguments, **options).wait_for_start()


def said(world, kind, period=1):
    """The statements of this kind by the honest peers, each with its signer."""
    return [(signed.signer, body_of(signed)) for signed in world.oracle.overheard[kind, period]]


def replies(caller, kind):
    return [(peer, reply) for peer, reply in caller.replies if isinstance(reply, kind)]


def items_on(board):
    return [entry for entry in board.log if entry[0]]


@contextmanager
def breaks(claim):
    with pytest.raises(Violation) as caught:
        yield
    assert caught.value.claim == claim, caught.value
