"""The web worker's routes, across handovers that happen while it runs."""

import shutil

import pytest

from bb_mq.board import layout
from bb_mq.board.proving.proof import KeyProof
from bb_mq.board.reading.pinned import pinned_files
from bb_mq.board.reading.successors import successor_files
from bb_mq.formats.item import Entry
from tests.board.build import files_of
from tests.board.handed_over import HandedOver
from tests.web.serving import fetch, serving_boards


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    return HandedOver(tmp_path_factory.mktemp("chain"))


def advance(chain, folder, period):
    shutil.copytree(chain.at[period], folder, dirs_exist_ok=True)


@pytest.mark.parametrize("trusted", [0, 1])
def test_every_file_is_served_once_the_board_has_it(chain, tmp_path, trusted):
    with serving_boards(chain.trusted[trusted], tmp_path) as url:
        for period in chain.at:
            advance(chain, tmp_path, period)
            for path, content in files_of(tmp_path).items():
                if layout.is_public_path(path) and (path != layout.TIME or period == 2):
                    assert fetch(url, f"/{path}").body == content, (period, path)
        answer = KeyProof.parse(fetch(url, "/v1/lookup?key=B").body).verify(chain.trusted[0])
        assert [item.period for item in answer.items] == [3, 5]
        digest = Entry.of(chain.by_new_bob).body_sha256.hex()
        assert fetch(url, f"/v1/body?key=B&sha256={digest}").body == chain.by_new_bob.body


def test_what_a_successor_has_yet_to_publish_is_absent_and_not_damaged(chain):
    latest = chain.third.manifest
    with serving_boards(chain.trusted[0], chain.at[2]) as url:
        for path in [*pinned_files(latest), list(successor_files(latest))[-1]]:
            assert "no file" in fetch(url, f"/{path}").problem(404)


def test_a_copy_by_retired_keys_is_not_served(chain, tmp_path):
    with serving_boards(chain.trusted[0], chain.forged(tmp_path / "forged"), chain.board) as url:
        assert fetch(url, "/checkpoint").body == (chain.board / "checkpoint").read_bytes()
