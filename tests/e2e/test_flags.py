"""memcached's flags, each seen to take effect, and the sockets that larder listens on."""
import os
import pwd
import re
import resource
import signal
import socket
import stat
from pathlib import Path

import pytest

from binary import Binary, Op, Status, packet
from harness import BUILD, PATIENCE, SANITIZER, Client, free_port, wait_until
from programs import is_closed, output_of, refusal


def listeners(client):
    fields = client.stats("conns")
    return [fields[name.replace("state", "addr")]
            for name, state in fields.items() if state == "conn_listening"]


def process_field(server, file, name):
    text = Path(f"/proc/{server.process.pid}/{file}").read_text()
    return re.search(rf"^{name}\s+(.*)", text, re.M)[1].split()


def test_only_loopback_is_listened_on_by_default(larder):
    hosts = {address.rsplit(":", 1)[0] for address in listeners(larder().connect())}
    assert hosts - {"tcp6:[::1]"} == {"tcp:127.0.0.1"}


def test_ipv6_is_served_or_its_absence_is_named(larder):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        assert "cannot listen on ::1" in refusal("-l", "::1")
    else:
        server = larder("-l", "::1")
        assert server.connect(("::1", int(server.ports["TCP INET6"]))).set("k", "v") == b"STORED"


def test_several_addresses_share_one_cache(larder):
    first, second = ("127.0.0.1", free_port()), ("127.0.0.2", free_port())
    server = larder("-l", "%s:%d,%s:%d" % (*first, *second))
    server.connect(first).set("k", "v")
    assert server.connect(second).get("k") == b"v"


def test_a_unix_socket_replaces_tcp_and_has_its_mask(larder, tmp_path):
    path = tmp_path / "s"
    server = larder("-s", path, "-a", "0660")
    assert stat.S_IMODE(path.stat().st_mode) == 0o660
    assert listeners(server.connect(path)) == [f"unix:{path}"]
    server.stop(signal.SIGKILL)
    larder("-s", path).stop()
    assert not path.exists()


def test_a_file_in_the_sockets_place_is_left_alone(tmp_path):
    (tmp_path / "s").write_text("precious")
    assert str(tmp_path / "s") in refusal("-s", tmp_path / "s")
    assert (tmp_path / "s").read_text() == "precious"


def test_a_busy_port_stops_the_start(larder):
    port = larder().port
    assert re.search(f"{port}.*Address already in use", refusal("-p", port))


@pytest.mark.parametrize("flags, cause", [
    ("-U 11211", "UDP"), ("-o ext_path=/x", "ext_path"), ("-o proxy_config=x", "proxy_config"),
    ("-o drop_privileges", "drop_privileges"), ("-o bogus", "bogus"), ("-t 0", "out of range"),
    ("-B http", "auto ascii binary"), ("-I 48m", "half"), ("-p 0", "nothing to listen on"),
    ("--memory-lim=64", "--memory-limit"), ("-l 127.0.0.1:99999", "99999")])
def test_what_cannot_be_done_is_refused_by_name(flags, cause):
    assert cause in refusal(*flags.split())


def test_a_charts_arguments_are_understood(larder):
    server = larder("-m 128", "--extended=modern,track_sizes", "-I 2m", "-c 2000", "-v", "-U0")
    settings = server.stats("settings")
    assert [settings[name] for name in ("maxbytes", "item_size_max", "maxconns", "verbosity")] == [
        128 << 20, 2 << 20, 2000, 1]
    assert server.connect().set("k", "x" * 1500000) == b"STORED"
    assert "no effect" in server.log()


def test_a_daemon_is_ready_when_its_parent_ends(tmp_path):
    port, pid_file = free_port(), tmp_path / "pid"
    output_of(BUILD / "larder", "-u", "root", "-d", "-P", "pid", "-p", port, cwd=tmp_path)
    pid = int(pid_file.read_text())
    try:
        assert Client(("127.0.0.1", port)).stats()["pid"] == pid == os.getsid(pid)
    finally:
        os.kill(pid, signal.SIGTERM)
    wait_until(lambda: not pid_file.exists(), "the pid file to go")


def test_u_drops_root_and_is_otherwise_ignored():
    expected = os.getuid() or pwd.getpwnam("nobody").pw_uid
    port = free_port()
    output_of(BUILD / "larder", "-u", "nobody", "-d", "-A", "-p", port)
    client = Client(("127.0.0.1", port))
    try:
        status = Path(f"/proc/{client.stats()['pid']}/status").read_text()
    finally:
        client.send("shutdown\r\n")
    assert re.search(r"Uid:(.*)", status)[1].split() == [str(expected)] * 4
    assert is_closed(client)


def test_b_sets_the_backlog(larder):
    server = larder("-b", 17)
    assert output_of("ss", "-Hltn", "src", f"127.0.0.1:{server.port}").split()[2] == "17"


def test_r_raises_the_limit_on_core_files(larder):
    hard = resource.getrlimit(resource.RLIMIT_CORE)[1]
    server = larder("-r", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_CORE, (0, hard)))
    soft, hard = process_field(server, "limits", "Max core file size")[:2]
    assert soft == hard


def test_k_locks_memory_or_says_why_not(larder):
    server = larder("-k")
    locked = process_field(server, "status", "VmLck:")[0] != "0"
    # Sanitizers turn mlockall into a call that succeeds and does nothing.
    assert locked != ("memory is not locked" in server.log()) or SANITIZER
    assert server.connect().set("k", "v") == b"STORED"


def test_huge_pages_are_asked_for(larder):
    server = larder("-L")
    server.connect().set("k", "v")
    mappings = Path(f"/proc/{server.process.pid}/smaps").read_text()
    asked = re.search(r"^VmFlags:.* hg", mappings, re.M)
    assert bool(asked) == Path("/sys/kernel/mm/transparent_hugepage").exists()


def test_capital_r_makes_a_pipeline_yield(larder):
    client = larder("-R", 1).connect()
    client.send("mn\r\n" * 20)
    assert client.read(80) == b"MN\r\n" * 20
    assert client.stats()["conn_yields"] >= 19


def test_capital_m_refuses_writes_and_evicts_nothing(larder):
    client = larder("-M", "-m", 4).connect()
    replies = [client.set(number, "x" * 3000) for number in range(2000)]
    assert set(replies) == {b"STORED", b"SERVER_ERROR out of memory storing object"}
    stats = client.stats()
    assert (stats["curr_items"], stats["evictions"]) == (replies.count(b"STORED"), 0)


def test_capital_c_turns_cas_off(larder):
    client = larder("-C").connect()
    client.set("k", "v")
    assert client.ask("mg k c") == b"HD c0"
    assert client.ask("cas k 0 0 1 0\r\nx") == b"EXISTS"


@pytest.mark.parametrize("flag, commands", [
    ("-F", ["flush_all", "flush_all 10", "delete_prefix k"]),
    ("-X", ["lru_crawler metadump all", "lru_crawler mgdump all", "stats cachedump 1 0",
            "stats detail dump"]),
    ("-W", ["watch", "watch removals"])])
def test_a_flag_forbids_its_commands(larder, flag, commands):
    client = larder(flag).connect()
    client.set("k", "v")
    for command in commands:
        assert re.fullmatch(rb"(CLIENT_)?ERROR.*", client.ask(command)), command
    assert client.get("k") == b"v"


def test_capital_f_holds_in_the_binary_protocol(larder):
    client = Binary(larder("-F").connect())
    client.set("k", "v")
    assert client.ask(Op.FLUSH).status == Status.AUTH_ERROR
    assert client.get("k") == b"v"


@pytest.mark.parametrize("command", ["shutdown", "shutdown graceful"])
def test_shutdown_needs_capital_a(larder, command):
    assert larder().connect().ask(command) == b"SERVER_ERROR: shutdown not enabled"
    server = larder("-A")
    assert server.connect().ask("shutdown soon") == b"CLIENT_ERROR invalid shutdown mode"
    server.connect().send(command + "\r\n")
    assert server.process.wait(PATIENCE) == 0


def test_capital_b_allows_one_protocol(larder):
    client = larder("-B", "binary").connect()
    client.send("version\r\n" * 3)
    assert is_closed(client)
    client = larder("-B", "ascii").connect()
    assert client.ask(packet(Op.VERSION)) == b"ERROR"


def test_a_connection_over_the_limit_is_refused(larder):
    server = larder("-c", 3)
    clients = [server.connect() for _ in range(3)]
    assert server.connect().line() == b"ERROR Too many open connections"
    assert clients[0].stats()["rejected_connections"] == 1
    clients.pop().close()
    wait_until(lambda: clients[0].stats()["curr_connections"] == 2)
    assert server.connect().ask("mn") == b"MN"


def test_without_maxconns_fast_it_waits_its_turn(larder):
    server = larder("-c", 2, "-o", "no_maxconns_fast")
    first, second, waiting = (server.connect() for _ in range(3))
    wait_until(lambda: first.stats()["accepting_conns"] == 0)
    second.close()
    assert waiting.ask("mn") == b"MN"


def test_an_idle_connection_is_closed(larder):
    server = larder("-o", "idle_timeout=1")
    assert is_closed(server.connect())
    assert server.stats()["idle_kicks"] >= 1
