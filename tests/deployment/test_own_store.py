"""Peers on the system's redis-server, by URL, with a password and TLS."""

import shutil
import socket
import subprocess
import tomllib
from contextlib import ExitStack, contextmanager

import pytest

from bb_mq import Client, Receipt, Refused
from bb_mq.deployment.create import create
from bb_mq.deployment.ports import free_ports
from bb_mq.supervision.supervise import down
from tests.deployment.support import (
    BLOCKS,
    cli,
    processes_in,
    published_keys,
    set_for_peer,
    status,
    vote,
    wait_until_published,
)
from tests.support import ROOT, wait_until

pytestmark = pytest.mark.skipif(
    not (shutil.which("redis-server") and shutil.which("openssl")),
    reason="redis-server or openssl is not installed",
)
PASSWORD = tomllib.loads(BLOCKS["own-store"])["store_password"]


def certify(path):
    """A self-signed certificate for localhost, with its key beside it."""
    command = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 "
        "-subj /CN=localhost -addext subjectAltName=DNS:localhost"
    )
    files = ["-out", path, "-keyout", path.with_suffix(".key")]
    subprocess.run([*command.split(), *files], check=True, capture_output=True)
    return path


@contextmanager
def redis_server(folder, *options, certificate=None):
    """A server set as deploy/store.conf tells an operator to. Yields its port."""
    folder.mkdir()
    (port,) = free_ports(1)
    shipped = (ROOT / "deploy" / "store.conf").read_text()
    (folder / "redis.conf").write_text(shipped.split("\n\n", 2)[2])
    listen = ["--port", port]
    if certificate:
        listen = ["--port", 0, "--tls-port", port, "--tls-auth-clients", "no"]
        listen += ["--tls-cert-file", certificate, "--tls-ca-cert-file", certificate]
        listen += ["--tls-key-file", certificate.with_suffix(".key")]
    command = ["redis-server", "./redis.conf", "--bind", "127.0.0.1", "--requirepass", PASSWORD]
    arguments = list(map(str, [*command, *listen, *options]))

    def listens():
        assert server.poll() is None, "redis-server exited"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(arguments, cwd=folder, stdout=subprocess.DEVNULL) as server:
        try:
            wait_until(listens)
            yield port
        finally:
            server.kill()


def documented_settings(port):
    return BLOCKS["own-store"].replace("store.example:6379", f"localhost:{port}")


def test_an_election_on_redis_with_passwords_and_tls(tmp_path):
    folder = create(tmp_path / "fleet").folder
    certificate = certify(folder / "store-ca.pem")
    with ExitStack() as stack:

        def server(name, *options, **tls):
            return stack.enter_context(redis_server(tmp_path / name, *options, **tls))

        set_for_peer(folder, "peer1", documented_settings(server("1", certificate=certificate)))
        port = server("2", "--tls-auth-clients", "yes", certificate=certificate)
        client_files = 'store_cert_file = "store-ca.pem"\nstore_key_file = "store-ca.key"'
        set_for_peer(folder, "peer2", documented_settings(port) + client_files)
        url = f"redis://:{PASSWORD.replace(' ', '%20')}@127.0.0.1:{server('3')}/2"
        set_for_peer(folder, "peer3", f'store_url = "{url}"')
        port = server("4", "--rename-command", "CONFIG", "")
        hosted = f'store_password = "{PASSWORD}"\nstore_assume_durable = true'
        set_for_peer(folder, "peer4", f'store_url = "redis://127.0.0.1:{port}"\n{hosted}')
        stack.callback(down, folder)

        cli(folder, "up")
        report = status(folder)
        assert report["spare"] == 1
        assert all(p["store"] is None and p["pids"]["store"] is None for p in report["peers"])
        items = [vote(f"A-{number:03}") for number in range(500)]
        with Client.open(folder) as client:
            assert all(isinstance(outcome, Receipt) for outcome in client.post_many(items))
        cli(folder, "down")
        cli(folder, "up")
        cli(folder, "close")
        with Client.open(folder) as client, pytest.raises(Refused):
            client.post(vote("A-007", b"a second vote"))
        wait_until_published(folder, 1)
        assert published_keys(folder) == [item.key for item in items]
    shown = str(report) + "".join(log.read_text() for log in (folder / "logs").iterdir())
    assert PASSWORD not in shown.replace("%20", " ")


@pytest.mark.parametrize(
    ("options", "trusted", "cause"),
    [
        (["--requirepass", "another"], True, "password"),
        (["--appendfsync", "everysec"], True, "appendfsync"),
        ([], False, "certificate"),
    ],
)
def test_up_says_why_a_store_cannot_be_used(tmp_path, options, trusted, cause):
    folder = create(tmp_path / "fleet", peers=1).folder
    known = certify(folder / "store-ca.pem")
    certificate = known if trusted else certify(tmp_path / "stranger.pem")
    with redis_server(tmp_path / "store", *options, certificate=certificate) as port:
        set_for_peer(folder, "peer1", documented_settings(port))
        try:
            message = cli(folder, "up", "--timeout", 30, expect=1).stderr
            assert processes_in(folder) == []
        finally:
            down(folder)
    assert "peer1-" in message
    assert cause in message.partition(" failed: ")[2].partition(" (see ")[0]
    assert PASSWORD not in message
