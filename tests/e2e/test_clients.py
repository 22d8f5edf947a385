"""Real clients and tools. Each client also reads through the loader."""
import json
import socket
import subprocess

import pylibmc
import pymemcache
import pytest

from binary import Binary, Op, packet
from harness import PATIENCE
from origin import Origin, Reply
from programs import output_of

MEMCACHED_TOOL = "/usr/share/memcached/scripts/memcached-tool"


@pytest.fixture
def origin():
    with Origin() as origin:
        origin.script("/one", "first")
        origin.script("/two", "second")
        origin.script("/broken", Reply(status=500))
        yield origin


@pytest.fixture
def server(larder, origin):
    return larder("--upstream", origin.url())


@pytest.mark.parametrize("flag", ["-a", "-b"], ids=["text", "binary"])
def test_memccapable_passes(larder, flag):
    report = output_of("memccapable", "-h", "127.0.0.1", "-p", larder().port, "-t", PATIENCE, flag)
    assert "All tests passed" in report


def test_pymemcache(server, origin):
    client = pymemcache.Client(server.address, timeout=PATIENCE)
    assert client.set_many({"n": "1", "large": "x" * 500000}) == []
    assert client.incr("n", 4) == 5
    assert not client.add("n", "0", noreply=False)
    value, cas = client.gets("large")
    assert value == b"x" * 500000
    assert [client.cas("large", "new", cas) for _ in range(2)] == [True, False]
    assert client.get("one") == b"first"
    assert client.get_many(["one", "none", "broken", "two", "n"]) == {
        "one": b"first", "two": b"second", "n": b"5"}
    assert origin.count("/one") == 1
    assert client.stats()[b"load_success"] == 2
    assert client.version() == b"1.6.45"


@pytest.mark.parametrize("binary", [False, True], ids=["text", "binary"])
def test_pylibmc(server, origin, binary):
    client = pylibmc.Client([f"127.0.0.1:{server.port}"], binary=binary, behaviors={"cas": True})
    assert client.set_multi({"n": 1, "pickled": {"a": [1]}}) == []
    assert client.incr("n", 4) == 5
    assert client.touch("n", 100)
    value, cas = client.gets("pickled")
    assert value == {"a": [1]}
    assert [client.cas("pickled", "new", cas) for _ in range(2)] == [True, False]
    assert client.get("one") == b"first"
    assert client.get_multi(["one", "none", "broken", "two", "n"]) == {
        "one": b"first", "two": b"second", "n": 5}
    assert origin.count("/one") == 1
    assert client.get_stats()[0][1]["version"] == b"1.6.45"


def php_session(server, name, code):
    return output_of("php", "-d", "session.save_handler=memcached",
                     "-d", f"session.save_path=127.0.0.1:{server.port}",
                     "-r", f"session_id('{name}'); session_start(); {code}")


def test_php_keeps_a_session_and_releases_its_lock(larder):
    server = larder()
    visit = "echo $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;"
    assert [php_session(server, "abc", visit) for _ in range(3)] == ["1", "2", "3"]
    assert php_session(server, "abc", "echo $_SESSION['visits'];") == "3"
    stats = server.stats()
    assert (stats["curr_items"], stats["touch_hits"]) == (1, 1)


def test_php_loads_a_session(server, origin):
    origin.script("/memc.sess.key.abc", 'user|s:3:"ada";')
    assert php_session(server, "abc", "echo $_SESSION['user'];") == "ada"


def test_php_lists_keys_and_reads_the_version(server):
    report = output_of("php", "-r", f"""
        $client = new Memcached();
        $client->addServer('127.0.0.1', {server.port});
        echo json_encode([$client->get('one'), $client->getAllKeys(),
                          array_values($client->getVersion())]);""")
    assert json.loads(report) == ["first", ["one"], ["1.6.45"]]


def test_dalli(server):
    report = output_of("ruby", "-rdalli", "-rjson", "-e", f"""
        Dalli.logger.level = Logger::ERROR
        client = Dalli::Client.new('127.0.0.1:{server.port}', socket_timeout: {PATIENCE})
        client.set('list', [1, 2])
        client.cas('list') {{ |list| list + [3] }}
        puts JSON.generate([client.incr('n', 1, 0, 7), client.get('one'),
                            client.get_multi('one', 'none', 'broken', 'two', 'list')])""")
    assert json.loads(report) == [7, "first", {"one": "first", "two": "second", "list": [1, 2, 3]}]


def test_quiet_gets_load_side_by_side_and_answer_in_order(server, origin):
    gate, keys = origin.gate(), [b"a", b"b", b"c"]
    for key in keys:
        origin.script("/" + key.decode(), Reply(key * 2, gate=gate))
    client = Binary(server.connect())
    client.send(*(packet(Op.GETKQ, key) for key in [b"none", *keys]), packet(Op.NOOP))
    gate.wait_for(len(keys))
    gate.open()
    assert [(reply.key, reply.value) for reply in client.until_noop()] == [
        (key, key * 2) for key in keys]


def test_mg_loads_unless_it_peeks_or_takes_a_lease(server, origin):
    client = server.connect()
    assert client.ask("mg one v Lpeek") == b"EN"
    assert client.ask("mg two s N30") == b"HD s0 W"
    assert origin.count() == 0
    assert (client.ask("mg one v"), client.line()) == (b"VA 5", b"first")


def test_telnet(server):
    keyboard, terminal = socket.socketpair()
    keyboard.settimeout(PATIENCE)
    command = ["telnet", "127.0.0.1", str(server.port)]
    with keyboard, terminal, subprocess.Popen(command, stdin=terminal, stdout=terminal) as telnet:
        try:
            screen = keyboard.makefile()
            keyboard.sendall(b"set k 0 0 5\nhello\nget k one\n")
            lines = [line.strip() for line in iter(screen.readline, "END\n")]
        finally:
            telnet.kill()
    assert lines[-5:] == ["STORED", "VALUE k 0 5", "hello", "VALUE one 0 5", "first"]


def test_memcached_tool_reports(larder):
    server = larder("-o", "track_sizes")
    for key in "abc":
        server.connect().set(key, "value")

    def rows(mode):
        report = output_of("perl", MEMCACHED_TOOL, f"127.0.0.1:{server.port}", mode)
        return [line.split() for line in report.splitlines()]
    assert [(row[0], row[4]) for row in rows("display")[1:]] == [("1", "3")]
    assert ["curr_items", "3"] in rows("stats")
    assert ["maxconns", "1024"] in rows("settings")
    assert [row[1] for row in rows("sizes")[1:]] == ["3"]


def test_memcached_tool_copies_a_cache(larder):
    source, target = larder(), larder().connect()
    source.connect().set("a%b", "value", flags=7)
    dump = output_of("perl", MEMCACHED_TOOL, f"127.0.0.1:{source.port}", "dump")
    assert target.ask(dump.strip().replace("\n", "\r\n")) == b"STORED"
    assert target.ask("mg a%b f s") == b"HD f7 s5"
