"""How notices find their keys, PostgreSQL's notices and trigger, and what an operator sees."""
import re
import urllib.request

import pytest

from following import (follow_settings, follow_stats, held, make_source, wait_for_cut_off,
                       wait_for_following, wait_for_notices)
from harness import PATIENCE, free_port, wait_until
from origin import Reply
from programs import refusal
from tls_upstreams import TlsRedis

pytest_plugins = ["upstreams"]
DJANGO = "pattern = :{version}:product:{id}"


@pytest.fixture
def database(emptied):
    return make_source("postgresql", emptied)


def follower_with(larder, url, keys, settings="", cache="default"):
    server = larder("-t", 1, config=f"[cache {cache}]\n{follow_settings(url)}{settings}\n")
    client = wait_for_following(server, cache).connect()
    assert all(client.set(key, "v") == b"STORED" for key in keys)
    return server, client


@pytest.mark.parametrize("name", ["larder", "redis"])
@pytest.mark.parametrize("keys, template, changed, gone, kept", [
    ("prefix = u:", "app:{id}", "app:1", ["u:1"], ["u:2", "u:app:1", "app:1"]),
    ("prefix = u:", "{key}:json", "u:1:json", ["u:1"], ["u:1:json"]),
    ("prefix = u:", "a%20=%7B{id}", "a ={1", ["u:1"], ["u:2"]),
    (DJANGO, "{id}/v{version}", "7/v1", [":1:product:7"], [":2:product:7", ":1:product:8"]),
    (DJANGO, "p:{id}", "p:7", [":1:product:7", ":2:product:7"], [":1:product:77", "p:7"]),
    ("pattern = x{a}:{b}", "{a}-{b}", "1-2-3", ["x1-2:3", "x1:2-3"], ["x1:2"]),
])
def test_a_notice_finds_every_key_that_the_template_leads_to_it(
        larder, emptied, name, keys, template, changed, gone, kept):
    source = make_source(name, emptied)
    _, client = follower_with(larder, source.url(path=f"/{template}"), gone + kept, keys, "c")
    source.put(changed, "new")
    wait_until(lambda: held(client, *gone) == [], "the keys to go")
    assert held(client, *kept) == kept


def test_a_url_without_a_template_takes_the_upstreams(larder, redis):
    redis.put("app:k", "old")
    config = redis.config(follow_settings(redis.url()), path="/app:{key}")
    server = wait_for_following(larder(config=config))
    assert server.connect().get("k") == b"old"
    redis.put("app:k", "new")
    wait_for_notices(server, 1)
    assert server.connect().get("k") == b"new"


def test_one_huge_message_from_redis_loses_no_key(larder, redis):
    keys = [f":1:product:{number}" for number in range(0, 6000, 500)]
    server, client = follower_with(larder, redis.url(path="/{id}"), keys, DJANGO, "c")
    redis.call("MSET", "x" * 10_000, "", *(word for n in range(6000) for word in (n, "")))
    wait_until(lambda: held(client, *keys) == [], "the keys to go")
    assert follow_stats(server, "c")["follow_gaps"] == 1


def test_redis_over_tls_beside_a_plain_http_upstream(larder, emptied, http_origin):
    redis = emptied(TlsRedis)
    server, client = follower_with(larder, redis.url(), ["k"],
                                   f"upstream = {http_origin.url()}\n{redis.settings}")
    redis.put("k", "new")
    wait_for_notices(server, 1)
    assert held(client, "k") == []


def test_a_redis_user_who_may_not_track_is_told_so(larder, redis):
    redis.call("ACL", "SETUSER", "limited", "on", ">word", "~*", "+@read", "+hello")
    server = larder(config="[cache default]\n"
                           f"follow = redis://limited:word@127.0.0.1:{redis.port}\n")
    assert "NOPERM" in wait_for_cut_off(server)


def test_each_kind_of_postgresql_notice_over_tls_on_a_channel_of_any_name(larder, database):
    keys = ["u:1", "u:21", "u:22", "u:3", "u:4", "other"]
    channel = 'Odd "name"; --'
    settings = f"prefix = u:\ntags = user-{{id}}\nfollow_channel = {channel}"
    _, client = follower_with(larder, database.url(path="/postgres?sslmode=require"), keys,
                              settings, "users")
    database.notify("all")
    database.notify("key other", channel)
    for payload, gone in (("key u:1", ["u:1"]), ("prefix u:2", ["u:21", "u:22"]),
                          ("tag user-3", ["u:3"]), ("all", ["u:4"])):
        database.notify(payload, channel)
        keys = [key for key in keys if key not in gone]
        wait_until(lambda: held(client, *gone) == [], payload)
        assert held(client, *keys) == keys


@pytest.mark.parametrize("payload", ["key k", "prefix k", "tag tag-k", "all", "rubbish"])
def test_each_kind_of_notice_beats_a_load_in_flight(larder, database, http_origin, payload):
    server, client = follower_with(larder, database.url(), ["k-witness"],
                                   f"tags = tag-{{key}}\nupstream = {http_origin.url()}")
    gate = http_origin.gate()
    http_origin.script("/k", Reply("old", gate=gate))
    client.send("get k\r\n")
    gate.wait_for()
    http_origin.script("/k", Reply("new"))
    database.notify(payload)
    wait_for_notices(server, 1)
    if payload.startswith("prefix"):
        onlooker = server.connect()
        wait_until(lambda: held(onlooker, "k-witness") == [], "the scan")
    gate.open()
    assert client.values() == {b"k": b"old"}
    assert client.get("k") == b"new"


def test_any_other_payload_is_logged_and_counts_as_all(larder, database):
    server, client = follower_with(larder, database.url(), [])
    payloads = ["line\nbreak", "", "key", "key ", "key a b", "KEY a", "tag a,b", "all of it", "gap",
                "prefix ", "key " + "x" * 251]
    for count, payload in enumerate(payloads, 1):
        client.set("k", "v")
        database.notify(payload)
        wait_until(lambda: server.stats()["follow_bad_notices"] == count, repr(payload))
        assert client.get("k") is None
    assert re.search("dropping every entry.*line.+break", server.log())


@pytest.mark.parametrize("kind, statement, gone", [
    ("key", "INSERT INTO t VALUES (3)", [3]),
    ("key", 'UPDATE t SET "Id" = 3 WHERE "Id" = 1', [1, 3]),
    ("key", 'DELETE FROM t WHERE "Id" = 2', [2]),
    ("key", "INSERT INTO t VALUES (NULL), (1e300)", []),
    ("key", "BEGIN; DELETE FROM t; ROLLBACK", []),
    ("key", "TRUNCATE t", [1, 2, 3]),
    ("tag", 'UPDATE t SET "Id" = 3 WHERE "Id" = 1', [1, 3]),
    ("tag", "TRUNCATE t", [1, 2, 3]),
])
def test_the_shipped_trigger(larder, database, kind, statement, gone):
    call = f"EXECUTE FUNCTION larder_notify('{kind}', '{kind}:', 'Id', 'shop')"
    database.sql(f"""CREATE TABLE t ("Id" numeric); INSERT INTO t VALUES (1), (2);
        CREATE TRIGGER a AFTER INSERT OR UPDATE OR DELETE ON t FOR EACH ROW {call};
        CREATE TRIGGER b AFTER TRUNCATE ON t FOR EACH STATEMENT {call}""")
    keys = ["key:1", "key:2", "key:3"]
    _, client = follower_with(larder, database.url(), [*keys, "key:last"],
                              "prefix = key:\ntags = tag:{id}\nfollow_channel = shop", "c")
    database.sql(f"{statement}; NOTIFY shop, 'key key:last'")
    wait_until(lambda: held(client, "key:last") == [], "the last notice")
    assert held(client, *keys) == [key for key in keys if int(key[-1]) not in gone]


@pytest.mark.parametrize("settings, complaint", [
    ("follow = perhaps", "must be yes, no or a URL"),
    ("follow = yes", "has none; give a URL"),
    ("follow = yes\nupstream = http://127.0.0.1:1/{key}", "only a larder, Redis or PostgreSQL"),
    ("follow = redis://:secret@127.0.0.1:99999", "follow: the port must be"),
    ("follow = memcached://127.0.0.1/{user}", "follow: {user} is not a part"),
    ("follow = redis://127.0.0.1\nca_file = /dev/null", "ca_file does not apply"),
    ("follow = redis://127.0.0.1\nfollow_timeout = 0", "out of range"),
    ("follow = postgresql://127.0.0.1\nfollow_channel = " + "c" * 64, "follow_channel"),
])
def test_a_bad_setting_is_refused_with_its_cause(tmp_path, settings, complaint):
    path = tmp_path / "larder.conf"
    path.write_text(f"[cache default]\n{settings}\n")
    said = refusal("--config", path, "--check-config")
    assert complaint in said and "secret" not in said


def test_metrics_and_the_status_page_show_who_follows_and_who_is_cut_off(larder):
    far = larder()
    server = larder("--admin", "127.0.0.1:-1", config=f"""
        [cache good]\nprefix = g\n{follow_settings(f"memcached://127.0.0.1:{far.port}")}
        [cache bad]\nprefix = b\nfollow = memcached://127.0.0.1:{free_port()}""")
    wait_for_following(server, "good")
    assert "Connection refused" in wait_for_cut_off(server, "bad")
    far.connect().ask("delete g1")
    wait_for_notices(server, 1)
    assert far.stats()["followers"] == 1

    def fetch(path):
        port = re.search(r"admin listening on \S+:(\d+)", server.log())[1]
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{port}{path}", timeout=PATIENCE) as response:
            return response.read().decode()

    metrics = dict(line.rsplit(" ", 1) for line in fetch("/metrics").splitlines())
    assert metrics['larder_following{cache="good"}'] == "1"
    assert metrics['larder_following{cache="bad"}'] == "0"
    assert metrics['larder_follow_notices_total{cache="good"}'] == "1"
    assert float(metrics['larder_follow_silence_seconds{cache="bad"}']) > 0
    assert '["bad:follow_state","cut_off"]' in fetch("/status.json")
