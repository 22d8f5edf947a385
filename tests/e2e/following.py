"""What the tests of `follow` share: the three sources behind one interface, and a faulty cable.

PYTEST_DONT_REWRITE, as upstreams.py is.
"""
import contextlib
import socket
import threading

from harness import BUILD, ROOT, wait_until
from origin import Listener
from upstreams import Memcached, PostgreSQL, Redis

# So long that only a notice, or the fake clock, can explain why an entry has gone.
TIMEOUT = 600


class Cable(Listener):
    """Carries a follower's connection, and fails on cue."""

    def __init__(self, target_port):
        self.target_port = target_port
        self.is_cut = False
        self.held = None                  # a gate at which the source's bytes wait
        self.tamper = lambda data: data   # may change the source's bytes
        super().__init__()

    def cut(self):
        self.is_cut = True
        self.drop_connections()

    def hold(self):
        self.held = self.gate()
        return self.held

    def mend(self):
        self.is_cut = False
        if self.held:
            self.held.open()

    def serve(self, peer, number):
        if self.is_cut:
            return
        with socket.create_connection(("127.0.0.1", self.target_port)) as target:
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._pass_back, args=(target, peer), daemon=True).start()
            try:
                while data := peer.recv(1 << 16):
                    target.sendall(data)
            finally:
                target.shutdown(socket.SHUT_RDWR)

    def _pass_back(self, target, peer):
        with contextlib.suppress(OSError):
            while data := target.recv(1 << 16):
                if self.held:
                    self.held.hold()
                peer.sendall(self.tamper(data))
        with contextlib.suppress(OSError):
            peer.shutdown(socket.SHUT_RDWR)


class LarderSource(Memcached):
    """A larder with a login, which can be stopped and started on the same port."""
    name = "larder"

    def command(self):
        return [BUILD / "larder-debug", *super().command()[1:]]

    def remove(self, key):
        with self.connect() as client:
            client.ask(f"delete {key}")

    def remove_all(self):
        self.clear()


class RedisSource(Redis):
    name = "redis"

    def remove(self, key):
        self.call("DEL", key)

    def remove_all(self):
        self.clear()


class PostgreSQLSource:
    """Gives the shared server's table the shipped trigger."""
    name = "postgresql"

    def __init__(self, server):
        self.server = server
        call = "EXECUTE FUNCTION larder_notify('key', '', 'id')"
        server.sql((ROOT / "conf/notify.sql").read_text() + f"""
            CREATE TRIGGER a AFTER INSERT OR UPDATE OR DELETE ON items FOR EACH ROW {call};
            CREATE TRIGGER b AFTER TRUNCATE ON items FOR EACH STATEMENT {call};""")

    def __getattr__(self, name):
        return getattr(self.server, name)

    def put(self, key, value):
        self.sql(f"INSERT INTO items VALUES ('{key}', '{value}') "
                 "ON CONFLICT (id) DO UPDATE SET value = excluded.value")

    def remove(self, key):
        self.sql(f"DELETE FROM items WHERE id = '{key}'")

    def remove_all(self):
        self.sql("TRUNCATE items")

    def notify(self, payload, channel="larder"):
        self.sql(f"SELECT pg_notify($${channel}$$, $${payload}$$)")


def make_source(name, emptied):
    if name == "postgresql":
        return PostgreSQLSource(emptied(PostgreSQL))
    return emptied({"larder": LarderSource, "redis": RedisSource}[name])


def follow_settings(url="yes"):
    return f"follow = {url}\nfollow_timeout = {TIMEOUT}s\n"


def follow_stats(server, cache="default"):
    return {name.split(":")[1]: value for name, value in server.stats("caches").items()
            if name.startswith(f"{cache}:")}


def wait_for_following(server, cache="default"):
    wait_until(lambda: follow_stats(server, cache)["follow_state"] == "following", "a subscription")
    return server


def wait_for_cut_off(server, cache="default"):
    """Returns the cause."""
    def cause():
        found = follow_stats(server, cache).get("follow_error", "")
        return "not answered yet" not in found and found
    return wait_until(cause, "the follower to be cut off")


def wait_for_notices(server, count):
    wait_until(lambda: server.stats()["follow_notices"] >= count, f"{count} notices")


def held(client, *keys):
    """Those of the keys that are in memory. It loads none."""
    return [key for key in keys if client.ask(f"me {key}") != b"EN"]
