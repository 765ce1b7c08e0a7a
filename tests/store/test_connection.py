"""Which servers a peer accepts, which it waits for, and that no command is sent twice."""

import os
import shutil
import socket
import subprocess
from dataclasses import replace
from unittest.mock import Mock

import pytest

from bb_mq.deployment.ports import free_ports
from bb_mq.errors import InputError
from bb_mq.store.connection import Connection, StoreLost
from bb_mq.store.settings import StoreSettings
from tests.store.servers import SERVERS, Relay, running_server


def opened(settings):
    connection = Connection(settings)
    connection.open(lambda _: None)
    return connection


def test_the_shipped_settings_are_durable_and_each_departure_is_named(server):
    connection = opened(server.settings)
    connection.check_durable()
    for name, wrong in [
        ("appendfsync", "everysec"),
        ("no-appendfsync-on-rewrite", "yes"),
        ("maxmemory-policy", "allkeys-lru"),
        ("appendonly", "no"),
    ]:
        right = connection.run(["CONFIG", "GET", name], ["CONFIG", "SET", name, wrong])[0][1]
        for assumed in (False, True):  # the operator's word does not outweigh the server's
            with pytest.raises(InputError, match=f"its {name} is {wrong}"):
                opened(replace(server.settings, assume_durable=assumed)).check_durable()
        if name != "appendonly":
            connection.run(["CONFIG", "SET", name, right])


@pytest.mark.parametrize(
    "options",
    [
        ("--rename-command", "CONFIG", ""),
        ["--user", "default", "on", "nopass", "~*", "+@all", "-config"],
    ],
    ids=["renamed", "not permitted"],
)
def test_a_server_that_forbids_config_needs_the_override(server, options):
    server.restart(*options)
    with pytest.raises(InputError, match="assume_durable"):
        opened(server.settings).check_durable()
    connection = opened(replace(server.settings, assume_durable=True))
    connection.check_durable()
    assert connection.run(["PING"]) == [b"PONG"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--appendonly", "no"), "its appendonly is no"),
        (("--maxmemory-policy", "allkeys-lru"), "its maxmemory-policy is allkeys-lru"),
    ],
)
def test_the_override_does_not_outweigh_what_info_shows(server, options, cause):
    server.restart("--rename-command", "CONFIG", "", *options)
    with pytest.raises(InputError, match=cause):
        opened(replace(server.settings, assume_durable=True)).check_durable()


@pytest.mark.parametrize(
    ("options", "query", "cause"),
    [
        (("--rename-command", "INFO", ""), "", "forbids INFO"),
        (("--user", "default", "on", "nopass", "~*", "+@all", "-info"), "", "forbids INFO"),
        ((), "?db=99", "no database of the number"),
    ],
)
def test_a_server_that_will_never_do_is_refused_at_once(server, options, query, cause):
    server.restart(*options)
    with pytest.raises(InputError, match=cause):
        Connection(StoreSettings(server.settings.url + query)).open(lambda e: pytest.fail(str(e)))


def test_so_is_one_in_cluster_mode(server):
    port = free_ports(2)[0]
    cluster = "--cluster-enabled", "yes", "--cluster-port", port + 1
    server.restart("--bind", "127.0.0.1", "--port", port, *cluster)
    with pytest.raises(InputError, match="cluster mode"):
        Connection(server.settings).open(lambda e: pytest.fail(str(e)))


def test_so_is_a_replica(server):
    with socket.create_server(("127.0.0.1", 0)) as primary:
        server.restart("--replicaof", *primary.getsockname())
        with pytest.raises(InputError, match="read-only replica"):
            opened(server.settings)


def test_a_wrong_missing_or_needless_password_is_not_waited_for(server):
    def open_with(password):
        connection = Connection(replace(server.settings, password=password))
        connection.open(lambda error: pytest.fail(f"waits after: {error}"))

    with pytest.raises(InputError, match="password"):
        open_with("needless")
    server.restart("--requirepass", "the-right-one")
    for password in (None, "a-wrong-one"):
        with pytest.raises(InputError, match="password") as refusal:
            open_with(password)
        assert "-one" not in str(refusal.value)
    open_with("the-right-one")


def test_a_server_that_is_away_and_then_loading_is_waited_for(server):
    opened(server.settings).run(*(["SET", n, os.urandom(2048)] for n in range(1000)))
    opened(server.settings).run(["SAVE"])
    server.kill()
    slowly = ("--key-load-delay", 20_000, "--loading-process-events-interval-bytes", 1024)
    waits = []

    def on_wait(error):
        waits.append(str(error))
        if len(waits) == 1:
            server.restart("--appendonly", "no", *slowly)
        elif "loading" in waits[-1]:
            server.restart()

    connection = Connection(server.settings)
    connection.open(on_wait)
    assert any("loading" in wait for wait in waits[1:])
    assert connection.run(["DBSIZE"]) == [1000]


def test_a_command_whose_reply_is_lost_is_not_repeated(server):
    with Relay(server) as relay:
        connection = opened(relay.settings)
        relay.cut_at(b"INCR", stored=True)
        with pytest.raises(StoreLost):
            connection.run(["INCR", "count"])
        relay.is_cut.clear()
        with pytest.raises(StoreLost, match="closed"):
            connection.run(["INCR", "count"])
    direct = opened(server.settings)
    assert direct.run(["GET", "count"]) == [b"1"]
    direct.run(["CLIENT", "KILL", "SKIPME", "no", "TYPE", "normal"])
    with pytest.raises(StoreLost):  # a retry would reconnect and succeed
        direct.run(["INCR", "count"])


@pytest.mark.parametrize(
    "url", ["http://localhost", "redis://localhost:port", "redis://h?db=x", "redis://h/one"]
)
def test_a_bad_url_is_named(url):
    with pytest.raises(InputError, match="URL"):
        Connection(StoreSettings(url))


def test_a_half_read_reply_does_not_leak_into_the_next_connection(server):
    connection = opened(server.settings)
    connection.run(["SET", "big", bytes(3 << 20)])
    assert connection.run(["GET", "big"], ["GET", "none"]) == [bytes(3 << 20), None]
    with pytest.raises(StoreLost, match="unknown command"):
        connection.run(["NONSENSE"], ["GET", "big"])
    connection.open(lambda error: pytest.fail(f"waits after: {error}"))
    assert connection.run(["ECHO", "fresh"]) == [b"fresh"]


def test_after_an_interrupt_no_command_gets_the_one_befores_reply(server):
    connection = opened(server.settings)
    connection._redis.read_response = Mock(side_effect=KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        connection.run(["ECHO", "first"])
    with pytest.raises(StoreLost, match="closed"):
        connection.run(["ECHO", "second"])


@pytest.mark.skipif(not (SERVERS["redis"] and shutil.which("openssl")), reason="needs TLS tools")
def test_a_store_is_reached_over_tls_only_with_a_trusted_certificate(tmp_path):
    key, cert = tmp_path / "key.pem", tmp_path / "cert.pem"
    request = [
        "openssl",
        "req",
        "-x509",
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-subj",
        "/CN=store",
        "-addext",
    ]
    request += ["subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", cert]
    subprocess.run(request, check=True, capture_output=True)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with running_server(SERVERS["redis"]) as server:
        files = "--tls-key-file", key, "--tls-cert-file", cert, "--tls-ca-cert-file", cert
        server.restart("--bind", "127.0.0.1", "--tls-port", port, *files)
        settings = StoreSettings(f"rediss://127.0.0.1:{port}", cert_file=cert, key_file=key)
        value = os.urandom(1 << 20)
        connection = opened(replace(settings, ca_file=cert))
        assert connection.run(["SET", "k", value], ["GET", "k"]) == [b"OK", value]
        with pytest.raises(InputError, match="not trusted"):
            opened(settings)
