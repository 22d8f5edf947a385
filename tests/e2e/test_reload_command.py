"""`larder --reload`, which has the daemon reload with the caller's variables and report back."""
import os
import signal
import socket
import stat
import subprocess
import tempfile
import threading
from pathlib import Path

import pytest

from harness import BUILD, PATIENCE, Larder
from origin import Origin
from programs import refusal

MIB = 1 << 20


@pytest.fixture
def path(tmp_path_factory):
    """A short one, as a socket needs."""
    return tmp_path_factory.mktemp("reload") / "socket"


@pytest.fixture
def start(larder, path):
    return lambda config, **variables: larder("--reload-socket", path, config=config, env=variables)


def reload(path, **variables):
    """Returns None if the reload succeeds, and otherwise what the command says."""
    result = subprocess.run([BUILD / "larder", "--reload", path], env={**os.environ, **variables},
                            capture_output=True, text=True, timeout=PATIENCE)
    assert result.returncode == (1 if result.stderr else 0), result.stderr
    return result.stderr or None


def limit_in_mib(server):
    return server.stats()["limit_maxbytes"] // MIB


def test_the_change_is_in_place_when_the_command_returns(start, path):
    server = start("[server]\nmemory = 32m\n")
    for size in (40, 48):
        server.config_path.write_text(f"[server]\nmemory = {size}m\n")
        assert reload(path) is None
        assert limit_in_mib(server) == size


@pytest.mark.parametrize("mistake, cause", [
    ("thraeds = 2", 'larder.conf:3: unknown setting "thraeds"'),
    ("max_items = ${UNSET}", "the environment variable UNSET is not set"),
    ("[cache default]\nupstream = gopher://127.0.0.1/{key}", "upstream"),
])
def test_a_mistake_is_reported_and_changes_nothing(start, path, mistake, cause):
    server = start("[server]\nmemory = 32m\n")
    server.config_path.write_text(f"[server]\nmemory = 48m\n{mistake}\n")
    said = reload(path)
    assert "the old settings stay" in said and cause in said
    assert limit_in_mib(server) == 32


def test_settings_that_need_a_restart_are_reported_until_they_are_put_back(start, path):
    server = start("[server]\nthreads = 1\n")
    server.config_path.write_text("[server]\nthreads = 2\nbacklog = 5\nmemory = 48m\n")
    for _ in range(2):
        assert "a restart is needed to change backlog, threads;" in reload(path)
    assert (server.stats()["threads"], limit_in_mib(server)) == (1, 48)
    server.config_path.write_text("[server]\nthreads = 1\n")
    assert reload(path) is None


def test_a_log_that_cannot_be_reopened_is_reported(start, path, tmp_path):
    (tmp_path / "logs").mkdir()
    start(f"[server]\nlog_file = {tmp_path}/logs/log\n")
    (tmp_path / "logs").rename(tmp_path / "moved")
    assert "cannot open the log file" in reload(path)


def test_the_callers_variables_replace_the_daemons(start, path):
    server = start("[server]\nmemory = 32m\n", LARDER_MEMORY="40m")
    assert reload(path, LARDER_MEMORY="48m", LONG="x" * 100_000) is None
    assert limit_in_mib(server) == 48
    assert reload(path) is None
    assert limit_in_mib(server) == 32


def test_a_new_secret_reaches_the_upstream_and_outlasts_a_failed_reload_and_sighup(start, path):
    with Origin() as origin:
        origin.default = lambda request: request.headers["authorization"]
        server = start(f"[cache default]\nupstream = {origin.url()}\n"
                       "header = Authorization: ${TOKEN}\n", TOKEN="old")
        client = server.connect()
        assert client.get("a") == b"old"
        assert reload(path, TOKEN="new=\"$1\"") is None
        assert client.get("b") == b'new="$1"'

        said = reload(path, TOKEN="refused", LARDER_MEMORY="plenty")
        assert "LARDER_MEMORY" in said and "refused" not in said
        assert "reloaded" in server.reload()
        assert client.get("c") == b'new="$1"'


def test_sighup_reads_the_variables_from_before_the_change_of_user():
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o711)
        mask = os.umask(0)  # so that the new user can write the file of ports
        try:
            server = Larder(Path(folder) / "larder", "-u", "nobody", env={"USER": "32m"},
                            config="[server]\nmemory = ${USER}\n")
        finally:
            os.umask(mask)
        try:
            assert "reloaded" in server.reload() and limit_in_mib(server) == 32
        finally:
            server.stop()


def test_the_daemon_keeps_its_own_credentials_directory(start, path, tmp_path):
    (tmp_path / "users").write_text("user:password\n")
    start("[server]\nauth_file = ${CREDENTIALS_DIRECTORY}/users\n",
          CREDENTIALS_DIRECTORY=str(tmp_path))
    assert reload(path) is None
    assert reload(path, CREDENTIALS_DIRECTORY=str(tmp_path / "elsewhere")) is None


def test_a_changed_variable_of_a_library_needs_a_restart(start, path):
    start("[server]\n", PGPASSWORD="old")
    said = reload(path, PGPASSWORD="hush")
    assert "a restart is needed to change PGPASSWORD;" in said and "hush" not in said
    assert "change PGPASSWORD;" in reload(path)
    assert "change OPENSSL_ANY;" in reload(path, PGPASSWORD="old", OPENSSL_ANY="set")
    assert reload(path, PGPASSWORD="old", PG_MINE="set") is None


@pytest.mark.parametrize("request_, reply", [
    (b"", b"cut short"),
    (b"LARDER_MEMORY=48m\0", b"cut short"),
    (b"LARDER_MEMORY=48m\0".ljust(4 * MIB + 1, b"x"), b"larger than 4m"),
], ids=["empty", "unfinished", "too large"])
def test_a_broken_request_reloads_nothing_and_holds_up_no_client(start, path, request_, reply):
    server = start("[server]\nmemory = 32m\n")
    with socket.socket(socket.AF_UNIX) as caller:
        caller.settimeout(PATIENCE)
        caller.connect(str(path))
        caller.sendall(request_)
        assert limit_in_mib(server) == 32
        caller.shutdown(socket.SHUT_WR)
        assert reply in caller.recv(512)
    assert "reloaded" not in server.log()
    assert reload(path) is None


def test_the_socket_is_private_and_lasts_as_long_as_its_daemon(start, path):
    killed = start("[server]\n")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert f"cannot listen on {path}" in refusal("--reload-socket", path)
    killed.stop(signal.SIGKILL)
    assert f"cannot reach the daemon at {path}" in reload(path)

    server = start("[server]\n")
    assert reload(path) is None
    server.stop()
    assert not path.exists()


def test_a_daemon_that_ends_without_answering_is_a_failure(path):
    with socket.socket(socket.AF_UNIX) as listener:
        listener.settimeout(PATIENCE)
        listener.bind(str(path))
        listener.listen()
        daemon = threading.Thread(target=lambda: listener.accept()[0].close())
        daemon.start()
        assert "stopped before it reported" in reload(path)
        daemon.join()
