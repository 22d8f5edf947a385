"""Real upstreams on loopback, behind one interface, and a relay that misbehaves on cue.

A test module gets the fixtures with `pytest_plugins = ["upstreams"]`. Each server starts when first
needed, serves the whole run, and is emptied before each test.

PYTEST_DONT_REWRITE, as test modules import this one before pytest loads it.
"""
import base64
import contextlib
import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
from pathlib import Path
from urllib.parse import quote

import pytest

from harness import PATIENCE, Client, as_bytes, free_port, wait_until
from origin import Listener, Origin

USER = "reader"
PASSWORD = "s3cr@t/%word"
TTL = 100  # the one lifetime that every upstream can give


def program(name):
    folders = [os.environ["PATH"], "/usr/sbin",
               *map(str, sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True))]
    path = shutil.which(name, path=os.pathsep.join(folders))
    assert path, f"{name} is not installed; scripts/test installs what the tests need"
    return path


def make_certificate(folder):
    """Writes a self-signed certificate for localhost alone, and returns its path and its key's."""
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    subprocess.run(
        [program("openssl"), "req", "-x509", "-newkey", "ec", "-pkeyopt",
         "ec_paramgen_curve:prime256v1", "-nodes", "-days", "2", "-subj", "/CN=localhost",
         "-addext", "subjectAltName=DNS:localhost", "-out", certificate, "-keyout", key],
        check=True, capture_output=True)
    return certificate, key


class Server:
    """put(key, value, expires), fetch(key) and clear() reach the data without larder."""
    scheme = path = ""
    settings = ""
    stop_signal = signal.SIGTERM
    account = {}

    def __init__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="larder-upstream-"))
        self.port = free_port()
        self.process = None

    def url(self, port=None, password=PASSWORD, host="127.0.0.1", path=None):
        login = f"{USER}:{quote(password, safe='')}@" if password else ""
        path = self.path if path is None else path
        return f"{self.scheme}://{login}{host}:{port or self.port}{path}"

    def config(self, settings="", **url):
        return f"[cache default]\nupstream = {self.url(**url)}\n{self.settings}\n{settings}\n"

    def start(self):
        log = self.folder / "log"
        with log.open("ab") as output:
            self.process = subprocess.Popen(list(map(str, self.command())), cwd=self.folder,
                                            stdout=output, stderr=output, **self.account)
        wait_until(lambda: self.process.poll() is not None or self.is_ready(), self.scheme)
        assert self.process.poll() is None, log.read_text()

    def is_ready(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self):
        if self.process:
            self.process.send_signal(self.stop_signal)
            self.process.wait(PATIENCE)

    @contextlib.contextmanager
    def stopped(self):
        self.stop()
        try:
            yield
        finally:
            self.start()

    @contextlib.contextmanager
    def running(self):
        try:
            self.prepare()
            self.start()
            yield self
        finally:
            self.stop()
            shutil.rmtree(self.folder)


class Nginx(Server):
    scheme, path = "http", "/data/{id}"

    def prepare(self):
        self.tls_port = free_port()
        self.certificate, key = make_certificate(self.folder)
        (self.folder / "passwords").write_text(f"{USER}:{{PLAIN}}{PASSWORD}\n")
        temporary = "".join(f"{kind}_temp_path {self.folder}/{kind};"
                            for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
        (self.folder / "nginx.conf").write_text(f"""
            daemon off; master_process off; pid {self.folder}/pid; error_log stderr;
            events {{}}
            http {{
                access_log {self.folder}/access; {temporary}
                server {{
                    listen 127.0.0.1:{self.port};
                    listen 127.0.0.1:{self.tls_port} ssl;
                    ssl_certificate {self.certificate}; ssl_certificate_key {key};
                    auth_basic larder; auth_basic_user_file {self.folder}/passwords;
                    client_max_body_size 0;
                    root {self.folder}/lasting;
                    location / {{ dav_methods PUT DELETE; error_page 404 = @expiring; }}
                    location /data/broken {{ return 500; }}
                    location @expiring {{
                        root {self.folder}/expiring; dav_methods DELETE; expires {TTL}s;
                    }}
                }}
            }}""")

    def command(self):
        return [program("nginx"), "-p", self.folder, "-c", self.folder / "nginx.conf"]

    def file(self, key, root="lasting"):
        return self.folder / root / "data" / os.fsdecode(as_bytes(key))

    def put(self, key, value, expires=False):
        file = self.file(key, "expiring" if expires else "lasting")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(as_bytes(value))

    def fetch(self, key):
        return self.file(key).read_bytes() if self.file(key).exists() else None

    def statuses(self):
        lines = (self.folder / "access").read_text().splitlines()
        return [int(line.split('"')[2].split()[0]) for line in lines]

    def clear(self):
        (self.folder / "access").write_text("")
        for root in ("lasting", "expiring"):
            shutil.rmtree(self.folder / root, ignore_errors=True)
            (self.folder / root / "data").mkdir(parents=True)


class Memcached(Server):
    scheme = "memcached"

    def __init__(self, login=True):
        super().__init__()
        self.login = login

    def prepare(self):
        (self.folder / "passwords").write_text(f"{USER}:{PASSWORD}\n")

    def command(self):
        return [program("memcached"), "-u", pwd.getpwuid(os.getuid()).pw_name, "-l", "127.0.0.1",
                "-p", self.port, "-t", 1, "-I", "4m", *(["-Y", "passwords"] if self.login else [])]

    @contextlib.contextmanager
    def connect(self):
        with contextlib.closing(Client(("127.0.0.1", self.port))) as client:
            assert not self.login or client.set("login", f"{USER} {PASSWORD}") == b"STORED"
            yield client

    def put(self, key, value, expires=False, flags=0):
        value = as_bytes(value)
        with self.connect() as client:
            assert client.ask(b"ms %s %d b F%d T%d\r\n%s" % (
                encode_key(key), len(value), flags, TTL if expires else 0, value)) == b"HD"

    def fetch(self, key):
        with self.connect() as client:
            return get_any_key(client, key)

    def ttl(self, key):
        with self.connect() as client:
            return int(client.ask(f"mg {key} t").removeprefix(b"HD t"))

    def clear(self):
        with self.connect() as client:
            assert client.ask("flush_all") == b"OK"


class Redis(Server):
    scheme = "redis"

    def prepare(self):
        (self.folder / "redis.conf").write_text(
            f'bind 127.0.0.1\nport {self.port}\nsave ""\nrequirepass "{PASSWORD}"\n'
            f"user {USER} on >{PASSWORD} ~* +@all\n")

    def command(self):
        return [program("redis-server"), self.folder / "redis.conf"]

    def call(self, *words, database=0):
        """Returns a string reply's bytes, None for nil, or any other reply's line."""
        with contextlib.closing(Client(("127.0.0.1", self.port))) as client:
            for command in ("AUTH", PASSWORD), ("SELECT", database), words:
                client.send(b"*%d\r\n" % len(command) + b"".join(
                    b"$%d\r\n%s\r\n" % (len(word), word) for word in map(as_bytes, command)))
                line = client.line()
                assert not line.startswith(b"-"), line
            if not line.startswith(b"$"):
                return line[1:]
            return None if line == b"$-1" else client.read(int(line[1:]))

    def put(self, key, value, expires=False):
        self.call("SET", key, value, *(["EX", TTL] if expires else []))

    def fetch(self, key):
        return self.call("GET", key)

    def ttl(self, key):
        return int(self.call("TTL", key))

    def clear(self):
        self.call("FLUSHALL")


class PostgreSQL(Server):
    scheme, path = "postgresql", "/postgres?sslmode=disable"
    settings = "query = SELECT value, ttl FROM items WHERE id = $1"
    write_settings = """
write_query = INSERT INTO items VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET value = $2
delete_query = DELETE FROM items WHERE id = $1"""
    stop_signal = signal.SIGINT

    def config(self, settings="", **url):
        writes = "write_through" in settings
        return super().config(settings + (self.write_settings if writes else ""), **url)

    def prepare(self):
        self.certificate, self.key = make_certificate(self.folder)
        (self.folder / "password").write_text(PASSWORD)
        if os.getuid() == 0:  # which PostgreSQL refuses to run as
            nobody = pwd.getpwnam("nobody")
            self.account = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            for path in self.folder, *self.folder.iterdir():
                os.chown(path, nobody.pw_uid, nobody.pw_gid)
        subprocess.run(
            [program("initdb"), "-D", "data", "-U", USER, "--pwfile=password", "--no-sync",
             "--auth-local=trust", "--auth-host=scram-sha-256", "-E", "UTF8", "--locale=C"],
            cwd=self.folder, check=True, capture_output=True, **self.account)

    def command(self):
        return [program("postgres"), "-D", "data", "-h", "127.0.0.1", "-p", self.port,
                "-k", self.folder, "-F", "--shared_buffers=16MB", "--ssl=on",
                f"--ssl_cert_file={self.certificate}", f"--ssl_key_file={self.key}"]

    def psql(self, statements):
        # The one beside the server, as Debian's wrapper takes longer than the query.
        psql = Path(program("postgres")).resolve().with_name("psql")
        return subprocess.run(
            [psql, "-XAtq", "-v", "ON_ERROR_STOP=1", "-h", self.folder, "-p", str(self.port),
             "-U", USER, "postgres"], input=statements, capture_output=True, text=True)

    def is_ready(self):
        return self.psql("SELECT 1").returncode == 0

    def sql(self, statements):
        result = self.psql(statements)
        assert result.returncode == 0, result.stderr
        return result.stdout.strip()

    @staticmethod
    def literal(key):
        return f"convert_from('\\x{as_bytes(key).hex()}', 'UTF8')"

    def put(self, key, value, expires=False):
        self.sql(f"""DELETE FROM items WHERE id = {self.literal(key)};
            INSERT INTO items VALUES ({self.literal(key)}, '\\x{as_bytes(value).hex()}',
                                      {TTL if expires else 'NULL'})""")

    def fetch(self, key):
        found = self.sql(f"SELECT value FROM items WHERE id = {self.literal(key)}")
        return bytes.fromhex(found[2:]) if found else None

    def clear(self):
        self.sql("""DROP SCHEMA public CASCADE; CREATE SCHEMA public;
            CREATE TABLE items (id text PRIMARY KEY, value bytea, ttl float8)""")


class Relay(Listener):
    """Passes bytes between larder and an upstream."""

    def __init__(self, target_port):
        self.target_port = target_port
        self.sent = []         # the pieces that went to the upstream
        self.holds = {}
        self.cut_after = None  # closes a connection that has passed on this many bytes of replies
        self.refusals = []     # each closes, instead of passing it on, one request that holds it
        super().__init__()

    def hold(self, marker):
        """Returns a gate for the replies on any connection that `marker` is sent on."""
        self.holds[as_bytes(marker)] = gate = self.gate()
        return gate

    def has_sent(self, marker):
        return as_bytes(marker) in b"".join(self.sent)

    def serve(self, peer, number):
        gates = []
        with socket.create_connection(("127.0.0.1", self.target_port)) as target:
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(
                target=self._pass_replies, args=(target, peer, gates), daemon=True).start()
            try:
                while (data := peer.recv(1 << 16)) and not self._refuses(data):
                    gates += [gate for marker, gate in list(self.holds.items()) if marker in data]
                    self.sent.append(data)
                    target.sendall(data)
            finally:
                target.shutdown(socket.SHUT_RDWR)

    def _refuses(self, data):
        return self.refusals and self.refusals[0] in data and self.refusals.pop(0)

    def _pass_replies(self, target, peer, gates):
        passed = 0
        with contextlib.suppress(OSError):
            while data := target.recv(1 << 14):
                for gate in list(gates):
                    gate.hold()
                passed += len(data)
                if self.cut_after is not None and passed > self.cut_after:
                    break
                peer.sendall(data)
        with contextlib.suppress(OSError):
            peer.shutdown(socket.SHUT_RDWR)


def encode_key(key):
    return base64.b64encode(as_bytes(key))


def get_any_key(client, key):
    """Reads a key that may hold any bytes. Returns the value, None, or raises LoadFailed."""
    line = client.ask(b"mg %s b v" % encode_key(key))
    if line.startswith(b"SERVER_ERROR"):
        raise LoadFailed(line)
    if line.startswith(b"EN"):
        return None
    assert line.startswith(b"VA "), line
    return client.read(int(line.split()[1]) + 2)[:-2]


# Tests' servers listen on 127.0.0.1, so the other address refuses every connection.
ONE_ADDRESS_REFUSES = ["127.0.0.1 127.0.0.2", "127.0.0.2 127.0.0.1"]


def with_localhost_at(addresses, address_file):
    """Options for a larder that looks localhost up in this file, whatever /etc/hosts says."""
    address_file.write_text(addresses)
    return {"program": "larder-faults", "env": {"LARDER_TEST_ADDRESS_FILE": str(address_file)}}


class LoadFailed(Exception):
    pass


def assert_load_fails(server, key, cause):
    """For a larder with `on_error = error` that has logged no failure in the last second."""
    with pytest.raises(LoadFailed):
        get_any_key(server.connect(), key)
    wait_until(lambda: cause in server.log(), f"{cause!r} in {server.log()!r}")


@pytest.fixture(scope="session")
def emptied():
    """emptied(kind) returns that kind's one server."""
    servers = {}
    with contextlib.ExitStack() as stack:
        def get(kind):
            if kind not in servers:
                servers[kind] = stack.enter_context(kind().running())
            servers[kind].clear()
            return servers[kind]
        yield get


@pytest.fixture
def nginx(emptied):
    return emptied(Nginx)


@pytest.fixture
def memcached(emptied):
    return emptied(Memcached)


@pytest.fixture
def redis(emptied):
    return emptied(Redis)


@pytest.fixture
def postgresql(emptied):
    return emptied(PostgreSQL)


@pytest.fixture
def http_origin():
    with Origin() as origin:
        yield origin


@pytest.fixture
def loading(larder):
    """loading(config) starts a larder with one worker, whose failed loads are errors."""
    def start(config, *flags, **options):
        return larder("-t", 1, *flags, config=config + "\non_error = error\n", **options)
    return start
