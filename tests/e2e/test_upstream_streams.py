"""What the Redis and memcached drivers share: TLS, and connections that close while idle."""
import contextlib
import random
import shutil
import socket
import ssl
import struct
import subprocess

import pytest

from origin import Listener
from tls_upstreams import TlsMemcached, TlsRedis, issue_certificate
from upstreams import Memcached, Redis, Relay, assert_load_fails, program

pytest_plugins = ["upstreams"]

WRITE_THROUGH = "write_through = yes"


@pytest.fixture(params=[TlsMemcached, TlsRedis])
def secure(request, emptied):
    return emptied(request.param)


class ForgetfulRelay(Relay):
    """Like a router that has lost track of a connection, it resets one at the next bytes."""
    forgotten = 0  # connections up to this number

    def serve(self, peer, number):
        relay = self

        class Peer:
            sendall, shutdown = peer.sendall, peer.shutdown

            @staticmethod
            def recv(size):
                data = peer.recv(size)
                if number > relay.forgotten:
                    return data
                peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                return b""

        super().serve(Peer, number)


class EmptyTlsMemcached(Listener):
    """Answers every line with a miss, and notes the name that each client asked for."""

    def __init__(self, certificate, key):
        self.names = []
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.context.load_cert_chain(certificate, key)
        self.context.sni_callback = lambda _, name, __: self.names.append(name)
        self.lines = []
        super().__init__()

    def serve(self, peer, number):
        with contextlib.suppress(OSError):
            with self.context.wrap_socket(peer.dup(), server_side=True) as secured:
                while line := secured.recv(1000):
                    self.lines.append(line)
                    secured.sendall(b"EN\r\n")


def test_values_of_any_size_travel_both_ways_over_tls(loading, secure):
    sizes = 0, 1, 16383, 16384, 16385, 3_000_000
    values = {b"k%d" % size: random.Random(size).randbytes(size) for size in sizes}
    config = secure.config(WRITE_THROUGH + "\nmax_load_size = 4m", host="localhost")
    writer = loading(config, "-I", "4m").connect()
    for key, value in values.items():
        assert writer.set(key, value) == b"STORED"
        assert secure.fetch(key) == value
    reader = loading(config, "-I", "4m").connect()
    reader.send(b"get absent %s\r\n" % b" ".join(values))
    assert reader.values() == values


def test_workers_share_the_certificates_across_reloads(larder, secure):
    server = larder("-t", 4, config=secure.config("on_error = error", host="localhost"))
    clients = [server.connect() for _ in range(8)]
    for turn in range(3):
        for number, client in enumerate(clients):
            client.send(f"mg k{turn}-{number}\r\n")
        server.reload()
        assert [client.line() for client in clients] == [b"EN"] * len(clients)


def test_a_certificate_from_an_unknown_authority_is_refused(loading, secure):
    config = secure.config().replace(secure.settings, "")
    assert_load_fails(loading(config), "k", "certificate verify failed: unable to get local issuer")


def test_the_systems_bundle_and_folder_serve_unless_there_is_a_ca_file(loading, secure, tmp_path):
    secure.put("k", "v")
    folder = tmp_path / "certificates"
    folder.mkdir()
    shutil.copy(secure.authority, folder)
    subprocess.run([program("openssl"), "rehash", folder], check=True)
    bundle, hashed = {"SSL_CERT_FILE": str(secure.authority)}, {"SSL_CERT_DIR": str(folder)}
    config = secure.config().replace(secure.settings, "")
    for system in bundle, hashed:
        assert loading(config, env=system).connect().get("k") == b"v"
    stranger, _ = issue_certificate(tmp_path, "stranger")
    server = loading(config + f"ca_file = {stranger}", env={**bundle, **hashed})
    assert_load_fails(server, "k", "certificate verify failed")


def test_a_replaced_ca_file_takes_effect_in_both_directions(loading, secure, tmp_path):
    stranger, _ = issue_certificate(tmp_path, "stranger")
    ca_file = tmp_path / "trusted.pem"
    shutil.copy(stranger, ca_file)
    server = loading(secure.config().replace(str(secure.authority), str(ca_file)))
    assert_load_fails(server, "a", "certificate verify failed")
    shutil.copy(secure.authority, tmp_path / "next.pem")
    (tmp_path / "next.pem").replace(ca_file)
    assert server.connect().ask("mg b") == b"EN"
    shutil.copy(stranger, ca_file)
    server.reload()
    assert server.connect().ask("mg c").startswith(b"SERVER_ERROR")


@pytest.mark.parametrize("names, host, cause", [
    ("DNS:localhost", "localhost", None),
    ("IP:127.0.0.1", "127.0.0.1", None),
    ("DNS:other.test,IP:127.0.0.1", "localhost", "hostname mismatch"),
    ("DNS:localhost,DNS:127.0.0.1", "127.0.0.1", "IP address mismatch"),
])
def test_the_certificate_must_name_the_urls_host(loading, tmp_path, names, host, cause):
    certificate, key = issue_certificate(tmp_path, "server", names)
    with EmptyTlsMemcached(certificate, key) as far:
        server = loading(f"[cache default]\nupstream = memcacheds://{host}:{far.port}\n"
                         f"ca_file = {certificate}")
        if cause:
            assert_load_fails(server, "k", cause)
        else:
            assert server.connect().get("k") is None
        assert len(far.lines) == (0 if cause else 1)
        assert far.names == ["localhost" if host == "localhost" else None]


def test_a_server_without_tls_is_not_spoken_to_in_the_clear(loading, secure):
    heard = []

    class Plain(Listener):
        def serve(self, peer, number):
            heard.append(peer.recv(1 << 16))
            peer.sendall(b"ERROR\r\n")

    with Plain() as plain:
        assert_load_fails(loading(secure.config(port=plain.port)), "k", "cannot connect by TLS")
    assert {data[:2] for data in heard} == {b"\x16\x03"}  # the start of a handshake


def test_another_larder_serves_over_tls(larder, loading, tmp_path):
    certificate, key = issue_certificate(tmp_path, "server", "IP:127.0.0.1")
    far = larder("-Z", "-o", f"ssl_chain_cert={certificate},ssl_key={key}")
    config = (f"[cache default]\nupstream = memcacheds://127.0.0.1:{far.port}\n"
              f"ca_file = {certificate}\n{WRITE_THROUGH}")
    assert loading(config).connect().set("k", "v" * 100_000) == b"STORED"
    assert loading(config).connect().get("k") == b"v" * 100_000


@pytest.mark.parametrize("kind", [Memcached, Redis, TlsMemcached, TlsRedis])
def test_a_connection_that_died_unseen_costs_no_request(loading, emptied, kind):
    upstream = emptied(kind)
    upstream.put("loaded", "v")
    with ForgetfulRelay(getattr(upstream, "tls_port", upstream.port)) as relay:
        server = loading(upstream.config(WRITE_THROUGH, port=relay.port))
        client = server.connect()

        def stand_idle():
            relay.forgotten = relay.connections
            server.advance(1)

        assert client.set("k", "first") == b"STORED"
        stand_idle()
        assert client.set("k", "second") == b"STORED"
        assert upstream.fetch("k") == b"second"
        stand_idle()
        assert client.ask("delete k") == b"DELETED"
        assert upstream.fetch("k") is None
        stand_idle()
        assert client.get("loaded") == b"v"
        assert relay.connections == 4


@pytest.mark.parametrize("kind", [Memcached, Redis])
def test_a_living_connection_is_kept_and_a_write_is_sent_once(loading, emptied, kind):
    upstream = emptied(kind)
    with Relay(upstream.port) as relay:
        server = loading(upstream.config(WRITE_THROUGH, port=relay.port))
        client = server.connect()
        for value in "first", "second":
            assert client.set("k", value) == b"STORED"
            server.advance(1)
        assert relay.connections == 1
        assert b"".join(relay.sent).count(b"second") == 1
