"""Several larders: behind twemproxy, and in two tiers."""
import signal
import socket
import subprocess

import pytest

from harness import ROOT, Client, free_port, wait_until
from origin import Origin, Reply
from upstreams import program


@pytest.fixture
def source():
    with Origin() as origin:
        origin.default = lambda request: request.path
        yield origin


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def fleet(larder, source, tmp_path):
    """Three nodes, and a function that connects to the shipped proxy in front of them."""
    nodes = [larder("--upstream", source.url()) for _ in range(3)]
    port = free_port()
    text = (ROOT / "conf/nutcracker.yml").read_text()
    for shipped, actual in enumerate([port, *(node.port for node in nodes)], start=11211):
        text = text.replace(f":{shipped}", f":{actual}")
    (tmp_path / "proxy.yml").write_text(text)
    clients = []

    def connect():
        clients.append(Client(("127.0.0.1", port)))
        return clients[-1]

    command = [program("nutcracker"), "-c", tmp_path / "proxy.yml", "-o", tmp_path / "proxy.log",
               "-a", "127.0.0.1", "-s", str(free_port())]
    with subprocess.Popen(command) as proxy:
        try:
            wait_until(lambda: accepts(port), "twemproxy")
            yield nodes, connect
        finally:
            proxy.kill()
            for client in clients:
                client.close()


def test_a_stampede_through_the_proxy_makes_one_origin_request(fleet, source):
    nodes, connect = fleet
    gate = source.gate()
    source.script("/cold", Reply("value", gate=gate))
    clients = [connect() for _ in range(200)]
    for client in clients:
        client.send("get cold\r\n")
    wait_until(lambda: sum(node.stats()["get_misses"] for node in nodes) == 200, "all to wait")
    gate.open()
    assert all(client.values() == {b"cold": b"value"} for client in clients)
    assert source.count() == 1


def test_the_other_nodes_load_the_keys_of_one_that_is_killed(fleet, source):
    nodes, connect = fleet
    keys = [f"{number * 7919}-key" for number in range(150)]
    client = connect()
    assert all(client.get(key) == f"/{key}".encode() for key in keys)
    held = [node.stats()["curr_items"] for node in nodes]
    assert sum(held) == len(keys) and all(held)

    nodes[0].stop(signal.SIGKILL)

    def served(key):
        line = client.ask(f"get {key}")
        return line.startswith(b"VALUE") and [client.line(), client.line()][0]
    for key in keys:
        assert wait_until(lambda: served(key)) == f"/{key}".encode()
    assert source.count() == len(keys) + held[0]


def test_two_tiers_load_once_and_a_write_reaches_the_other_near_cache_in_time(larder, source):
    shared = larder("--upstream", source.url())
    text = (ROOT / "conf/near.conf").read_text().replace(":11212", f":{shared.port}")
    first, second = larder(config=text), larder(config=text)
    assert first.connect().get("key") == second.connect().get("key") == b"/key"
    assert source.count() == 1
    assert first.connect().set("key", "new") == b"STORED"
    assert shared.connect().get("key") == b"new"
    second.advance(5)
    assert second.connect().get("key") == b"new"
