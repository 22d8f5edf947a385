"""TLS towards clients."""
import random
import shutil
import socket
import ssl

import pytest

from binary import Binary
from harness import PATIENCE, Client, free_port, wait_until
from programs import output_of, refusal


@pytest.fixture(scope="module")
def identities(tmp_path_factory):
    """{name: a file with a self-signed certificate and its key}"""
    folder = tmp_path_factory.mktemp("identities")
    names = ["first", "second", "friend", "stranger"]
    for name in names:
        (folder / name).write_text(output_of(
            "openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
            "-nodes", "-keyout", "-", "-subj", f"/CN={name}"))
    return {name: folder / name for name in names}


@pytest.fixture
def chain(identities, tmp_path):
    return shutil.copy(identities["first"], tmp_path / "chain")


@pytest.fixture
def start(larder, chain):
    return lambda *flags: larder("-Z", "-o", f"ssl_chain_cert={chain}", *flags)


@pytest.fixture
def connect(identities):
    def connect(address, expecting="first", showing=None, newest=ssl.TLSVersion.TLSv1_3):
        context = ssl.create_default_context(cafile=identities[expecting])
        context.maximum_version = newest
        if showing:
            context.load_cert_chain(identities[showing])
        plain = socket.create_connection(address, PATIENCE)
        return Client(context.wrap_socket(plain, server_hostname=expecting))
    return connect


def is_served(connect, *arguments, **options):
    try:
        client = connect(*arguments, **options)
        client.send("mn\r\n")
        return client.read(4) == b"MN\r\n"
    except (ssl.SSLError, ConnectionError):
        return False


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_values_of_every_size_cross_in_both_protocols(start, connect, version):
    server = start()
    text, binary = connect(server.address, newest=version), Binary(connect(server.address))
    for size in [0, 4095, 4096, 16360, 16384, 16385, 65536, 1000000]:
        value = random.Random(size).randbytes(size)
        assert text.set("k", value) == b"STORED"
        assert binary.get("k") == value
        binary.set("k", value[::-1])
        assert text.get("k") == value[::-1]


def test_a_pipeline_of_many_records_is_answered_whole(start, connect):
    client = connect(start().address)
    client.send("".join(f"ms k{n} {n * 7} q\r\n{'x' * n * 7}\r\nmg k{n} s\r\n" for n in range(900)))
    assert [client.line() for _ in range(900)] == [b"HD s%d" % (n * 7) for n in range(900)]


class Records:
    """A TLS client that decides for itself how its records are cut into packets."""

    def __init__(self, address, identity):
        self.socket = socket.create_connection(address, PATIENCE)
        self.incoming, self.outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self.tls = ssl.create_default_context(cafile=identity).wrap_bio(
            self.incoming, self.outgoing, server_hostname="first")
        self.finish(self.tls.do_handshake)

    def finish(self, step):
        while True:
            try:
                return step()
            except ssl.SSLWantReadError:
                self.socket.sendall(self.outgoing.read())
                received = self.socket.recv(65536)
                assert received, "the connection has closed"
                self.incoming.write(received)

    def read(self, size):
        data = b""
        while len(data) < size:
            data += self.finish(lambda: self.tls.read(size - len(data)))
        return data


def test_records_that_arrive_together_or_in_parts_are_all_read(start, identities):
    server = start()
    client = Records(server.address, identities["first"])
    for _ in range(4):
        client.tls.write(b"mn\r\n")
    records = client.outgoing.read()
    client.socket.sendall(records[:-9])
    assert client.read(12) == b"MN\r\n" * 3
    client.socket.sendall(records[-9:])
    assert client.read(4) == b"MN\r\n"


def test_a_goodbye_that_arrives_with_a_request_closes_the_connection(start, identities):
    server = start()
    client = Records(server.address, identities["first"])
    client.tls.write(b"mn\r\n")
    with pytest.raises(ssl.SSLWantReadError):
        client.tls.unwrap()
    client.socket.sendall(client.outgoing.read())
    while received := client.socket.recv(65536):
        client.incoming.write(received)
    assert client.tls.read(4) == b"MN\r\n"


@pytest.mark.parametrize("size, count", [(900000, 40), (3000, 5000)])
def test_a_slow_reader_is_paused_and_loses_nothing(start, connect, size, count):
    server, value = start("-t", 1), random.Random(size).randbytes(size)
    slow, other = connect(server.address), connect(server.address)
    slow.set("k", value)
    slow.send("get k\r\n" * count)
    wait_until(lambda: "conn_mwrite" in other.stats("conns").values(), "the socket to fill")
    assert other.stats()["get_hits"] < count
    assert all(slow.values() == {b"k": value} for _ in range(count))


def test_plain_text_is_not_served(start, connect):
    server = start()
    server.connect().send("set k 0 0 1\r\nx\r\n")
    client = connect(server.address)
    wait_until(lambda: client.stats()["ssl_handshake_errors"] == 1)
    assert client.get("k") is None


@pytest.mark.parametrize("mode, served", [
    (0, [True, True, True]), (1, [True, True, False]), (2, [True, False, False])])
def test_client_certificates_are_checked_as_asked(start, connect, identities, mode, served):
    server = start("-o", f"ssl_verify_mode={mode},ssl_ca_cert={identities['friend']}")
    assert [is_served(connect, server.address, showing=name)
            for name in ("friend", None, "stranger")] == served


def test_each_listener_has_its_own_mode(start, connect, identities):
    plain, mutual = ("127.0.0.1", free_port()), ("127.0.0.1", free_port())
    server = start("-l", "notls:%s:%d,mtls:%s:%d" % (*plain, *mutual),
                   "-o", f"ssl_ca_cert={identities['friend']}")
    assert server.connect(plain).ask("mn") == b"MN"
    assert is_served(connect, mutual, showing="friend")
    assert not is_served(connect, mutual)


def test_a_session_resumes_only_where_the_same_checks_apply(start, identities):
    basic, mutual = ("127.0.0.1", free_port()), ("127.0.0.1", free_port())
    start("-l", "btls:%s:%d,mtls:%s:%d" % (*basic, *mutual),
          "-o", f"ssl_session_cache,ssl_ca_cert={identities['friend']}")
    context = ssl.create_default_context(cafile=identities["first"])

    def resume(address, session):
        plain = socket.create_connection(address, PATIENCE)
        return Client(context.wrap_socket(plain, server_hostname="first", session=session))
    first = resume(basic, None)
    assert first.ask("mn") == b"MN"
    assert resume(basic, first.socket.session).socket.session_reused
    assert not is_served(resume, mutual, first.socket.session)


def test_an_old_version_is_refused(start, connect):
    server = start("-o", "ssl_min_version=tlsv1.3")
    assert is_served(connect, server.address)
    assert not is_served(connect, server.address, newest=ssl.TLSVersion.TLSv1_2)


@pytest.mark.parametrize("by_signal", [True, False], ids=["SIGHUP", "refresh_certs"])
def test_a_new_certificate_is_taken_up_and_a_bad_one_is_not(
        start, connect, identities, chain, by_signal):
    server = start()
    earlier = connect(server.address)

    def refreshes():
        return "reloaded" in server.reload() if by_signal else earlier.ask("refresh_certs") == b"OK"
    chain.write_text("half written")
    assert not refreshes()
    assert is_served(connect, server.address, "first")
    shutil.copy(identities["second"], chain)
    assert refreshes()
    assert is_served(connect, server.address, "second")
    assert earlier.ask("mn") == b"MN"


def test_a_key_of_another_certificate_stops_the_start(identities):
    options = f"ssl_chain_cert={identities['first']},ssl_key={identities['second']}"
    assert f"ssl_key {identities['second']}" in refusal("-Z", "-o", options)
