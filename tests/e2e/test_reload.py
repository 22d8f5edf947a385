"""SIGHUP and --check-config."""
import concurrent.futures
import subprocess
import threading

import pytest

from harness import BUILD, PATIENCE, wait_until
from origin import Origin, Reply


@pytest.fixture
def scripted():
    with Origin() as origin:
        origin.default = lambda request: request.path
        yield origin


def loading(origin, version, extra=""):
    return f"[cache default]\nupstream = {origin.url('/' + version + '/{key}')}\n{extra}"


def test_a_new_upstream_is_used_and_entries_and_connections_stay(larder, scripted):
    server = larder(config=loading(scripted, "one"))
    client = server.connect()
    assert client.get("a") == b"/one/a"
    assert "reloaded" in server.reload(loading(scripted, "two"))
    assert (client.get("a"), client.get("b")) == (b"/one/a", b"/two/b")
    assert "reloaded" in server.reload("")
    assert (client.get("a"), client.get("c")) == (b"/one/a", None)


@pytest.mark.parametrize("bad, cause", [
    ("[cache default]\nupstrem = http://127.0.0.1/{key}\n", "larder.conf:2"),
    ("[cache default]\nupstream = gopher://127.0.0.1/{key}\n", "gopher"),
    ("[server]\nmemory = 8m\n[cache a]\nprefix = a\nmemory = 1g\n", "memory"),
])
def test_a_bad_file_leaves_the_old_settings_running_and_says_why(larder, scripted, bad, cause):
    server = larder(config=loading(scripted, "one"))
    logged = server.reload(bad)
    assert "reload failed" in logged and cause in logged
    assert server.connect().get("a") == b"/one/a"


def test_limits_follow_the_file(larder):
    server = larder(config="[server]\nmemory = 32m\n")
    client = server.connect()
    for number in range(200):
        client.set(number, "x" * 100_000)
    server.reload("[server]\nmemory = 8m\nmax_item_size = 50k\n")
    wait_until(lambda: client.stats()["bytes"] <= 8 << 20, "the cache to shrink")
    assert client.stats()["curr_items"] > 50
    assert client.set("new", "x" * 100_000) == b"SERVER_ERROR object too large for cache"
    server.reload("[server]\nmemory = 8m\nmax_items = 3\n")
    assert client.stats()["curr_items"] == 3


def test_a_setting_that_needs_a_restart_is_named_and_kept(larder):
    server = larder(config="[server]\nthreads = 2\n")
    logged = server.reload("[server]\nthreads = 3\n")
    assert "threads" in logged and "restart" in logged
    assert server.stats()["threads"] == 2


def test_entries_move_to_a_new_cache_with_their_prefix(larder):
    server = larder(config="")
    client = server.connect()
    client.set("user:1", "kept", flags=7)
    server.reload("[cache users]\nprefix = user:\nmemory = 8m\n")
    assert client.ask("mg user:1 f s") == b"HD f7 s4"
    caches = client.stats("caches")
    assert (caches["users:curr_items"], caches["default:curr_items"]) == (1, 0)


@pytest.mark.parametrize("version, afterwards", [("one", b"early"), ("two", b"/two/a")])
def test_a_load_in_flight_is_answered_and_kept_only_if_its_upstream_is(
        larder, scripted, version, afterwards):
    gate = scripted.gate()
    scripted.script("/one/a", Reply("early", gate=gate), "again")
    server = larder(config=loading(scripted, "one"))
    client = server.connect()
    client.send("get a\r\n")
    gate.wait_for()
    server.reload(loading(scripted, version, "[server]\nmemory = 32m\n"))
    gate.open()
    assert client.values() == {b"a": b"early"}
    assert client.get("a") == afterwards


def test_no_increment_is_lost_while_reloads_move_the_counter(larder):
    server = larder(config="")
    server.connect().set("n:count", 0)
    done = threading.Event()

    def count(client):
        total = 0
        while not done.is_set():
            assert client.ask("incr n:count 1").isdigit()
            total += 1
        return total

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        totals = [pool.submit(count, server.connect()) for _ in range(4)]
        try:
            for turn in range(10):
                own = "[cache n]\nprefix = n:\nmemory = 4m\n"
                assert "reloaded" in server.reload("" if turn % 2 else own)
        finally:
            done.set()
    assert int(server.connect().get("n:count")) == sum(total.result() for total in totals)


@pytest.mark.parametrize("text, status, said", [
    ("[cache a]\nprefix = a\nupstream = http://127.0.0.1:1/{id}\n", 0, "valid"),
    ("[cache a]\nprefix = a\nupstream = http://{id}/\n", 64, "[cache a]"),
    ("[server]\nauth_file = absent\n", 64, "absent"),
    ("[server]\nlisten = 127.0.0.1:abc\n", 64, "expected host"),
    ("[server]\nlisten = mtls:127.0.0.1\n", 64, "TLS is off"),
    ("[server]\nadmin = 127.0.0.1:99999\n", 64, "expected host"),
])
def test_check_config_checks_without_starting(tmp_path, text, status, said):
    path = tmp_path / "larder.conf"
    path.write_text(text)
    result = subprocess.run([BUILD / "larder", "--config", path, "--check-config"],
                            capture_output=True, text=True, timeout=PATIENCE)
    assert result.returncode == status
    assert said in result.stdout + result.stderr


def test_a_new_upstream_is_not_asked_to_confirm_the_old_ones_value(larder, scripted):
    scripted.default = lambda request: (Reply(status=304) if "if-none-match" in request.headers
                                        else Reply(request.path, headers={"ETag": '"1"'}))
    server = larder(config=loading(scripted, "one"))
    client = server.connect()
    assert client.get("a") == b"/one/a"
    server.reload(loading(scripted, "two"))
    assert client.ask("refresh a") == b"OK"
    wait_until(lambda: client.stats()["load_success"] == 2)
    assert client.get("a") == b"/two/a"


def test_memory_cut_to_a_sliver_still_holds_entries(larder):
    server = larder(config="[server]\nmemory = 4096m\n")
    client = server.connect()
    client.fill("k", 20_000, 10)
    assert "reloaded" in server.reload("[server]\nmemory = 48m\n")
    assert client.set("new", "v") == b"STORED" and client.get("new") == b"v"
    assert client.stats()["curr_items"] == 20_001


@pytest.mark.parametrize("policy", ["tinylfu", "none"])
def test_a_deep_cut_and_its_undoing_keep_what_is_read_or_pinned(larder, policy):
    def config(memory):
        return f"[cache a]\nprefix = a\npolicy = {policy}\nmemory = {memory}"
    server = larder("-m", 512, config=config("256m"))
    client = server.connect()
    client.fill("a", 1000, 20_000)
    kept = [f"a{number}" for number in range(1000 if policy == "none" else 50)]
    for memory in ("7m", "256m"):
        assert all(map(client.get, kept))
        assert "reloaded" in server.reload(config(memory))
    assert all(map(client.get, kept))


def test_a_weak_entry_follows_its_prefix_and_still_goes_with_its_connection(larder):
    locks = "[cache {}]\nprefix = {}\nretention = weak\npolicy = none\n".format
    server = larder(config=locks("locks", "lock:"))
    holder, rival = server.connect(), server.connect()
    assert holder.set("lock:job:1", "mine") == b"STORED"
    assert "reloaded" in server.reload(locks("locks", "lock:") + locks("jobs", "lock:job:"))
    assert rival.set("lock:job:1", "mine", command="add") == b"NOT_STORED"
    holder.close()
    wait_until(lambda: rival.get("lock:job:1") is None, "the entry to go")
