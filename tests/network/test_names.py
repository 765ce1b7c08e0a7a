"""A fleet whose peers have host names, with the system's resolver and a name server of our own."""

import json
from contextlib import ExitStack, contextmanager

import pytest

from bb_mq.deployment.create import create
from tests.deployment.support import edit_settings, set_for_peer
from tests.fleets import Fleet
from tests.network.hosts import (
    all_hear_each_other,
    commission_of,
    needs_namespaces,
    new_host,
    set_hosts,
    wait_for_peers,
)
from tests.support import bb_mq, wait_until

pytestmark = needs_namespaces
# A query that is not answered takes 150 s, so whatever waited for one would fail its test.
RESOLVER = "nameserver 127.0.0.1\noptions timeout:30 attempts:5\n"
SILENT_ADDRESS = "192.0.2.99"


class Site:
    """One host that has every peer's address. Packets for its network's other addresses vanish."""

    def __init__(self, host, root):
        self.host, self.zone_file = host, root / "zone.json"
        self.zone = {f"peer{number}.test": [f"192.0.2.{number}"] for number in range(1, 5)}
        self.publish(self.zone)
        for name, text in [("resolv.conf", RESOLVER), ("nsswitch.conf", "hosts: dns\n")]:
            (root / name).write_text(text)
            host.run("mount", "--bind", root / name, f"/etc/{name}")
        host.ip(
            "link add void type veth",
            "link set void up arp off",
            "link set veth0 up",
            "route add 192.0.2.0/24 dev void",
            *(f"address add {address} dev lo" for (address,) in self.zone.values()),
        )
        folder = create(root / "fleet").folder
        set_hosts(folder, self.zone)
        self.fleet, self.commission = Fleet(folder), commission_of(folder, root / "commission")

    def publish(self, zone):
        draft = self.zone_file.with_suffix(".draft")
        draft.write_text(json.dumps(zone))
        draft.replace(self.zone_file)

    def move(self, name, address):
        self.host.ip(f"address delete {self.zone[name][0]} dev lo", f"address add {address} dev lo")
        self.zone[name] = [address]
        self.publish(self.zone)

    @contextmanager
    def serving(self, zone):
        self.publish(zone)
        try:
            yield
        finally:
            self.publish(self.zone)

    def wait_for_answers(self, expected):
        """Until just these peers answer a `status` that must look up their names."""
        wait_for_peers(
            self.host, self.commission, lambda peers: [p["up"] for p in peers] == expected
        )

    def wait_for_peers(self, condition):
        """Asked from the fleet's own folder, which needs no names to reach its peers."""
        wait_for_peers(self.host, self.fleet.folder, condition)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with ExitStack() as stack:
        site = Site(stack.enter_context(new_host()), tmp_path_factory.mktemp("names"))
        stack.enter_context(site.host.running("name_server.py", site.zone_file))
        stack.callback(bb_mq, "down", "--dir", site.fleet.folder)
        site.host.bb_mq(site.fleet.folder, "up")
        yield site


def test_each_address_of_a_name_is_tried(site):
    """Each name's IPv4 address, which comes first, leads nowhere."""
    site.host.ip("address add 2001:db8::99 dev lo nodad")
    with site.serving({name: [SILENT_ADDRESS, "2001:db8::99"] for name in site.zone}):
        site.wait_for_answers([True] * 4)
        assert site.host.post(site.commission, "several", ["yes"]) == ["receipted"]


def test_a_peer_that_moves_to_a_name_with_only_an_ipv6_address_is_followed(site):
    site.move("peer3.test", "2001:db8::3")
    site.wait_for_peers(lambda peers: "peer3" not in peers[0]["hears"])
    site.wait_for_answers([True] * 4)
    site.wait_for_peers(all_hear_each_other)


def test_one_peer_down_with_its_name_unanswered_delays_nothing_else(site):
    site.wait_for_peers(all_hear_each_other)
    with site.serving({name: own for name, own in site.zone.items() if name != "peer4.test"}):
        site.fleet.supervisor("stop", "peer4-peer")
        site.wait_for_answers([True, True, True, False])
        assert site.host.post(site.commission, "unanswered", ["yes"] * 10) == ["receipted"] * 10
        wait_until(lambda: site.host.http_status(site.fleet.deployment.web.port, "/healthz") == 200)
        assert "Period 1 is published" in site.host.bb_mq(site.commission, "close").stderr

        # The others' lookups of its name still hang, so they find it at its last address.
        site.fleet.supervisor("start", "peer4-peer")
        site.wait_for_peers(all_hear_each_other)


def test_a_peer_and_the_web_worker_listen_on_a_name_with_only_an_ipv6_address(site):
    """This comes last, since the web worker leaves loopback."""
    deployment = site.fleet.deployment
    site.move("peer2.test", "2001:db8::2")
    listen = deployment.addresses[1].requests.removeprefix("tcp://")
    set_for_peer(deployment.folder, "peer2", f'listen = "{listen}"')
    edit_settings(deployment.folder, 'listen = "127.0.0.1:', 'listen = "peer2.test:')
    site.host.bb_mq(deployment.folder, "restart", "peer2", "web")
    site.wait_for_answers([True] * 4)
