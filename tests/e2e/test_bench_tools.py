"""The benchmark's figures mean something only if its load generator notices wrong replies."""
import contextlib
import json
import socket
import subprocess
import urllib.request

import pytest

from harness import BUILD, PATIENCE, Client, free_port, wait_until

KEY = b"000-benchkey00000000"
ITEM = b"VALUE %s 0 100\r\n" % KEY


def start_load(port, options):
    command = [BUILD / "bench/load", "--port", str(port), *options.split()]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def result_of(load):
    output, errors = load.communicate(timeout=PATIENCE)
    assert load.returncode == 0, errors
    return json.loads(output)


def complaint_of(load):
    output, errors = load.communicate(timeout=PATIENCE)
    assert (load.returncode, output) == (1, "")
    return errors


@contextlib.contextmanager
def scripted(options):
    """Yields the generator, and the server's end of its one connection."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(PATIENCE)
        with start_load(listener.getsockname()[1], options) as load, \
                contextlib.closing(Client(listener.accept()[0])) as peer:
            yield load, peer


@contextlib.contextmanager
def serving(program, *arguments):
    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    port = free_port()
    with subprocess.Popen([BUILD / "bench" / program, *map(str, (port, *arguments))]) as process:
        try:
            wait_until(listening, program)
            yield port
        finally:
            process.terminate()


@pytest.fixture(scope="module")
def value():
    """What the generator stores under KEY."""
    with scripted("--count 1 --sets 100") as (load, peer):
        assert peer.line() == b"set %s 0 3600 100" % KEY
        stored = peer.line()
        peer.send("STORED\r\n")
        result_of(load)
    return stored


def test_the_right_reply_is_accepted_in_any_number_of_pieces(value):
    with scripted("--count 1") as (load, peer):
        assert peer.line() == b"get " + KEY
        peer.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for byte in ITEM + value + b"\r\nEND\r\n":
            peer.send(bytes([byte]))
        assert result_of(load)["hits"] == 1


@pytest.mark.parametrize("lossy", [0, 1])
def test_a_change_to_any_byte_of_a_reply_is_caught(value, lossy):
    right = ITEM + value + b"\r\nEND\r\n"
    for place in range(len(right)):
        with scripted(f"--count 1 --lossy {lossy}") as (load, peer):
            peer.line()
            peer.send(right[:place] + bytes([right[place] ^ 1]) + right[place + 1:])
            assert "wrong reply" in complaint_of(load), place


@pytest.mark.parametrize("options, reply", [
    ("", "END\r\n"),
    ("--lossy 1", "END\r\nEND\r\n"),
    ("--lossy 1", "SERVER_ERROR out of memory\r\n"),
    ("--sets 100", "SERVER_ERROR out of memory storing object\r\n"),
    ("--sets 100 --lossy 1", "NOT_STORED\r\n"),
    ("--workload counters --depth 2 --count 2", "STORED\r\n2\r\n"),
    ("--workload http", "HTTP/1.1 503 Unavailable\r\n\r\n"),
    ("--workload http", "HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\n" + "x" * 100),
])
def test_a_reply_of_the_wrong_kind_is_caught(options, reply):
    with scripted(f"--count 1 {options}") as (load, peer):
        peer.line()
        peer.send(reply)
        assert "wrong reply" in complaint_of(load)


def test_a_reply_that_never_ends_is_caught():
    with scripted("--count 1 --patience 1") as (load, peer):
        peer.line()
        peer.send(ITEM)
        assert "missing or cut short" in complaint_of(load)


def test_a_key_repeated_in_one_batch_of_a_trace_misses_once(tmp_path, value):
    (tmp_path / "trace").write_text("0\n0\n")
    with scripted(f"--workload aside --lossy 1 --depth 2 --trace {tmp_path}/trace") as (load, peer):
        assert [peer.line(), peer.line()] == [b"get " + KEY] * 2
        peer.send("END\r\nEND\r\n")
        assert [peer.line() for _ in range(3)] == [b"set %s 0 3600 100" % KEY, value, b"get " + KEY]
        peer.send(b"STORED\r\n" + ITEM + value + b"\r\nEND\r\n")
        result = result_of(load)
    assert (result["operations"], result["hits"], result["misses"]) == (2, 1, 1)


@pytest.mark.parametrize("size", [20, 4096, 32768])
def test_the_floor_gives_replies_that_the_generator_accepts(size):
    options = f"--size {size} --keys 1000 --count 2000 --depth 16 --multiget 10 --sets 50"
    with serving("floor", size) as port:
        result = result_of(start_load(port, options))
    assert result["operations"] == 2000 and 0 < result["hits"] < 2000


@pytest.mark.parametrize("delay", [0, 1])
def test_the_origin_serves_each_key_its_value_and_counts_requests(delay):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with serving("origin", 100, delay) as port:
        result = result_of(start_load(port, "--workload http --keys 99 --count 50 --connections 5"))
        with direct.open(f"http://127.0.0.1:{port}/count", timeout=PATIENCE) as response:
            assert (result["hits"], response.read()) == (50, b"50")
