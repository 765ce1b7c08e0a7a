import json
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bb_mq.deployment import Deployment
from bb_mq.deployment.create import create
from bb_mq.errors import InputError
from tests.deployment.support import cli, edit_settings, set_for_peer


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return create(tmp_path_factory.mktemp("original"), period="1h").folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_files_survive_a_mark_utf16_and_crlf(folder, original, encoding):
    for name in ("settings.toml", "addresses.json", "access.json", "manifest.json", "poster.key"):
        text = (folder / name).read_text().replace("\n", "\r\n")
        (folder / name).write_bytes(text.encode(encoding))
    resaved, clean = Deployment.open(folder), Deployment.open(original)
    assert resaved.schedule == clean.schedule
    assert resaved.web.url == clean.web.url
    assert [peer.bind for peer in resaved.peers] == clean.addresses
    assert resaved.access() == clean.access()
    assert resaved.poster_keys() == clean.poster_keys()


def test_every_commented_setting_works_when_it_is_switched_on(folder):
    path = folder / "settings.toml"
    lines = path.read_text().splitlines()
    path.write_text("\n".join(x.removeprefix("# ") if " = " in x else x for x in lines))
    deployment = Deployment.open(folder)
    first, second = deployment.peers[:2]
    assert deployment.web.url == "https://board.example"
    assert first.bind == ("tcp://0.0.0.0:7101", "tcp://0.0.0.0:7102")
    assert (first.store.url, first.store_folder) == ("rediss://store.example:6379/0", None)
    assert (first.publish_to, second.publish_to) == ("s3://bucket/prefix", None)
    assert first.store.ca_file == deployment.folder / "store-ca.pem"
    assert first.store.memory_budget_bytes == second.store.memory_budget_bytes
    assert second.store.url.startswith("unix:///")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("period =", "peroid =", "'peroid' is unknown here; did you mean period?"),
        ('= "1h"', "= 3600", "'period' must be text"),
        ('= "1h"', '= "20:00 Mars/Olympus"', "'period' is wrong: unknown time zone"),
        ('= "1h"', "= 1h", "is not TOML: .* line 8"),
        ("throwaway = false", 'throwaway = "no"', "'throwaway' must be true or false"),
        ('listen = "127.0.0.1:', 'listen = "127.0.0.1:9', "'web.listen' must be a host and a port"),
        ('# url = "https', 'url = "javascript', "'web.url' must be"),
        ("[peers.peer4]", "[peers.peer5]", "'peers.peer5' is unknown"),
        ("version = 1", "version = 2\nnovelty = 1", "format version 2"),
        ("version = 1", "", "no format version"),
    ],
)
def test_a_mistake_is_reported_by_name(folder, old, new, message):
    edit_settings(folder, old, new)
    with pytest.raises(InputError, match=f"settings.toml.*{message}"):
        Deployment.open(folder)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (
            "store_pasword = 'hunter2'",
            "store_pasword' is unknown here; did you mean store_password",
        ),
        ("store_password = 'hunter2'", "store_password' needs a store_url"),
        ("store_url = 'http://:hunter2@localhost'", "store_url' must be redis://"),
        ("store_url = 'redis://:hunter2@localhost:x'", "store_url' must be redis://"),
        ("store_url = 'rediss://localhost?ssl_cert_reqs=none'", "store_url' must be redis://"),
        ("store_url = 'redis://localhost'\nstore_ca_file = 'a'", "store_ca_file' needs .* rediss"),
        ("store_url = 'rediss://localhost'\nstore_key_file = 'a'", "store_key_file' needs"),
        ("store_memory_budget_mib = 0", "store_memory_budget_mib' must be at least 1"),
        ("store_memory_budget_mib = '2G'", "store_memory_budget_mib' must be a whole number"),
        ("listen = '0.0.0.0:65535'", "listen' must leave room"),
    ],
)
def test_a_mistake_about_a_peer_is_reported_by_name_without_its_password(folder, lines, message):
    set_for_peer(folder, "peer2", lines)
    with pytest.raises(InputError, match=f"'peers.peer2.{message}") as error:
        Deployment.open(folder)
    assert "hunter2" not in str(error.value)


def test_two_peers_cannot_share_a_store(folder):
    for name in ("peer1", "peer2"):
        set_for_peer(folder, name, "store_url = 'redis://localhost'")
    with pytest.raises(InputError, match="also peer1's"):
        Deployment.open(folder)


def test_addresses_are_read_afresh_and_their_mistakes_named(folder):
    deployment, path = Deployment.open(folder), folder / "addresses.json"
    fields = json.loads(path.read_text())
    fields["peers"]["peer2"] = {"requests": "[::1]:7101", "broadcasts": "tcp://b.example:7102"}
    path.write_text(json.dumps(fields))
    assert deployment.read_addresses()[1] == ("tcp://[::1]:7101", "tcp://b.example:7102")
    fields["peers"]["peer2"]["requests"] = "ipc:///tmp/x"
    path.write_text(json.dumps(fields))
    with pytest.raises(InputError, match=r"'peers\.peer2\.requests' must be a host and a port"):
        deployment.read_addresses()
    del fields["peers"]["peer2"]
    path.write_text(json.dumps(fields))
    with pytest.raises(InputError, match=r"'peers\.peer2' is missing"):
        deployment.read_addresses()


def test_up_names_a_wrong_or_missing_file_before_it_starts_anything(folder):
    set_for_peer(folder, "peer2", "store_url = 'rediss://localhost'\nstore_ca_file = 'ca.pem'")
    assert "'peers.peer2.store_ca_file': no file" in cli(folder, "up", expect=2).stderr
    shutil.copy(folder / "peers/peer2/peer.key", folder / "peers/peer1/peer.key")
    assert "is not the key of peer1" in cli(folder, "up", expect=2).stderr
    (folder / "poster.key").unlink()
    assert "'web.poster_key' is wrong" in cli(folder, "up", expect=2).stderr
    assert not (folder / "run" / "supervisord.conf").exists()


@pytest.mark.parametrize("command", ["up", "down", "status", "restart", "recover"])
def test_a_folder_that_is_no_deployment_is_named(tmp_path, command):
    assert "is not a deployment" in cli(tmp_path, command, expect=2).stderr


@pytest.mark.parametrize("name", ["settings.toml", "addresses.json", "access.json"])
def test_any_edit_gives_a_deployment_or_an_input_error(folder, name):
    clean = (folder / name).read_text()
    values = ["1", "[]", "{}", '""', "[1]", "null", "true", '"\\u0000"', '"a:1"', '"', "\n["]
    starts = [i + 2 for i in range(len(clean)) if clean[i : i + 2] in ("= ", ": ")]

    @given(st.sampled_from(starts), st.sampled_from(values) | st.text(max_size=5))
    def check(start, value):
        end = clean.index("\n", start)
        (folder / name).write_text(clean[:start] + value + clean[end - (clean[end - 1] == ",") :])
        try:
            deployment = Deployment.open(folder)
            assert len(deployment.peers) <= len(deployment.addresses) == 4
            assert len(deployment.access().posters) <= 1
        except InputError as error:
            assert name in str(error)

    check()
