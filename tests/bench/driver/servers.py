"""Starts each kind of server on a free loopback port, pinned to its cores, and watches it."""
import contextlib
import getpass
import os
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from .settings import CORES, LOAD_CORE, SERVER_CORE, BenchError, Settings, progress

PATIENCE = 30
BEFORE_AGAIN = "before again"  # a second process of the earlier build
NGINX_CONFIG = """\
daemon off;
user {user};
worker_processes 1;
pid nginx.pid;
events {{ worker_connections 4096; }}
http {{
    access_log off;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    uwsgi_temp_path temp; scgi_temp_path temp;
    proxy_cache_path cache keys_zone=bench:16m;
    server {{
        listen 127.0.0.1:{port} backlog=1024;
        location / {{
            proxy_pass http://127.0.0.1:{origin};
            proxy_cache bench;
            proxy_cache_lock on;
        }}
    }}
}}
"""


@dataclass(frozen=True)
class Shape:
    """How a row wants its servers set up. Each takes what applies to it."""
    memory: int = 2048  # MiB
    connections: int = 1024
    large_items: bool = False
    config: str = ""  # larder's configuration file
    origin: int = 0  # the port to load misses from
    value_size: int = 100  # of the floor's and the origin's values
    workers: int = 1  # one has a core to itself; several share all the cores with the load
    tls: bool = False
    through: tuple[str, ...] = ()  # a command that runs the server in its own place, such as env


def wait_until(condition: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise BenchError(f"gave up waiting for {what}")
        time.sleep(0.02)


@dataclass(frozen=True)
class Server:
    name: str
    port: int
    pid: int
    tls: bool = False

    def connect(self) -> socket.socket:
        return socket.create_connection(("127.0.0.1", self.port), PATIENCE)

    def pids(self) -> list[int]:
        """Varnish and nginx do their work in child processes."""
        if self.name not in ("varnish", "nginx"):
            return [self.pid]
        children = Path(f"/proc/{self.pid}/task/{self.pid}/children").read_text()
        return [self.pid, *map(int, children.split())]

    def cpu_seconds(self) -> float:
        """Reads the clock that clock_getcpuclockid(3) names, which Python does not wrap."""
        return sum(time.clock_gettime(~pid << 3 | 2) for pid in self.pids())

    def busy_percent(self, seconds: float) -> float:
        """The share of a core that it uses over the next seconds."""
        started, used = time.monotonic(), self.cpu_seconds()
        time.sleep(seconds)
        return 100 * (self.cpu_seconds() - used) / (time.monotonic() - started)

    def peak_mib(self) -> float:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 1024


def tls_flags(folder: Path) -> list[object]:
    """Makes a self-signed certificate."""
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    made = subprocess.run(
        ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
         "-nodes", "-subj", "/CN=localhost", "-keyout", key, "-out", certificate],
        capture_output=True, text=True, check=False)
    if made.returncode:
        raise BenchError(f"cannot make a certificate: {made.stderr}")
    return ["-Z", "-o", f"ssl_chain_cert={certificate},ssl_key={key}"]


def memcached_flags(shape: Shape, port: int, folder: Path) -> list[object]:
    return ["-l", "127.0.0.1", "-p", port, "-U", 0, "-t", shape.workers, "-u", getpass.getuser(),
            "-m", shape.memory, "-c", shape.connections,
            *(["-I", "2m"] if shape.large_items else []),
            *(tls_flags(folder) if shape.tls else [])]


def larder_flags(shape: Shape, port: int, folder: Path) -> list[object]:
    flags = memcached_flags(shape, port, folder)
    if shape.config:
        (folder / "larder.conf").write_text(shape.config)
        flags += ["--config", folder / "larder.conf"]
    if shape.origin:
        flags += ["--upstream", f"http://127.0.0.1:{shape.origin}/{{key}}"]
    return flags


def nginx_flags(shape: Shape, port: int, folder: Path) -> list[object]:
    user = f"{folder.owner()} {folder.group()}"
    config = folder / "nginx.conf"
    config.write_text(NGINX_CONFIG.format(user=user, port=port, origin=shape.origin))
    return ["-p", folder, "-c", config, "-e", "stderr"]


def flags_for(settings: Settings, name: str, shape: Shape, port: int, folder: Path) -> list[object]:
    match name:
        case "larder" | "before":
            return [*larder_flags(shape, port, folder), *settings.larder_flags]
        case "pogocache":
            return ["-h", "127.0.0.1", "-p", port, "--threads", 1, "--cas", "yes",
                    "--maxmemory", f"{shape.memory}mb", "--maxconns", shape.connections]
        case "floor":
            return [port, shape.value_size]
        case "varnish":
            return ["-F", "-j", "none", "-T", "none", "-n", folder / "varnish",
                    "-a", f"127.0.0.1:{port}", "-b", f"127.0.0.1:{shape.origin}",
                    "-s", f"malloc,{shape.memory}m"]
        case "nginx":
            return nginx_flags(shape, port, folder)
    return memcached_flags(shape, port, folder)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def is_listening(server: Server) -> bool:
    try:
        server.connect().close()
    except ConnectionError:
        return False
    return True


def stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(PATIENCE)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextlib.contextmanager
def launch(name: str, command: list[object], port: int, *cores: int) -> Iterator[Server]:
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(
            list(map(str, command)), stdin=subprocess.DEVNULL, stdout=log, stderr=log,
            start_new_session=True, preexec_fn=lambda: os.sched_setaffinity(0, cores))
        server = Server(name, port, process.pid)
        try:
            wait_until(lambda: process.poll() is not None or is_listening(server), name)
            if process.returncode is not None:
                raise BenchError("a server did not start")
            progress(f"  {name} is pid {server.pid}, on port {port}")
            yield server
        except BenchError as error:
            if process.poll() is None:
                raise
            log.seek(0)
            raise BenchError(f"{error}; {name} ended with status {process.returncode}: "
                             + log.read()[-2000:].decode(errors="replace")) from error
        finally:
            stop(process)


@contextlib.contextmanager
def running(settings: Settings, name: str, shape: Shape) -> Iterator[Server]:
    port = free_port()
    program = "before" if name == BEFORE_AGAIN else name
    with tempfile.TemporaryDirectory(prefix="larder-bench-") as folder:
        flags = flags_for(settings, program, shape, port, Path(folder))
        cores = CORES if shape.workers > 1 else [SERVER_CORE]
        command = [*shape.through, settings.programs[program], *flags]
        with launch(name, command, port, *cores) as server:
            yield replace(server, tls=shape.tls)


@contextlib.contextmanager
def running_all(settings: Settings, names: Iterable[str], shape: Shape) -> Iterator[list[Server]]:
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(running(settings, name, shape)) for name in names]


def running_origin(settings: Settings,
                   delay: int | str) -> contextlib.AbstractContextManager[Server]:
    """`delay` is in milliseconds, or "hang". The origin shares the load's core."""
    port = free_port()
    command = [settings.tools / "origin", port, Shape.value_size, delay]
    return launch("origin", command, port, LOAD_CORE)
