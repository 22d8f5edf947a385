"""The events of a long life, for every driver that can meet them, with and without TLS."""
import contextlib
import random
import socket
import threading

import pytest

from harness import wait_until
from origin import Reply
from tls_upstreams import TlsMemcached, TlsRedis
from upstreams import (ONE_ADDRESS_REFUSES, USER, LoadFailed, Memcached, Nginx, PostgreSQL, Redis,
                       Relay, assert_load_fails, get_any_key, make_certificate, with_localhost_at)

pytest_plugins = ["upstreams"]

WRITE_THROUGH = "write_through = yes\n"
KINDS = {"http": Nginx, "https": Nginx, "memcached": Memcached, "memcacheds": TlsMemcached,
         "redis": Redis, "rediss": TlsRedis, "postgresql": PostgreSQL}
WITH_CA_FILE = ["https", "memcacheds", "rediss"]


def only(*schemes):
    return pytest.mark.parametrize("link", schemes, indirect=True)


def authority_of(upstream):
    return upstream.certificate if isinstance(upstream, Nginx) else upstream.authority


class Link:
    """A real upstream, and a relay in front of it that larder reaches as localhost."""

    def __init__(self, scheme, upstream, relay, loading):
        self.scheme, self.upstream, self.relay, self.loading = scheme, upstream, relay, loading

    def config(self, settings="", ca_file=None):
        url = self.upstream.url(port=self.relay.port, host="localhost").partition(":")[2]
        lines = ["[cache default]", f"upstream = {self.scheme}:{url}", "load_timeout = 1m"]
        if self.scheme in WITH_CA_FILE:
            lines.append(f"ca_file = {ca_file or authority_of(self.upstream)}")
        if self.scheme == "postgresql":
            lines.append(self.upstream.settings)
            lines.append(self.upstream.write_settings if WRITE_THROUGH in settings else "")
        return "\n".join([*lines, settings])

    def start(self, settings="", *flags, **options):
        """Returns a client of a larder that has one connection open."""
        self.server = self.loading(self.config(settings), *flags, **options)
        client = self.server.connect()
        assert client.get("warm-up") is None
        return client

    def stat(self, name):
        return self.server.stats("caches")["default:" + name]


class SleepyRelay(Relay):
    """Can forget its connections without a word, as a firewall does with idle ones."""

    forgotten_up_to = 0
    local = threading.local()  # each connection has its own thread

    def forget_connections(self):
        self.forgotten_up_to = self.connections

    def serve(self, peer, number):
        self.local.number = number
        super().serve(peer, number)

    def _refuses(self, data):
        return self.local.number <= self.forgotten_up_to


class OtherAddressRelay(Relay):
    """Listens on 127.0.0.2, on the port of another relay."""

    def __init__(self, twin):
        self.twin = twin
        super().__init__(twin.target_port)

    def start(self):
        self.socket = socket.create_server(("127.0.0.2", self.twin.port))
        self.acceptor = threading.Thread(target=self._accept, daemon=True)
        self.acceptor.start()


@pytest.fixture(params=KINDS)
def link(request, emptied, loading):
    upstream = emptied(KINDS[request.param])
    port = upstream.tls_port if request.param in WITH_CA_FILE else upstream.port
    with SleepyRelay(port) as relay:
        yield Link(request.param, upstream, relay, loading)


@pytest.mark.parametrize("how", ["drop_connections", "forget_connections"])
def test_a_connection_closed_while_idle_fails_no_load_and_no_write(link, how):
    client = link.start(WRITE_THROUGH)
    link.upstream.put("k", "v")

    def close_while_idle():
        getattr(link.relay, how)()
        link.server.advance(10)
    for number in range(7):  # libcurl gives up on a handle after five retries
        close_while_idle()
        assert client.get(f"absent{number}") is None
    close_while_idle()
    assert client.get("k") == b"v"
    close_while_idle()
    assert client.set("k", "written") == b"STORED" and link.upstream.fetch("k") == b"written"
    close_while_idle()
    assert client.ask("delete k") == b"DELETED" and link.upstream.fetch("k") is None


def test_connections_follow_a_name_that_moves(link, tmp_path):
    client = link.start(**with_localhost_at("127.0.0.1", tmp_path / "address"))
    with OtherAddressRelay(link.relay) as moved:
        (tmp_path / "address").write_text("127.0.0.2")
        link.server.advance(31)
        wait_until(lambda: client.get("absent") is None and moved.connections, "the move")
        before = link.relay.connections
        wait_until(lambda: client.get("absent") is None and not link.relay.peers, "the old to end")
        assert link.relay.connections == before
    # The request that starts the look-up is given the old address. If the answer comes before it is
    # sent, its connection is closed, and libcurl repeats it with the address that it was given.
    assert before <= (2 if link.scheme.startswith("http") else 1)


def test_a_name_that_cannot_be_looked_up_keeps_its_address_for_new_connections(link, tmp_path):
    link.upstream.put("k", "v")
    client = link.start(**with_localhost_at("127.0.0.1", tmp_path / "address"))
    (tmp_path / "address").write_text("")
    link.server.advance(300)
    assert client.get("k") == b"v" and link.relay.connections == 2


@pytest.mark.parametrize("addresses", ONE_ADDRESS_REFUSES)
def test_an_address_that_refuses_fails_no_load_and_no_write(link, tmp_path, addresses):
    client = link.start(WRITE_THROUGH, **with_localhost_at(addresses, tmp_path / "address"))
    assert client.set("k", "v") == b"STORED" and link.upstream.fetch("k") == b"v"
    assert link.stat("load_failure") == 0


@only(*WITH_CA_FILE)
@pytest.mark.parametrize("addresses", ONE_ADDRESS_REFUSES)
def test_an_address_that_refuses_does_not_hide_a_bad_certificate(link, tmp_path, addresses):
    config = link.config(ca_file=make_certificate(tmp_path)[0])
    server = link.loading(config, **with_localhost_at(addresses, tmp_path / "address"))
    assert_load_fails(server, "k", "certificate")
    assert "refused" not in server.log()


def test_connections_are_replaced_at_max_connection_age_and_at_a_reload(link):
    client = link.start("max_connection_age = 1000s")
    link.server.advance(700)
    assert client.get("a") is None
    opened = link.relay.connections
    assert opened == 1 or link.scheme.startswith("http")  # libcurl drops one that was long idle
    for _ in range(3):
        link.server.advance(100)
        assert client.get("b") is None
    assert link.relay.connections == opened + 1
    assert "reloaded" in link.server.reload()
    assert client.get("c") is None and link.relay.connections == opened + 2
    wait_until(lambda: len(link.relay.peers) == 1, "the old connections to close")


@only("http", "memcached", "redis", "postgresql")
def test_a_load_under_way_ends_on_its_old_connection(link):
    link.upstream.put("slow", "v")
    client = link.start()
    gate = link.relay.hold("slow")
    client.send("get slow\r\n")
    gate.wait_for()
    link.server.advance(300)
    assert link.server.connect().get("quick") is None
    gate.open()
    assert client.values() == {b"slow": b"v"} and link.relay.connections == 2
    wait_until(lambda: len(link.relay.peers) == 1, "the old connection to close")


@only(*WITH_CA_FILE)
def test_a_replaced_ca_file_decides_whom_to_trust(link, tmp_path):
    right = authority_of(link.upstream).read_text()
    wrong = make_certificate(tmp_path)[0].read_text()
    ca_file = tmp_path / "ca.pem"
    ca_file.write_text(right)
    server = link.loading(link.config(ca_file=ca_file))
    client = server.connect()
    assert client.get("a") is None

    def replace(text):
        (tmp_path / "next.pem").write_text(text)
        (tmp_path / "next.pem").rename(ca_file)
        server.advance(1)
    replace(wrong)
    with pytest.raises(LoadFailed):
        get_any_key(client, "b")
    replace(right)
    assert client.get("c") is None


def set_read_only(upstream, wanted):
    if isinstance(upstream, Redis):
        upstream.call("CONFIG", "SET", "min-replicas-to-write", int(wanted))
    else:  # for the sessions that begin from now on
        setting = "on" if wanted else "DEFAULT"  # "off" would override other tests' settings
        upstream.sql(f"""SET default_transaction_read_only = off;
            ALTER ROLE {USER} SET default_transaction_read_only = {setting}""")


@contextlib.contextmanager
def read_only(upstream):
    set_read_only(upstream, True)
    try:
        yield
    finally:
        set_read_only(upstream, False)


@only("redis", "rediss")
def test_a_write_follows_a_redis_failover(link, tmp_path):
    primary = link.upstream
    with type(primary)().running() as demoted:
        ca_file = tmp_path / "ca.pem"
        if link.scheme == "rediss":
            ca_file.write_text(primary.authority.read_text() + demoted.authority.read_text())
        primary_port = link.relay.target_port
        link.relay.target_port = demoted.tls_port if link.scheme == "rediss" else demoted.port
        client = link.loading(link.config(WRITE_THROUGH, ca_file)).connect()
        assert client.set("k", "before") == b"STORED"
        demoted.call("REPLICAOF", "127.0.0.1", primary.port)
        link.relay.target_port = primary_port
        assert client.set("k", "after") == b"STORED" and primary.fetch("k") == b"after"


# If the name has other addresses, a read-only server is reached twice: it is first turned down in
# the hope of a writable one.
@only("postgresql")
@pytest.mark.parametrize("addresses, while_read_only",
                         [("127.0.0.1", 1), *[(both, 2) for both in ONE_ADDRESS_REFUSES]])
def test_a_write_follows_a_postgresql_failover(link, tmp_path, addresses, while_read_only):
    with read_only(link.upstream):
        client = link.start(WRITE_THROUGH, **with_localhost_at(addresses, tmp_path / "address"))
    assert link.relay.connections == while_read_only
    assert client.set("k", "v") == b"STORED" and link.upstream.fetch("k") == b"v"
    assert link.relay.connections == while_read_only + 1


@only("redis", "rediss", "postgresql")
@pytest.mark.parametrize("addresses", ["127.0.0.1", ONE_ADDRESS_REFUSES[0]])
def test_an_upstream_that_stays_read_only_serves_loads_and_sees_few_new_connections(
        link, tmp_path, addresses):
    link.upstream.put("k", "v")
    with read_only(link.upstream):
        client = link.start(WRITE_THROUGH + "breaker_failures = 2\nbreaker_cooldown = 1h",
                            **with_localhost_at(addresses, tmp_path / "address"))
        for_each_replacement = link.relay.connections
        for number in range(60):
            assert client.set(number, "w").startswith(b"SERVER_ERROR")
        assert client.get("k") == b"v"
    assert for_each_replacement == (len(addresses.split()) if link.scheme == "postgresql" else 1)
    replacements = link.relay.connections / for_each_replacement
    assert replacements <= 7 + 2 * link.server.stats()["uptime"]


@only("http", "https", "memcached", "memcacheds")
def test_refused_writes_stop_no_load(link):
    link.upstream.put("k", "v")
    client = link.start(WRITE_THROUGH + "breaker_failures = 2\nbreaker_cooldown = 1h", "-I", "8m")
    value = "w" * (5 << 20 if isinstance(link.upstream, Memcached) else 1)
    for number in range(3):
        assert client.set(f"broken{number}", value).startswith(b"SERVER_ERROR")
    assert client.get("k") == b"v" and link.stat("breaker_opens") == 0


@only("postgresql")
def test_a_column_that_changes_type_costs_no_failure(link):
    link.upstream.put("a", "1")
    link.upstream.put("b", "22")
    client = link.start()
    assert client.get("a") == b"1"
    link.upstream.sql("ALTER TABLE items ALTER value TYPE int USING encode(value, 'escape')::int")
    assert client.get("b") == b"22"


def test_one_bad_key_backs_off_and_stops_no_other(link):
    link.upstream.put("good", "v")
    if isinstance(link.upstream, Redis):
        link.upstream.call("LPUSH", "broken", "not a string")
    elif isinstance(link.upstream, Memcached):
        link.upstream.put("broken", "x" * 2000)
    elif isinstance(link.upstream, PostgreSQL):
        link.upstream.sql("""ALTER TABLE items RENAME TO stored;
            INSERT INTO stored VALUES ('broken', '', NULL);
            CREATE FUNCTION checked(id text, value bytea) RETURNS bytea LANGUAGE plpgsql AS $$
                BEGIN IF id = 'broken' THEN RAISE data_corrupted; END IF; RETURN value; END $$;
            CREATE VIEW items AS SELECT id, checked(id, value) AS value, ttl FROM stored""")
    client = link.start("breaker_failures = 2\nbreaker_cooldown = 1h\nmax_load_size = 1k")
    for _ in range(50):
        with pytest.raises(LoadFailed):
            get_any_key(client, "broken")
    assert client.get("good") == b"v"
    assert link.stat("breaker_opens") == 0 and link.stat("load_failure") < 15


def test_a_value_waits_its_turn_for_memory(link, http_origin):
    value = random.Random(1).randbytes(2 << 20)
    link.upstream.put("large", value)
    link.upstream.put("small", "v")
    gate = http_origin.gate()
    http_origin.script("/hog", Reply(b"h" * (7 << 20), gate=gate, gate_after=-1))
    hog_cache = f"[cache hog]\nprefix = hog\nupstream = {http_origin.url()}\nload_timeout = 1m"
    client = link.start("breaker_failures = 1\non_error = error\n" + hog_cache, "-m", 16)
    assert client.ask("refresh hog") == b"OK"
    wait_until(lambda: client.stats()["buffer_bytes"] > 7 << 20, "the reserve to fill")
    waiting = link.server.connect()
    waiting.send("get large\r\n")
    wait_until(lambda: client.stats()["memory_waits"] == 1, "the load to queue")
    assert client.get("small") == b"v"
    gate.open()
    assert waiting.values() == {b"large": value}
    assert link.stat("load_failure") == 0
