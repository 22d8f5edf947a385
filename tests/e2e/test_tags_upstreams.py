"""Tags that come from an upstream, or go to one, and purges that race with either."""
import itertools

import pytest

from harness import wait_until
from origin import Reply
from test_tags import purge, put
from upstreams import Relay

pytest_plugins = ["upstreams"]

NOT_KEPT = "[cache default] a loaded value is not kept: it may have 256 tags"


def names(count, separator):
    return separator.join(f"tag-{number}" for number in range(count))


def tagged(body, tags, headers=None, **options):
    return Reply(body, headers={"Surrogate-Key": tags, **(headers or {})}, **options)


def from_origin(origin, settings=""):
    return f"[cache default]\nupstream = {origin.url()}\n{settings}\n"


def from_larder(port, settings=""):
    return f"[cache default]\nupstream = memcached://127.0.0.1:{port}\n{settings}\n"


def is_held(client, key="k"):
    return client.ask(f"mg {key} Lpeek") == b"HD"


def loads(client):
    stats = client.stats()
    return stats["load_success"] + stats["load_not_found"]


def assert_has_tags(client, tags, lacks=("other",)):
    """For a key "k" that the upstream has."""
    assert client.get("k")
    for tag in lacks:
        purge(client, tag)
        assert is_held(client), tag
    for tag in tags:
        purge(client, tag)
        assert not is_held(client), tag
        assert client.get("k") and is_held(client)


def script_fields(origin, fields):
    head = f"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nConnection: close\r\n{fields}\r\n\r\n"
    origin.script("/k", Reply(raw=head.encode() + b"v"))


@pytest.mark.parametrize("fields, tags", [
    ("Surrogate-Key: a  b\tc\r\nsurrogate-key: d\r\n e", "abcde"),
    ("XKey: a b\r\nxkey:\r\nxkey: c", "abc"),
    ("Cache-Tag: a,b , c,,\r\nCache-Tag: é", "abcé"),
    ('Cache-Groups: "a", "b";p="x,y";q,"\\""\r\nCache-Groups: "c"', 'ab"c'),
    ('Surrogate-Key: a\r\nxkey: b\r\nCache-Tag: c\r\nCache-Groups: "d"', "abcd"),
    (f"xkey: {names(256, ' ')}\r\nCache-Tag: {names(256, ',')}", ["tag-0", "tag-255"]),
], ids=["Surrogate-Key", "xkey", "Cache-Tag", "Cache-Groups", "all four", "the most"])
def test_http_fields_give_tags(loading, http_origin, fields, tags):
    script_fields(http_origin, fields)
    assert_has_tags(loading(from_origin(http_origin)).connect(), tags, lacks=["A", "p", "x"])


@pytest.mark.parametrize("fields", [
    "Surrogate-Key: a,b", "Cache-Tag: a b", "Cache-Groups: token", f"xkey: {'t' * 251}",
    f"xkey: {names(256, ' ')}\r\nCache-Tag: more"], ids=range(5))
def test_a_value_with_a_bad_tag_or_too_many_is_served_and_not_kept(loading, http_origin, fields):
    script_fields(http_origin, fields)
    server = loading(from_origin(http_origin))
    client = server.connect()
    assert client.get("k") == b"v" and not is_held(client)
    assert NOT_KEPT in server.log()


def test_a_value_has_the_tags_of_the_redirects_that_led_to_it(loading, http_origin):
    http_origin.script("/k", tagged("", "alias", {"Location": "/real"}, status=302))
    http_origin.script("/real", tagged("v", "real"))
    client = loading(from_origin(http_origin, "max_redirects = 1")).connect()
    assert_has_tags(client, ["alias", "real"])


def test_a_purge_ends_a_tagged_not_found(loading, http_origin):
    http_origin.script("/k", tagged("", "t", status=404), "created")
    client = loading(from_origin(http_origin, "negative_ttl = 1h")).connect()
    assert client.get("k") is None
    purge(client, "other")
    assert client.get("k") is None
    purge(client, "t")
    assert client.get("k") == b"created"


@pytest.mark.parametrize("renewal, has, lacks", [({}, "t", "u"), ({"xkey": "u"}, "u", "t")],
                         ids=["keeps", "replaces"])
@pytest.mark.parametrize("how", ["refresh k", "debugtime 101"])
def test_a_304_keeps_the_tags_unless_it_names_some(loading, http_origin, how, renewal, has, lacks):
    http_origin.script("/k", tagged("old", "t", {"ETag": '"1"', "Cache-Control": "max-age=100"}),
                       Reply(status=304, headers=renewal), "new")
    client = loading(from_origin(http_origin, "stale_if_error = 1h")).connect()
    assert client.get("k") == b"old" and client.ask(how) == b"OK" and client.get("k") == b"old"
    wait_until(lambda: client.stats()["load_success"] == 2)
    purge(client, lacks)
    assert client.get("k") == b"old"
    purge(client, has)
    assert client.get("k") == b"new"
    assert "if-none-match" not in http_origin.seen()[-1].headers


@pytest.mark.parametrize("late_reply", [
    {"status": 304}, {"status": 304, "headers": {"xkey": "u"}},
    {"body": "old", "headers": {"xkey": "t"}}, {"status": 500}], ids=["304", "304 u", "200", "500"])
def test_a_refresh_does_not_bring_back_a_purged_value(loading, http_origin, late_reply):
    gate = http_origin.gate()
    http_origin.script("/k", tagged("old", "t", {"ETag": '"1"'}), Reply(gate=gate, **late_reply),
                       "new")
    server = loading(from_origin(http_origin, "stale_if_error = 1h"))
    client = server.connect()
    assert client.get("k") == b"old" and client.ask("refresh k") == b"OK"
    gate.wait_for()
    purge(client, "t")
    client.send("mg k s\r\n")
    wait_until(lambda: server.stats()["load_coalesced"])
    gate.open()
    if late_reply == {"status": 500}:
        assert client.line() == b"SERVER_ERROR load from upstream failed" and not is_held(client)
    else:
        assert client.line() == b"HD s3" and http_origin.count() == 3 and client.get("k") == b"new"


def test_a_purged_value_is_no_stand_in(loading, http_origin):
    http_origin.script("/k", tagged("old", "t", {"Cache-Control": "max-age=100"}),
                       Reply(status=500))
    server = loading(from_origin(http_origin, "stale_if_error = 1h"))
    client = server.connect()
    assert client.get("k") == b"old"
    server.advance(101)
    assert client.get("k") == b"old" and client.stats()["stale_hits"] == 1
    purge(client, "t")
    assert client.ask("get k") == b"SERVER_ERROR load from upstream failed"


@pytest.mark.parametrize("status, old", [(200, b"old"), (404, None)])
@pytest.mark.parametrize("tags, beaten", [("t", True), ("u", False), ("t,unreadable", True)])
def test_a_purge_beats_a_load_of_unknown_tags(loading, http_origin, status, old, tags, beaten):
    gate = http_origin.gate()
    http_origin.script("/k", tagged("old", tags, status=status, gate=gate), tagged("new", "t"))
    server = loading(from_origin(http_origin, "negative_ttl = 1h"))
    early, late = server.connect(), server.connect()
    early.send("get k\r\n")
    gate.wait_for()
    purge(late, "t")
    late.send("get k\r\n")
    wait_until(lambda: server.stats()["load_coalesced"])
    gate.open()
    assert early.values().get(b"k") == old
    assert late.values().get(b"k") == early.get("k") == (b"new" if beaten else old)


@pytest.mark.parametrize("before", ["tags = t", ""], ids=["reload", "sweep"])
def test_a_load_that_outlasts_what_is_known_of_a_purge_is_not_kept(loading, http_origin, before):
    gate = http_origin.gate()
    http_origin.script("/k", tagged("old", "" if before else "t", gate=gate), "new")
    server = loading(from_origin(http_origin, "load_timeout = 30s\n" + before))
    reader, other = server.connect(), server.connect()
    reader.send("get k\r\n")
    gate.wait_for()
    purge(other, "t")
    assert "reloaded" in server.reload(
        from_origin(http_origin, "load_timeout = 30s\non_error = error"))
    if not before:
        server.advance(31)
        wait_until(lambda: other.stats()["purge_records"] == 0)
    gate.open()
    assert reader.values() == {b"k": b"old"} and reader.get("k") == b"new"


@pytest.mark.parametrize("write", ["ms k 1 Ltags=t\r\n2", "append k 0 0 1\r\n2", "incr k 1"])
@pytest.mark.parametrize("tag, kept", [("t", False), ("u", True)])
def test_a_purge_beats_a_write_through_in_flight(loading, http_origin, write, tag, kept):
    gate = http_origin.gate()
    http_origin.script("/k", Reply(status=204), Reply(status=204, gate=gate), method="PUT")
    server = loading(from_origin(http_origin, "write_through = yes"))
    writer, other = server.connect(), server.connect()
    put(writer, "k", "t")
    writer.send(write + "\r\n")
    gate.wait_for()
    purge(other, tag)
    gate.open()
    assert writer.line() in (b"HD", b"STORED", b"2") and is_held(other) == kept


def querying(postgresql, query):
    return f"[cache default]\nupstream = {postgresql.url()}\nquery = {query}\nnegative_ttl = 1h\n"


@pytest.mark.parametrize("query, tags, ttl", [
    ("SELECT $1, ARRAY['a', NULL, 'NULL', '{\"\\é}'] AS tags", ["a", "NULL", '{"\\é}'], -1),
    ("SELECT $1, ARRAY['a']::varchar[] AS tags, interval '100 s'", ["a"], 100),
    ("SELECT $1, 100, 'ignored', '[0:1][1:1]={{a},{b}}'::text[] AS tags", "ab", 100),
    ("SELECT $1, '{}'::text[] AS tags", [], -1),
    ("SELECT $1, NULL::text[] AS tags", [], -1),
    ("SELECT $1 AS tags", [], -1),
    ("SELECT $1, array_agg(lpad(n::text, 250, '\"')) AS tags FROM generate_series(1, 256) AS n",
     ['"' * 247 + "256"], -1),
    # The server does not take this one inside another query, so it runs as it is.
    ("WITH made AS (INSERT INTO items VALUES (random(), 'v') RETURNING id) "
     "SELECT $1, ARRAY['a', 'b'] AS tags, 100 FROM made", "ab", 100),
], ids=range(8))
def test_a_postgresql_column_gives_tags(loading, postgresql, query, tags, ttl):
    client = loading(querying(postgresql, query)).connect()
    assert_has_tags(client, tags)
    assert int(client.ask("mg k t").removeprefix(b"HD t")) in ([-1] if ttl < 0 else range(70, 101))


@pytest.mark.parametrize("tags", [
    "ARRAY['a b']", "ARRAY['']", "'a,b'::text", "ARRAY(SELECT generate_series(1, 257)::text)",
    "ARRAY[repeat('t', 1000000)]"])
def test_a_row_with_a_bad_tag_or_too_many_is_served_and_not_kept(loading, postgresql, tags):
    server = loading(querying(postgresql, f"SELECT $1, {tags} AS tags"))
    client = server.connect()
    assert client.get("k") == b"k" and not is_held(client)
    assert NOT_KEPT in server.log()


def test_a_row_without_a_value_is_a_tagged_not_found(loading, postgresql):
    query = "SELECT (SELECT value FROM items WHERE id = $1), ARRAY['t'] AS tags"
    client = loading(querying(postgresql, query)).connect()
    assert client.get("k") is None
    postgresql.put("k", "v")
    assert client.get("k") is None
    purge(client, "t")
    assert client.get("k") == b"v"


@pytest.mark.parametrize("count", [1, 255])
def test_a_larder_upstream_gives_the_tags_of_the_entry_and_of_its_key(larder, loading, count):
    far = larder(config="[cache default]\ntags = key-{key}")
    put(far.connect(), "k", names(count, ","))
    assert_has_tags(loading(from_larder(far.port)).connect(), [f"tag-{count - 1}", "key-k"])


@pytest.mark.parametrize("status, old", [(200, b"old"), (404, None)])
@pytest.mark.parametrize("far_has_it", [False, True])
def test_tags_pass_through_three_tiers(loading, http_origin, status, old, far_has_it):
    http_origin.script("/k", tagged("old", "t", status=status), "new")
    servers = [loading(from_origin(http_origin, "negative_ttl = 1h"))]
    for _ in range(2):
        servers.append(loading(from_larder(servers[-1].port, "negative_ttl = 1h")))
    clients = [server.connect() for server in servers]
    assert not far_has_it or clients[0].get("k") == old
    assert clients[-1].get("k") == old
    for client in clients:
        assert clients[-1].get("k") == old and loads(clients[-1]) == 1
        purge(client, "t")
    assert clients[-1].get("k") == b"new"


@pytest.mark.parametrize("tags, settings", [("a,b", ""), (names(256, " "), "tags = more")],
                         ids=["unreadable", "too many with the key's"])
def test_a_value_whose_tags_the_far_larder_cannot_tell_is_not_kept(loading, http_origin, tags,
                                                                   settings):
    http_origin.script("/k", tagged("v", tags))
    near = loading(from_larder(loading(from_origin(http_origin, settings)).port))
    client = near.connect()
    assert client.get("k") == b"v" and not is_held(client) and NOT_KEPT in near.log()


def test_a_write_through_carries_its_tags_to_a_larder(larder, loading):
    far = larder()
    client = loading(from_larder(far.port, "write_through = yes\ntags = key-{key}")).connect()
    direct = far.connect()
    for tag in ("tag-147", "appended", "key-k"):
        put(client, "k", names(148, ","))
        put(client, "k", "appended", flags="MA")
        purge(direct, "other")
        assert direct.get("k") == b"11"
        purge(direct, tag)
        assert direct.get("k") is None


def test_a_larder_refuses_a_write_through_with_more_tags_than_can_travel(larder, loading):
    far = larder()
    near = loading(from_larder(far.port, "write_through = yes"))
    client = near.connect()
    put(client, "k", "t", value="old")
    assert client.ask(f"ms k 3 Ltags={names(151, ',')}\r\nnew").startswith(b"SERVER_ERROR")
    assert "too many tags to be written through" in near.log()
    assert far.connect().get("k") == client.get("k") == b"old"


def test_a_memcached_takes_a_write_through_with_any_number_of_tags(loading, memcached):
    with Relay(memcached.port) as relay:
        client = loading(memcached.config("write_through = yes", port=relay.port)).connect()
        for count, key in itertools.product([1, 150, 151, 256], ["k", "k" * 250]):
            put(client, key, names(count, ","), value=str(count), flags="F4294967295 T2000000000")
            purge(client, "tag-0")
            assert not is_held(client, key) and client.get(key) == b"%d" % count
        assert 1600 < max(map(len, b"".join(relay.sent).splitlines(keepends=True))) <= 2048
