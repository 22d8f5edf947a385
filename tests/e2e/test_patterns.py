"""`pattern`: which cache gets a key, and what its upstream is asked for."""
import pytest

from harness import wait_until
from origin import Reply
from programs import refusal
from upstreams import LoadFailed, Memcached, Nginx, PostgreSQL, Redis, get_any_key

pytest_plugins = ["upstreams"]

PRODUCTS = "[cache products]\npattern = :{version}:product:{id}\n"


def holders(server):
    """{cache: how many entries it holds}, for those that hold any."""
    return {name.split(":")[0]: count for name, count in server.stats("caches").items()
            if name.endswith(":curr_items") and count}


def with_pattern(config, pattern):
    return config.replace("[cache default]", f"[cache parts]\npattern = {pattern}")


def from_origin(origin, pattern, path):
    return f"[cache parts]\npattern = {pattern}\nupstream = {origin.url(path)}\n"


def test_the_most_literal_text_wins_and_then_the_first_in_the_file(larder):
    server = larder(config=PRODUCTS + """
        [cache version]
        prefix = :1:
        [cache featured]
        prefix = :1:product:top
        [cache early]
        pattern = {a}:x:{b}
        [cache middle]
        prefix = ab:
        [cache late]
        pattern = {a}:y:{b}
    """)
    client = server.connect()
    for key, cache in {":1:product:42": "products", ":1:product:top10": "featured",
                       ":2:product:top10": "products", ":1:user:7": "version",
                       ":2:user:7": "default", "ab:x:1": "early", "ab:y:1": "middle",
                       "c:y:x:1": "early", "c:y:1": "late"}.items():
        assert client.set(key, "v") == b"STORED"
        assert holders(server) == {cache: 1}, key
        assert client.ask(f"delete {key}") == b"DELETED"


@pytest.mark.parametrize("kind, path, name", [
    (Nginx, "/data/{id}-{shop}", "42-eu"), (Memcached, "/{id}-{shop}", "42-eu"),
    (Redis, "/0/{id}-{shop}", "42-eu"), (PostgreSQL, None, "42")])
def test_every_upstream_is_read_and_written_by_the_parts(loading, emptied, kind, path, name):
    upstream = emptied(kind)
    upstream.put(name, "loaded")
    config = upstream.config("write_through = yes", path=path)
    client = loading(with_pattern(config, ":{version}:{shop}:item:{id}:json")).connect()
    assert client.get(":1:eu:item:42:json") == b"loaded"
    assert client.get(":1:eu:item:42") is None
    assert client.set(":2:eu:item:42:json", "written") == b"STORED"
    assert upstream.fetch(name) == b"written"
    assert client.ask("delete :2:eu:item:42:json") == b"DELETED"
    assert upstream.fetch(name) is None


def test_a_query_can_split_the_only_part(loading, postgresql):
    config = (f"[cache orders]\npattern = order:{{pair}}\nupstream = {postgresql.url()}\n"
              "query = SELECT split_part($1, ':', 2) || split_part($1, ':', 1)")
    assert loading(config).connect().get("order:a:b") == b"ba"


def test_no_part_changes_the_shape_of_the_url(loading, http_origin):
    config = from_origin(http_origin, "k|{shop}|{id}|{sort}", "/{shop}/items/{id}?sort={sort}&n=1")
    client = loading(config).connect()
    for key, path in {
            b"k|a/b|c?d#e|f&n=2": "/a%2Fb/items/c%3Fd%23e?sort=f%26n%3D2&n=1",
            b"k|@x:1|%2e%2e|": "/%40x%3A1/items/%252e%252e?sort=&n=1",
            b"k|{id}|\r\n \0\xff|..": "/%7Bid%7D/items/%0D%0A%20%00%FF?sort=..&n=1"}.items():
        http_origin.script(path, "found")
        assert get_any_key(client, key) == b"found"
    for value in b"", b".", b"..", b"/", b"\\", b"a/../b":
        for key in b"k|%s|1|x" % value, b"k|eu|%s|x" % value:
            with pytest.raises(LoadFailed):
                get_any_key(client, key)
    assert http_origin.count() == 3


@pytest.mark.parametrize("upstream", ["http://localhost/{sku}", "memcached://localhost/{sku}",
                                      "redis://:secret@localhost/1/{sku}"])
def test_an_unknown_part_is_refused(tmp_path, upstream):
    (tmp_path / "conf").write_text(f"{PRODUCTS}upstream = {upstream}")
    said = refusal("--config", tmp_path / "conf", "--check-config")
    assert "[cache products] upstream: {sku} is not a part" in said
    assert "{key}, {id}, {version}" in said and "secret" not in said


@pytest.mark.parametrize("pattern, upstream, cause", [
    ("{shop}:{id}", "http://{shop}.localhost/{id}", "only come after the host"),
    ("{shop}:{sku}", "http://localhost/{id}", "{id} is not a part"),
    ("{shop}:{sku}", "postgresql://localhost/shop\nquery = SELECT $1", "one of the parts {id}"),
    ("{shop}:{id}", "postgresql://localhost/{shop}\nquery = SELECT $1", "takes no part")])
def test_a_part_is_refused_where_it_cannot_work(tmp_path, pattern, upstream, cause):
    (tmp_path / "conf").write_text(f"[cache a]\npattern = {pattern}\nupstream = {upstream}")
    assert cause in refusal("--config", tmp_path / "conf", "--check-config")


def test_entries_follow_a_changed_pattern(larder):
    server = larder(config="")
    client = server.connect()
    keys = [":1:product:1", ":2:product:1", ":2:user:1"]
    for key in keys:
        client.set(key, key)
    own = "[cache own]\nmemory = 8m\npattern = {}\n".format
    tying = "[cache tying]\npattern = :2:{kind}:{id}\n"
    for config, expected in [(PRODUCTS, {"products": 2, "default": 1}),
                             (PRODUCTS + "policy = lru", {"products": 2, "default": 1}),
                             (own(":{v}:product:{id}"), {"own": 2, "default": 1}),
                             (own(":{v}:user:{id}"), {"own": 1, "default": 2}),
                             (own(":{v}:{kind}:1") + tying, {"own": 3}),
                             (tying + own(":{v}:{kind}:1"), {"own": 1, "tying": 2}),
                             ("", {"default": 3})]:
        assert "reloaded" in server.reload(config)
        wait_until(lambda: holders(server) == expected, f"the entries to be in {expected}")
        assert [client.get(key).decode() for key in keys] == keys


def test_a_snapshot_is_restored_by_the_new_patterns(larder, tmp_path):
    first = larder("-e", tmp_path / "snapshot")
    for key in ":1:product:1", "other":
        assert first.connect().set(key, "kept") == b"STORED"
    first.stop()
    second = larder("-e", tmp_path / "snapshot", config=PRODUCTS + "memory = 8m")
    assert holders(second) == {"products": 1, "default": 1}
    assert second.connect().get(":1:product:1") == b"kept"


@pytest.mark.parametrize("pattern, added, afterwards", [
    ("k:{a}:{b}", "[cache other]\npattern = x:{id}", b"early"),
    ("k:{a}:{b}", "[cache better]\npattern = k:1:{id}", None),
    ("x:{a}:{b}", "", None),
    ("k:{b}:{a}", "", b"swapped")])
def test_a_load_in_flight_is_kept_only_if_its_key_leads_where_it_did(
        larder, http_origin, pattern, added, afterwards):
    gate = http_origin.gate()
    http_origin.script("/1/2", Reply("early", gate=gate), "again")
    http_origin.script("/2/1", "swapped")
    server = larder(config=from_origin(http_origin, "k:{a}:{b}", "/{a}/{b}"))
    client = server.connect()
    client.send("get k:1:2\r\n")
    gate.wait_for()
    assert "reloaded" in server.reload(from_origin(http_origin, pattern, "/{a}/{b}") + added)
    gate.open()
    assert client.values() == {b"k:1:2": b"early"}
    assert client.get("k:1:2") == afterwards


def test_a_queued_write_outlives_its_pattern(larder, http_origin):
    gate = http_origin.gate()
    http_origin.script("/1", Reply(gate=gate), "", method="PUT")
    writing = "write_through = yes\n"
    server = larder("-t", 1, config=from_origin(http_origin, "k:{id}", "/{id}") + writing)
    first, second = server.connect(), server.connect()
    first.send("set k:1 0 0 1\r\na\r\n")
    gate.wait_for()
    second.send("set k:1 0 0 1\r\nb\r\n")
    assert server.connect().ask("mn") == b"MN"  # by when the one worker has read the second
    assert "reloaded" in server.reload(from_origin(http_origin, "other:{id}", "/{id}") + writing)
    gate.open()
    assert (first.line(), second.line()) == (b"STORED", b"STORED")
    assert first.get("k:1") == b"b"
