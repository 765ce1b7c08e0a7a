import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from bb_mq.deployment import Deployment
from bb_mq.deployment.access import Grant, public_key, token_hash
from bb_mq.deployment.create import create
from bb_mq.formats.keys import Keys
from tests.deployment.support import cli


@pytest.fixture
def deployment(tmp_path):
    return create(tmp_path / "fleet", peers=1)


def posters(deployment):
    return {poster.name: poster for poster in deployment.access().posters}


def test_a_poster_makes_its_own_key_and_hands_over_only_the_public_part(deployment, tmp_path):
    booth = tmp_path / "booth"
    booth.mkdir()
    for name in ("manifest.json", "addresses.json"):
        shutil.copy(deployment.folder / name, booth)
    assert "has no poster key" in cli(booth, "poster", "list", expect=2).stderr
    made = cli(booth, "poster", "new", "booth", "--kinds", "Vote")
    public = made.stdout.strip()
    assert f"bb-mq poster add booth {public} --kinds vote" in made.stderr
    assert cli(booth, "poster", "list").stdout == made.stdout
    assert (booth / "poster.key").stat().st_mode & 0o077 == 0
    assert "exists already" in cli(booth, "poster", "new", "again", expect=2).stderr
    assert "no peer runs" in cli(booth, "poster", "add", "booth", public, expect=2).stderr

    cli(deployment.folder, "poster", "add", "booth", public, "--kinds", "vote, audit")
    keys, listed = Deployment.open(booth).poster_keys(), posters(deployment)["booth"]
    assert (listed.sign_key, listed.link_key) == (keys.sign_key, keys.link_key)
    assert listed.kinds == {"vote", "audit"}
    cli(deployment.folder, "poster", "limit", "booth", "--kinds", "cancel")
    lines = cli(deployment.folder, "poster", "list", "--json").stdout.splitlines()
    assert json.loads(lines[0]) == {"name": "booth", "key": public, "kinds": ["cancel"]}
    cli(deployment.folder, "poster", "revoke", "booth")
    assert list(posters(deployment)) == ["poster"]


def test_an_operators_folder_holds_its_key_and_nothing_else_secret(deployment, tmp_path):
    cli(deployment.folder, "operator", "new", "chief", "--to", tmp_path / "chief")
    names = {path.name for path in (tmp_path / "chief").iterdir()}
    assert names == {"manifest.json", "addresses.json", "operator.key"}
    chief = Deployment.open(tmp_path / "chief")
    assert chief.peers == []
    assert deployment.access().operators[1].sign_key == chief.operator_keys().sign_key
    assert "chief" in cli(deployment.folder, "operator", "list").stdout
    cli(deployment.folder, "operator", "revoke", "chief")
    assert len(deployment.access().operators) == 1


def test_a_token_is_stored_as_a_hash_and_changes_hold_at_once(deployment):
    bearer = cli(deployment.folder, "token", "new", "kiosk", "--kinds", "vote").stdout.strip()
    assert bearer not in (deployment.folder / "access.json").read_text()
    assert cli(deployment.folder, "token", "list").stdout == "kiosk  vote\n"
    assert deployment.token_kinds(bearer) == {"vote"}
    for wrong in ("", bearer[:-1], token_hash(bearer), "\ud800"):
        assert deployment.token_kinds(wrong) is None
    cli(deployment.folder, "token", "limit", "kiosk", "--kinds", "file")
    assert deployment.token_kinds(bearer) == {"file"}
    cli(deployment.folder, "token", "revoke", "kiosk")
    assert deployment.token_kinds(bearer) is None


def test_no_token_counts_while_the_list_is_broken(deployment):
    bearer = cli(deployment.folder, "token", "new", "kiosk").stdout.strip()
    assert deployment.token_kinds(bearer)
    (deployment.folder / "access.json").write_text("{")
    assert deployment.token_kinds(bearer) is None
    assert "access.json is not JSON" in cli(deployment.folder, "token", "list", expect=2).stderr


def test_mistakes_are_named_and_change_nothing(deployment, tmp_path):
    public, listed = public_key(Keys.generate()), public_key(deployment.poster_keys())
    mistyped = public[:20] + ("A" if public[20] != "A" else "B") + public[21:]
    before = (deployment.folder / "access.json").read_bytes()
    for args, cause in [
        (["add", "a", mistyped], "mistyped"),
        (["add", "a", public[:-1]], "98 characters"),
        (["add", "../a", public], "lower-case letters"),
        (["add", "a", public, "--kinds", "vot"], "unknown kind 'vot'"),
        (["add", "a", public, "--kinds", ""], "unknown kind ''"),
        (["add", "poster", public], "listed already"),
        (["add", "twin", listed], "as the poster poster"),
        (["new", "a"], "--to"),
        (["new", "a", "--to", tmp_path], "never overwrites"),
        (["new", "poster", "--to", tmp_path / "b"], "listed already"),
        (["limit", "nobody", "--kinds", "vote"], "no poster is named 'nobody'"),
        (["revoke", "nobody"], "no poster is named 'nobody'"),
    ]:
        assert cause in cli(deployment.folder, "poster", *args, expect=2).stderr
    assert (deployment.folder / "access.json").read_bytes() == before
    assert not (tmp_path / "b").exists()


def test_changes_at_the_same_moment_are_all_kept(deployment):
    def add(number):
        with Deployment.open(deployment.folder).access_file.changing() as grants:
            grants.add("token", f"t{number}", Grant(token_hash(str(number)), frozenset(["vote"])))

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(add, range(24)))
    assert all(deployment.token_kinds(str(number)) for number in range(24))
