"""What `status` makes of the peers' answers, true or not."""

import pytest
from msgspec.structs import replace

from bb_mq.deployment.create import create
from bb_mq.protocol.wire.messages import Accusation, Status
from bb_mq.supervision.health import Health
from tests.deployment.support import cli, status

WELL = Status(
    state="signing",
    period=6,
    published=5,
    view=None,
    final=False,
    busy=False,
    only=None,
    rejoins_after=0,
    hears=tuple(range(7)),
    accused=(),
    checkpoint=b"",
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return create(tmp_path_factory.mktemp("seven"), peers=7).folder


@pytest.fixture
def answers(monkeypatch):
    answers = [WELL] * 7
    monkeypatch.setattr(Health, "ask", lambda deployment, _: Health(deployment.manifest, answers))
    return answers


def test_the_last_line_counts_down_the_failures_that_the_board_can_take(folder, answers):
    failures = [None, replace(WELL, state="empty store"), replace(WELL, state="catching up")]
    endings = ["2 more failures.", "1 more failure.", "no more failures.", "nor publish."]
    for count, ending in enumerate(endings):
        answers[:count] = failures[:count]
        assert cli(folder, "status").stdout.endswith(ending + "\n")
        assert status(folder)["spare"] == 2 - count
    assert "peer2 has an empty store" in cli(folder, "status").stdout


def test_a_board_of_busy_peers_has_stopped_though_released_ones_say_signing(folder, answers):
    answers[:] = [replace(WELL, busy=True)] * 7
    report = status(folder)
    assert (report["spare"], "counts as stopped" in report["summary"]) == (-5, True)
    assert report["peers"][0]["faults"] == [
        "peer1 answers every post with 'busy'. Close the period."
    ]


def test_one_whose_peers_only_mend_old_files_is_not_said_to_have_stopped(folder, answers):
    answers[:] = [replace(WELL, state="mending")] * 7
    assert status(folder)["summary"].endswith("posts may go on.")


def test_a_peer_that_hears_too_few_of_those_that_sign_is_not_counted(folder, answers):
    answers[0] = replace(WELL, hears=(1, 2, 3))
    report = status(folder)
    assert (report["peers"][0]["state"], report["spare"]) == ("cut off", 1)
    assert [bool(peer["faults"]) for peer in report["peers"]] == [True] + [False] * 6


def test_after_the_end_there_is_no_next_period(folder, answers):
    answers[:] = [replace(WELL, final=True, busy=True)] * 7
    assert {(peer["period"], peer["state"]) for peer in status(folder)["peers"]} == {(5, "signing")}


def test_an_accusation_is_shown_with_both_names(folder, answers):
    answers[0] = replace(WELL, accused=(Accusation(3, "bad share"),))
    assert "peer1 accuses peer4: bad share." in cli(folder, "status").stdout
    assert status(folder)["peers"][0]["accused"] == [{"peer": "peer4", "offence": "bad share"}]


def test_what_needs_attention_is_noted(folder, answers):
    answers[:] = [replace(WELL, only=("cancel",))] * 7
    answers[0] = replace(answers[0], view=2, hears=(1, 2, 3, 4, 5))
    answers[2] = replace(answers[2], busy=True)
    answers[1] = replace(answers[1], state="recovering", rejoins_after=7, published=2)
    shown = cli(folder, "status").stdout
    for note in (
        "'busy'",
        "view 2",
        "peer1 does not hear peer7.",
        "once period 7",
        "open: cancel.",
    ):
        assert note in shown
    assert [peer["lag"] for peer in status(folder)["peers"]] == [0, 3, 0, 0, 0, 0, 0]


def test_lying_peers_cannot_write_to_the_terminal_or_speak_for_the_board(folder, answers):
    answers[0] = answers[1] = replace(
        WELL,
        state="fine\n\x1b[2J",
        published=10**9,
        final=True,
        only=("\x1b[2J",),
        hears=(15,),
        accused=(Accusation(15, "nobody"), Accusation(2, "a\n\x1b[2J")),
    )
    shown = cli(folder, "status").stdout
    assert "\x1b" not in shown + cli(folder, "status", "--json").stdout
    assert "has ended" not in shown
    assert "Only these kinds" not in shown
    assert {peer["lag"] for peer in status(folder)["peers"]} == {0}
