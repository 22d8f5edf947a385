"""Starts larder on a free loopback port, and talks to it in raw bytes."""
import os
import signal
import socket
import struct
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("LARDER_TEST_BUILD", ROOT / "build"))
SANITIZER = os.environ.get("LARDER_TEST_SANITIZER", "")
PATIENCE = 120 if SANITIZER else 30  # seconds; a sanitizer makes the daemon many times slower


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, what="the condition"):
    """Polls until condition() is true, and returns its value."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.005)
    return value


def as_bytes(text):
    return text if isinstance(text, bytes) else str(text).encode()


class Client:
    """One connection. Keys, values and commands may be str or bytes; replies are bytes."""

    def __init__(self, address):
        if isinstance(address, socket.socket):
            self.socket = address
        elif isinstance(address, tuple):
            self.socket = socket.create_connection(address, PATIENCE)
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        else:
            self.socket = socket.socket(socket.AF_UNIX)
            self.socket.connect(str(address))
        self.socket.settimeout(PATIENCE)
        self.reader = self.socket.makefile("rb")

    def close(self):
        self.reader.close()
        self.socket.close()

    def reset(self):
        """Closes it as a crash would."""
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close()

    def send(self, data):
        self.socket.sendall(as_bytes(data))

    def read(self, count):
        return self.reader.read(count)

    def line(self):
        """The next line without its ending."""
        line = self.reader.readline()
        assert line.endswith(b"\n"), f"connection closed after {line!r}"
        return line.rstrip(b"\r\n")

    def ask(self, command):
        """Sends a command, adding CRLF, and returns the first line of the reply."""
        self.send(as_bytes(command) + b"\r\n")
        return self.line()

    def set(self, key, value, flags=0, ttl=0, command="set"):
        value = as_bytes(value)
        words = (as_bytes(command), as_bytes(key), flags, ttl, len(value), value)
        return self.ask(b"%s %s %d %d %d\r\n%s" % words)

    def fill(self, prefix, count, size):
        """Sets the keys prefix0, prefix1 and so on to `size` times b"v"."""
        line = b"set " + as_bytes(prefix) + b"%%d 0 0 %d noreply\r\n" % size
        for first in range(0, count, 100):
            numbers = range(first, min(first + 100, count))
            self.send(b"".join(line % number + b"v" * size + b"\r\n" for number in numbers))
        assert self.ask("mn") == b"MN"

    def values(self):
        """Reads the reply to a get, as {key: value}."""
        found = {}
        while (line := self.line()) != b"END":
            words = line.split(b" ")
            assert words[0] == b"VALUE", line
            found[words[1]] = self.read(int(words[3]))
            assert self.read(2) == b"\r\n"
        return found

    def get(self, key):
        self.send(b"get " + as_bytes(key) + b"\r\n")
        return self.values().get(as_bytes(key))

    def stats(self, group=""):
        """A stats group as {name: value}, with whole numbers converted."""
        self.send(f"stats {group}".strip() + "\r\n")
        fields = {}
        while (line := self.line().decode()) != "END":
            word, name, value = line.split(" ", 2)
            assert word == "STAT", line
            fields[name] = int(value) if value.lstrip("-").isdigit() else value
        return fields


class Larder:
    """A running daemon. `config` is the text of its file, and `through` a command that runs it."""

    def __init__(self, folder, *flags, config=None, env=None, program="larder-debug", through=(),
                 **popen):
        folder.mkdir(parents=True)
        self.config_path = folder / "larder.conf"
        self.log_path = folder / "log"
        self.clients = []
        ports = folder / "ports"
        command = [*through, BUILD / program, "-u", "root", "-p", "-1", *map(str, flags)]
        if config is not None:
            self.config_path.write_text(config)
            command += ["--config", self.config_path]
        environment = {**os.environ, "MEMCACHED_PORT_FILENAME": str(ports), **(env or {})}
        with self.log_path.open("wb") as log:
            self.process = subprocess.Popen(
                command, env=environment, stdout=log, stderr=log, **popen)
        try:
            wait_until(lambda: ports.exists() or self.process.poll() is not None, "start-up")
        except AssertionError:
            self.process.kill()
            raise
        assert self.process.poll() is None, self.log()
        self.ports = dict(line.split(": ") for line in ports.read_text().splitlines())
        self.port = int(self.ports.get("TCP INET", 0))
        self.address = ("127.0.0.1", self.port)

    def log(self):
        return self.log_path.read_text(errors="replace")

    def memory(self, field):
        """A field of /proc/PID/status, such as VmRSS or VmHWM, in MiB."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split(field + ":")[1].split()[0]) / 1024

    def descriptors(self):
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def connect(self, address=None):
        self.clients.append(Client(address or self.address))
        return self.clients[-1]

    def stats(self, group=""):
        client = Client(self.address)
        try:
            return client.stats(group)
        finally:
            client.close()

    def advance(self, seconds):
        """Moves the clock behind lifetimes, refreshes and the breaker. Timeouts stay real."""
        assert self.connect().ask(f"debugtime {seconds}") == b"OK"

    def reload(self, config=None):
        """Sends SIGHUP and returns what was logged, whether the reload worked or not."""
        if config is not None:
            self.config_path.write_text(config)
        start = len(self.log())
        self.process.send_signal(signal.SIGHUP)
        wait_until(lambda: any(outcome in self.log()[start:]
                               for outcome in ("reloaded", "reload failed")), "the reload")
        return self.log()[start:]

    def stop(self, how=signal.SIGTERM):
        """Fails unless the daemon ends cleanly, which is also how sanitizers report."""
        if self.process.returncode is None:
            self.process.send_signal(how)
            try:
                status = self.process.wait(PATIENCE)
            finally:
                self.process.kill()
            assert status == (-how if how == signal.SIGKILL else 0), self.log()
        for client in self.clients:
            client.close()
