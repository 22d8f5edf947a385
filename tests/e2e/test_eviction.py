"""What an application wrote is there when it comes back for it, in a cache full of popular keys."""
import pytest

MIB = 2**20
SETUPS = [(16, 1, "tinylfu"), (32, 4, "tinylfu"), (16, 2, "lru")]


def held(client, prefix, count):
    """Reads the keys that Client.fill wrote, and returns how many are there."""
    found = 0
    for first in range(0, count, 2000):
        numbers = range(first, min(first + 2000, count))
        client.send("".join(f"mg {prefix}{number} q\r\n" for number in numbers) + "mn\r\n")
        found += sum(1 for _ in iter(client.line, b"MN"))
    return found


def full_cache(larder, memory, threads, settings, size=1000):
    """Returns the server and a client. Every entry has been read twice."""
    server = larder("-m", memory, "-t", threads, config=f"[server]\n{settings}\n")
    client = server.connect()
    count = memory * MIB // size
    client.fill("popular", count, size)
    assert 0 < held(client, "popular", count) == held(client, "popular", count) < count
    return server, client


@pytest.mark.parametrize("memory, threads, policy", SETUPS)
def test_sessions_are_there_for_their_first_read(larder, memory, threads, policy):
    server, client = full_cache(larder, memory, threads, f"policy = {policy}")
    count = memory * MIB * 15 // 100 // 550
    for batch in "abc":
        server.connect().fill(f"session-{batch}", count, 500)
        held(client, "popular", memory * 1000)
        assert held(client, f"session-{batch}", count) == count


@pytest.mark.parametrize("command", ["add {} 0 0 1\r\n1", "ms {} 1 E7\r\n1", "ma {} N0"])
@pytest.mark.parametrize("memory, threads, policy", SETUPS)
def test_locks_outlast_large_sets(larder, memory, threads, policy, command):
    server, client = full_cache(larder, memory, threads, f"policy = {policy}")
    for number in range(100):
        assert client.ask(command.format(f"lock{number}")) in (b"STORED", b"HD")
    client.fill("result", memory // 6, 1_000_000)
    assert held(client, "lock", 100) == 100


@pytest.mark.parametrize("policy", ["tinylfu", "lru"])
@pytest.mark.parametrize("size, count", [(20_000, 400), (100_000, 10), (500_000, 16)])
def test_large_values_displace_small_ones_that_nobody_reads(larder, policy, size, count):
    """Without min_age, which alone would hold the smallest of these sets."""
    _, client = full_cache(larder, 16, 2, f"policy = {policy}\nmin_age = 0", size=200)
    for _ in range(6):
        for key in (f"large{number}" for number in range(count)):
            if client.ask(f"mg {key}") == b"EN":
                assert client.set(key, b"v" * size) == b"STORED"
    assert held(client, "large", count) >= 0.9 * count
