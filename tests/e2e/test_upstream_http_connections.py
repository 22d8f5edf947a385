"""Kept-alive HTTP and HTTPS connections that go out of date, and whom HTTPS trusts."""
import contextlib
import shutil
import ssl
import subprocess

import pytest

from harness import wait_until
from origin import Origin, Reply
from upstreams import assert_load_fails, make_certificate, program

pytest_plugins = ["upstreams"]

HANG_UP = Reply(raw=b"")
TIMED_OUT = Reply(status=408).encode()


class SecureOrigin(Origin):
    """Speaks TLS, would rather speak HTTP/2, and gives notice before it closes a connection."""

    def __init__(self, certificate, key):
        self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.tls.load_cert_chain(certificate, key)
        self.tls.set_alpn_protocols(["h2", "http/1.1"])
        self.protocols = set()
        super().__init__()

    def url(self, path="/{key}"):
        return f"https://localhost:{self.port}{path}"

    def serve(self, peer, number):
        with self.tls.wrap_socket(peer.dup(), server_side=True) as secure:
            self.protocols.add(secure.selected_alpn_protocol())
            super().serve(secure, number)
            secure.setblocking(False)
            with contextlib.suppress(ssl.SSLWantReadError):
                secure.unwrap()


@pytest.fixture(scope="module")
def identity(tmp_path_factory):
    """A certificate and its key."""
    return make_certificate(tmp_path_factory.mktemp("identity"))


@pytest.fixture
def secure_origin(identity):
    with SecureOrigin(*identity) as origin:
        yield origin


@pytest.fixture(params=["http_origin", "secure_origin"])
def origin(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def server(loading, origin, identity):
    trust = f"ca_file = {identity[0]}" if isinstance(origin, SecureOrigin) else ""
    return loading(f"[cache default]\nupstream = {origin.url()}\nwrite_through = yes\n{trust}")


def test_no_request_fails_because_the_idle_connection_was_closed(server, origin):
    origin.default = lambda request: Reply("v", close=True)
    client = server.connect()
    steps = [(lambda key: client.get(key), b"v"), (lambda key: client.set(key, "w"), b"STORED"),
             (lambda key: client.ask(f"delete {key}"), b"DELETED")]
    for key in range(7):  # libcurl gives up at a handle's sixth retry
        for step, expected in steps:
            assert step(str(key)) == expected
            wait_until(lambda: not origin.peers, "the origin to close")
    assert [request.method for request in origin.seen()] == ["GET", "PUT", "DELETE"] * 7


def test_a_write_takes_none_of_many_closed_connections(server, origin):
    gate = origin.gate()
    origin.default = lambda request: Reply("v", gate=gate, close=True)
    client = server.connect()
    client.send("get 0 1 2 3 4 5 6 7\r\n")
    gate.wait_for(8)
    gate.open()
    assert len(client.values()) == 8
    wait_until(lambda: not origin.peers, "the origin to close")
    assert client.set("k", "v" * 200_000) == b"STORED"
    assert [request.body for request in origin.seen(method="PUT")] == [b"v" * 200_000]


def test_every_load_that_meets_a_closing_connection_is_sent_again(server, origin):
    client = server.connect()
    assert client.get("first") is None
    for key in range(8):
        origin.script(f"/{key}", HANG_UP, "v")
        assert client.get(str(key)) == b"v"


def test_a_write_that_the_origin_may_have_read_is_not_sent_again(server, origin):
    origin.script("/k", HANG_UP, Reply(status=204), method="PUT")
    client = server.connect()
    assert client.get("first") is None
    assert client.set("k", "doubtful").startswith(b"SERVER_ERROR")
    assert client.set("k", "later") == b"STORED"
    assert [request.body for request in origin.seen("/k")] == [b"doubtful", b"later"]


def test_a_load_takes_a_connection_that_has_stood_idle_and_a_write_does_not(server, origin):
    client = server.connect()
    assert client.get("first") is None
    server.advance(1)
    assert client.get("second") is None
    server.advance(1)
    assert client.set("k", "v") == b"STORED"
    assert [request.connection for request in origin.seen()] == [1, 1, 2]


def test_a_408_on_a_kept_connection_is_no_answer(server, origin):
    def time_out_the_first(request):
        return Reply(raw=TIMED_OUT) if request.connection == 1 else Reply("v")
    client = server.connect()
    assert client.get("first") is None
    origin.default = time_out_the_first
    assert client.set("k", "v") == b"STORED"
    origin.script("/other", Reply(status=408), "v")
    assert client.get("other") == b"v"
    assert origin.connections == 3


class TwoReplies(Reply):
    """A reply, and once the gate opens another that nobody asked for."""

    def send(self, peer):
        peer.sendall(self.encode())
        self.gate.hold()
        peer.sendall(Reply("nobody's value").encode())
        self.gate.hold()
        return True


def test_what_arrives_between_requests_is_not_taken_for_a_reply(server, origin):
    gate = origin.gate()
    origin.script("/first", TwoReplies("1", gate=gate))
    origin.script("/second", "2")
    client = server.connect()
    assert client.get("first") == b"1"
    gate.open()
    gate.wait_for(2)
    assert client.get("second") == b"2"


@pytest.mark.parametrize("field", [{"Content-Length": 5}, {"Transfer-Encoding": "chunked"}])
@pytest.mark.parametrize("status", [204, 304])
def test_a_connection_is_not_kept_if_a_body_may_follow_a_reply_that_has_none(
        loading, http_origin, status, field):
    http_origin.script("/k", Reply("v", headers={"ETag": '"1"'}), Reply("", status, field))
    server = loading(f"[cache default]\nupstream = {http_origin.url()}\npool_size = 1")
    client = server.connect()
    assert client.get("k") == b"v"
    assert client.ask("refresh k") == b"OK"
    assert client.get("behind-the-refresh") is None
    assert [request.connection for request in http_origin.seen()] == [1, 1, 2]
    assert server.stats()["load_failure"] == 0


def test_a_load_that_meets_left_over_bytes_is_sent_again(server, origin):
    origin.script("/k", Reply(raw=b"left over" + Reply("v").encode()), "v")
    client = server.connect()
    assert client.get("first") is None
    assert client.get("k") == b"v"


def test_the_cause_is_the_new_connections_and_not_the_closed_ones(server, origin):
    assert server.connect().get("first") is None
    origin.stop()
    assert_load_fails(server, "k", "connect")


def trusting(loading, origin, folder, bundle, settings=""):
    return loading(f"[cache default]\nupstream = {origin.url()}\n{settings}",
                   env={"SSL_CERT_DIR": str(folder), "SSL_CERT_FILE": str(bundle)})


def test_an_authority_in_the_systems_folder_is_trusted(loading, secure_origin, identity, tmp_path):
    shutil.copy(identity[0], tmp_path)
    subprocess.run([program("openssl"), "rehash", tmp_path], check=True)
    server = trusting(loading, secure_origin, tmp_path, tmp_path / "no-bundle")
    assert server.connect().get("k") is None
    assert (secure_origin.count(), secure_origin.protocols) == (1, {"http/1.1"})


def test_an_authority_in_the_systems_bundle_is_trusted(loading, secure_origin, identity, tmp_path):
    server = trusting(loading, secure_origin, tmp_path, identity[0], "write_through = yes")
    client = server.connect()
    assert client.set("k", "v") == b"STORED"
    assert client.get("other") is None
    assert [request.connection for request in secure_origin.seen()] == [2, 2]


def test_ca_file_replaces_the_systems_authorities(loading, secure_origin, identity, tmp_path):
    stranger, _ = make_certificate(tmp_path)
    server = trusting(loading, secure_origin, tmp_path, identity[0], f"ca_file = {stranger}")
    assert_load_fails(server, "k", "certificate")
    assert secure_origin.count() == 0
