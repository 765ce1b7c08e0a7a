from dataclasses import replace

from bb_mq.limits import MAX_ROUND_TRIP_SECONDS
from bb_mq.node.timing import timing_for
from bb_mq.protocol.context import Timing


def test_with_no_distance_the_timeouts_are_the_protocols_own():
    assert timing_for([], 1) == timing_for([], 3) == timing_for([0, 0, 0], 3) == Timing()


def test_far_peers_have_time_to_answer_and_beat_often_enough_for_near_ones():
    timing = timing_for([1.5] * 3, 3)
    assert min(timing.fetch_seconds, timing.freeze_seconds) > 2 * 1.5
    assert min(timing.view_seconds, timing.silence_seconds) > 4 * 1.5
    assert Timing().heartbeat_seconds < timing.heartbeat_seconds < Timing().silence_seconds


def test_one_late_peer_lengthens_no_wait_of_a_close_unless_it_is_needed():
    timing, near = timing_for([0, MAX_ROUND_TRIP_SECONDS, 0], 3), Timing()
    beats = {"heartbeat_seconds": near.heartbeat_seconds, "silence_seconds": near.silence_seconds}
    assert replace(timing, **beats) == near
    assert timing_for([0, MAX_ROUND_TRIP_SECONDS], 3).view_seconds > near.view_seconds
