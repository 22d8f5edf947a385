"""Named caches, retention, removal events and delete_prefix."""
import os

import pytest

from harness import SANITIZER, wait_until
from origin import Origin

MIB = 1 << 20


def watching(server, streams):
    watcher = server.connect()
    assert watcher.ask("watch " + streams) == b"OK"
    return watcher


def test_each_cache_has_its_own_upstream_and_figures(larder):
    with Origin() as origin:
        origin.default = lambda request: request.path
        client = larder(config=f"[cache users]\nprefix = u:\nupstream = {origin.url('/u/{id}')}\n"
                               f"[cache admins]\nprefix = u:a:\nupstream = {origin.url()}\n"
                        ).connect()
        assert [client.get(key) for key in ("u:1", "u:1", "u:a:1", "x")] == [
            b"/u/1", b"/u/1", b"/u%3Aa%3A1", None]
    stats = client.stats("caches")
    assert [stats[name + ":hit_rate"] for name in ("users", "admins", "default")] == [
        "0.5000", "0.0000", "0.0000"]
    assert (stats["users:curr_items"], stats["default:get_misses"]) == (1, 1)
    assert 0 < stats["users:load_time_p50_us"] <= stats["users:load_time_p99_us"]


def test_one_tenant_cannot_evict_another_and_policy_none_pins(larder):
    client = larder("-m", 16, config="[cache own]\nprefix = own\nmemory = 2m\n"
                    "[cache pins]\nprefix = pin\nmax_items = 5\npolicy = none\n").connect()
    client.fill("own", 1000, 1000)
    client.fill("pin", 5, 10)
    assert client.set("pin5", "v") == b"SERVER_ERROR out of memory storing object"
    client.fill("other", 30_000, 1000)
    stats = client.stats("caches")
    assert (stats["own:curr_items"], stats["pins:curr_items"]) == (1000, 5)
    others = stats["default:curr_items"]
    assert stats["default:removed_size"] == 30_000 - others > 0
    client.fill("own", 10_000, 1000)
    stats = client.stats("caches")
    assert stats["own:bytes"] <= 2 * MIB and stats["default:curr_items"] >= others * 0.9


def test_expire_after_access_keeps_what_is_read(larder):
    server = larder(config="[cache default]\nexpire_after_access = 100s\n")
    client = server.connect()
    client.fill("k", 2, 1)
    for _ in range(3):
        server.advance(60)
        assert client.get("k0") == b"v"
    assert client.get("k1") is None


def test_watchers_hear_of_removals_with_each_cause(larder):
    server = larder(config="[cache one]\nprefix = one\nmax_items = 1\n"
                           "[cache weak]\nprefix = weak\nretention = weak\n")
    watcher, selective = watching(server, "removals"), watching(server, "removals one")
    client = server.connect()
    client.set("k", "a")
    client.ask("touch k 100")
    client.set("k", "bb")
    client.ask("delete k")
    client.set("one1", "ccc")
    client.set("one2", "")
    client.set("unread", "dddd", ttl=100)
    server.advance(107)
    assert [watcher.line() for _ in range(4)] == [
        b"key=k cause=replaced size=1", b"key=k cause=explicit size=2",
        b"key=one1 cause=size size=3", b"key=unread cause=expired size=4"]
    client.set("weak", "eeeee")
    client.close()
    assert watcher.line() == b"key=weak cause=collected size=5"
    server.connect().ask("flush_all")
    assert watcher.line() == b"key=one2 cause=explicit size=0"
    assert [selective.line().split()[0] for _ in range(2)] == [b"key=one1", b"key=one2"]


def test_a_weak_entry_goes_with_the_connection_that_wrote_it_last(larder):
    server = larder(config="[cache default]\nretention = weak\n")
    first, second = server.connect(), server.connect()
    first.fill("k", 5000, 1)
    second.set("k7", "taken over")
    assert second.get("k8") == b"v" and second.ask("touch k8 100") == b"TOUCHED"
    first.reset()
    wait_until(lambda: second.stats()["curr_items"] == 1, "the weak entries to go")
    assert second.get("k7") == b"taken over" and second.stats()["removed_collected"] == 4999


class Machine:
    """A pretend /proc and /sys, in which a host or a cgroup of 1000 MiB can run short."""

    def __init__(self, root, kind):
        self.root, self.kind = root, kind
        self.write("proc/self/cgroup", "0::/\n" if kind == "v2" else "4:memory:/\n")
        self.set_available(900)

    def write(self, name, text):
        (self.root / name).parent.mkdir(parents=True, exist_ok=True)
        (self.root / "next").write_text(str(text))
        os.replace(self.root / "next", self.root / name)

    def set_available(self, mib):
        total, free = (1000, mib) if self.kind == "host" else (64_000, 60_000)
        self.write("proc/meminfo", f"MemTotal: {total << 10} kB\nMemAvailable: {free << 10} kB\n")
        names = {"v1": ["memory/memory.usage_in_bytes", "memory/memory.limit_in_bytes"],
                 "v2": ["memory.current", "memory.max"], "host": []}[self.kind]
        for name, amount in zip(names, (1000 - mib, 1000)):
            self.write("sys/fs/cgroup/" + name, amount * MIB)


@pytest.mark.parametrize("kind", ["host", "v1", "v2"])
def test_a_soft_cache_gives_memory_back_when_the_machine_is_short_and_regrows(
        larder, tmp_path, kind):
    machine = Machine(tmp_path / "machine", kind)
    server = larder("-m", 128, config="[cache soft]\nprefix = soft\nretention = soft\n",
                    env={"LARDER_TEST_HOST_ROOT": str(machine.root)})
    client = server.connect()
    client.fill("soft", 10_000, 3000)
    client.fill("strong", 1000, 3000)
    resident = server.memory("VmRSS")

    machine.set_available(20)
    floor = 8 * 512 * 1024  # for its eight segments
    wait_until(lambda: client.stats("caches")["soft:limit_maxbytes"] == floor, "it to shrink")
    wait_until(lambda: client.stats("caches")["soft:removed_collected"] > 9000, "entries to go")
    stats = client.stats("caches")
    assert stats["soft:bytes"] < floor and stats["default:curr_items"] == 1000
    assert client.set("soft-new", "v") == b"STORED" and client.get("soft-new") == b"v"
    client.ask("delete soft-new")
    if SANITIZER != "thread":  # whose own memory grows with the work of evicting
        wait_until(lambda: server.memory("VmRSS") < resident - 20, "memory to reach the system")

    machine.set_available(900)
    wait_until(lambda: client.stats("caches")["soft:limit_maxbytes"] > 50 * MIB, "room again")
    client.fill("soft", 10_000, 3000)
    assert client.stats("caches")["soft:curr_items"] == 10_000


def test_delete_prefix_removes_just_that_prefix_from_every_store(larder):
    client = larder(config="[cache inner]\nprefix = a:b\nmemory = 8m\n").connect()
    for prefix in (b"a:", b"a:b", b"ab"):
        client.fill(prefix, 20_000, 1)
    client.send("delete_prefix a: noreply\r\nget a:1 a:b1 ab1\r\n")
    assert client.values() == {b"ab1": b"v"}
    assert client.stats()["curr_items"] == 20_000
    assert client.ask("delete_prefix").startswith(b"CLIENT_ERROR")


def test_disabling_flush_forbids_delete_prefix(larder):
    client = larder("-F").connect()
    client.set("k", "v")
    assert client.ask("delete_prefix k") == b"CLIENT_ERROR delete_prefix not allowed"
    assert client.get("k") == b"v"


def test_a_store_of_its_own_does_not_escape_the_servers_max_items(larder):
    client = larder("--max-items", 10, config="[cache default]\npolicy = lru\n").connect()
    client.fill("k", 100, 1)
    assert client.stats()["curr_items"] == 10
