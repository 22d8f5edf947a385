"""Several larders: behind twemproxy, following one database, and in two tiers."""
import contextlib
import re
import signal
import socket
import subprocess

import pytest

from following import wait_for_following
from harness import ROOT, Client, free_port, wait_until
from origin import Origin, Reply
from upstreams import PASSWORD, USER, program

pytest_plugins = ["upstreams"]


@pytest.fixture
def source():
    with Origin() as origin:
        origin.default = lambda request: request.path
        yield origin


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def proxy_for(nodes, tmp_path):
    """Yields a function that connects to the shipped proxy in front of three nodes."""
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
            yield connect
        finally:
            proxy.kill()
            for client in clients:
                client.close()


@pytest.fixture
def fleet(larder, source, tmp_path):
    nodes = [larder("--upstream", source.url()) for _ in range(3)]
    with proxy_for(nodes, tmp_path) as connect:
        yield nodes, connect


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


def test_three_nodes_behind_the_proxy_follow_one_database(larder, postgresql, tmp_path):
    manual = re.search("```sql\n(.*?)```", (ROOT / "docs/fleet.md").read_text(), re.S)[1]
    postgresql.sql("DROP DATABASE IF EXISTS shop WITH (FORCE); CREATE DATABASE shop;\n"
                   f"\\c shop\n\\cd {ROOT}\n{manual}")
    text = (ROOT / "conf/fleet.conf").read_text().replace(":5432", f":{postgresql.port}")
    nodes = [larder(config=text, env={"PGUSER": USER, "PGPASSWORD": PASSWORD}) for _ in range(3)]
    for node in nodes:
        wait_for_following(node, "products")
    ids = [number * 7919 for number in range(1, 61)]
    with proxy_for(nodes, tmp_path) as connect:
        client = connect()

        def after(statement, expected):
            postgresql.sql(f"\\c shop\n{statement}")
            wait_until(lambda: {client.get(f"product:{id}") for id in ids} == {expected}, statement)

        after("", None)
        after(f"INSERT INTO products SELECT unnest(ARRAY{ids}), '1'", b"1")
        assert all(node.stats()["curr_items"] for node in nodes)
        after("UPDATE products SET document = '2'", b"2")
        after("TRUNCATE products", None)


def test_two_tiers_load_once_and_a_write_reaches_the_other_near_cache(larder, source):
    shared = larder("--upstream", source.url())
    text = (ROOT / "conf/near.conf").read_text().replace(":11212", f":{shared.port}")
    first, second = larder(config=text), larder(config=text)
    wait_for_following(first)
    wait_for_following(second)
    assert first.connect().get("key") == second.connect().get("key") == b"/key"
    assert source.count() == 1
    assert first.connect().set("key", "new") == b"STORED"
    assert shared.connect().get("key") == b"new"
    wait_until(lambda: second.stats()["follow_notices"] == 1, "the notice")
    assert second.connect().get("key") == b"new"
