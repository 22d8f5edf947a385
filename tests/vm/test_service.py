"""The package and its unit, under a real systemd with version 2 of control groups."""
import shutil
import socket
import ssl
import subprocess
from pathlib import Path

import pytest

import service
from harness import Client, wait_until
from origin import Origin
from service import CONFIGURATION, FOLDER, MIB, PACKAGE, connect, limit_in_mib, run, show

# ---- The package ----


def state() -> tuple[str, str]:
    return show("UnitFileState"), show("ActiveState")


def reinstall() -> None:
    run("dpkg", "--remove", "larder")
    assert show("ActiveState") == "inactive"
    run("dpkg", "--install", PACKAGE)


def test_installing_starts_the_service_as_an_unprivileged_user() -> None:
    service.purge()
    run("dpkg", "--install", PACKAGE)
    assert state() == ("enabled", "active")
    assert Path("/proc", show("MainPID")).stat().st_uid != 0
    client = connect()
    assert client.set("key", "value") == b"STORED" and client.get("key") == b"value"


def test_reinstalling_leaves_the_service_enabled_or_disabled_as_it_was() -> None:
    service.start("[server]\nmemory = 32m\n")
    reinstall()
    assert state() == ("enabled", "active")
    assert limit_in_mib(connect()) == 32

    run("systemctl", "disable", "larder")
    reinstall()
    assert state() == ("disabled", "inactive")

    service.purge()
    run("dpkg", "--install", PACKAGE)
    assert state() == ("enabled", "active")


def test_an_upgrade_restarts_the_service_only_if_it_is_running() -> None:
    service.start("[server]\n")
    process = show("MainPID")
    run("dpkg", "--install", PACKAGE)
    assert state() == ("enabled", "active") and show("MainPID") != process

    run("systemctl", "stop", "larder")
    run("dpkg", "--install", PACKAGE)
    assert state() == ("enabled", "inactive")


def test_a_restart_is_warm() -> None:
    service.start("[server]\nsnapshot = /var/lib/larder/snapshot\n")
    connect().fill("key", 1000, 100)
    process = show("MainPID")
    run("systemctl", "restart", "larder")
    assert show("MainPID") != process
    client = connect()
    assert client.stats()["curr_items"] == 1000 and client.get("key999") == b"v" * 100


# ---- Reloading ----


def test_a_reload_has_taken_effect_when_it_returns_and_needs_no_kill_program() -> None:
    assert not shutil.which("kill")
    service.start("[server]\nmemory = 32m\n")
    client = connect()
    client.set("key", "kept")
    CONFIGURATION.write_text("[server]\nmemory = 48m\n")
    service.reload()
    assert limit_in_mib(client) == 48 and client.get("key") == b"kept"


def test_a_bad_file_fails_the_reload_with_its_line() -> None:
    service.start("[server]\nmemory = 32m\n")
    CONFIGURATION.write_text("[server]\nmemory = 48m\nthraeds = 2\n")
    assert 'larder.conf:3: unknown setting "thraeds"' in service.failed_reload()
    assert limit_in_mib(connect()) == 32

    CONFIGURATION.write_text("[server]\nmemory = 48m\n")
    service.reload()
    assert limit_in_mib(connect()) == 48


def test_a_setting_that_needs_a_restart_fails_the_reload_by_name() -> None:
    service.start("[server]\nthreads = 1\nmemory = 32m\n")
    CONFIGURATION.write_text("[server]\nthreads = 2\nmemory = 48m\n")
    assert "a restart is needed to change threads" in service.failed_reload()
    client = connect()
    assert (client.stats()["threads"], limit_in_mib(client)) == (1, 48)


def test_a_changed_environment_file_takes_effect_or_fails_the_reload() -> None:
    service.start("[server]\nmemory = 32m\n", environment="LARDER_MEMORY=40m\n")
    client = connect()
    service.write_environment("LARDER_MEMORY=48m\n")
    service.reload()
    assert limit_in_mib(client) == 48

    service.write_environment("LARDER_MEMORY=plenty\n")
    assert "LARDER_MEMORY" in service.failed_reload()
    assert limit_in_mib(client) == 48

    service.write_environment("")
    service.reload()
    assert limit_in_mib(client) == 32

    service.write_environment("PGPASSWORD=new\n")
    assert "a restart is needed to change PGPASSWORD" in service.failed_reload()


def test_an_upstreams_secret_changes_without_a_restart() -> None:
    with Origin() as origin:
        origin.default = lambda request: request.headers["authorization"]
        service.start(f"[cache default]\nupstream = {origin.url()}\nload_timeout = 4m\n"
                      "header = Authorization: Bearer ${TOKEN}\n", environment="TOKEN=old\n")
        client = connect()
        assert client.get("first") == b"Bearer old"
        service.write_environment("TOKEN=new\n")
        service.reload()
        assert client.get("second") == b"Bearer new"


def issue_certificate(path: Path) -> bytes:
    """Writes a new key and certificate to a file that only root can read. Returns the latter."""
    path.unlink(missing_ok=True)
    path.touch(0o600)
    run("openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=localhost",
        "-keyout", path, "-out", path)
    text = path.read_text()
    return ssl.PEM_cert_to_DER_cert(text[text.index(ssl.PEM_HEADER):])


def connect_with_tls() -> Client:
    """Accepts any certificate, since the tests compare it byte for byte."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    return Client(context.wrap_socket(socket.create_connection(service.ADDRESS)))


def served_certificate() -> bytes | None:
    peer = connect_with_tls().socket
    assert isinstance(peer, ssl.SSLSocket)
    return peer.getpeercert(binary_form=True)


def test_a_certificate_that_a_group_can_read_changes_without_a_restart() -> None:
    path = FOLDER / "tls.pem"
    with open("/etc/group", "a") as groups:
        groups.write("larder-keys:x:900:\n")

    def share_with_the_group() -> None:
        shutil.chown(path, group="larder-keys")
        path.chmod(0o640)

    old = issue_certificate(path)
    share_with_the_group()
    service.start(f"[server]\nssl_enabled = yes\nssl_chain_cert = {path}\n",
                  "SupplementaryGroups=larder-keys")
    client = connect_with_tls()
    client.set("key", "kept")

    new = issue_certificate(path)
    assert f"{path}: Permission denied" in service.failed_reload()
    assert served_certificate() == old

    share_with_the_group()
    service.reload()
    assert served_certificate() == new and client.get("key") == b"kept"


def test_a_certificate_from_load_credential_changes_or_the_reload_fails() -> None:
    original = FOLDER / "tls.pem"
    old = issue_certificate(original)
    settings = "[server]\nssl_enabled = yes\nssl_chain_cert = ${CREDENTIALS_DIRECTORY}/tls\n"
    service.start(settings, f"LoadCredential=tls:{original}")
    CONFIGURATION.write_text(settings + "memory = 48m\n")
    service.reload()
    assert limit_in_mib(connect_with_tls()) == 48

    new = issue_certificate(original)
    if run("systemctl", "--version").startswith("systemd 252 "):
        service.reload()
        assert served_certificate() == new
    elif service.attempt("systemctl", "reload", "larder").returncode == 0:
        assert served_certificate() == new
    else:
        assert f"a restart is needed to take up {original}" in service.new_journal_lines()
        assert served_certificate() == old

    # Without a daemon-reload, no version of systemd copies a credential that has been added.
    with service.OVERRIDE.open("a") as override:
        override.write(f"LoadCredential=added:{CONFIGURATION}\n")
    assert f"a restart is needed to take up {CONFIGURATION}" in service.failed_reload()


# ---- Memory ----


def was_never_killed_for_memory() -> bool:
    events = service.control_group_file("memory.events").splitlines()
    return "oom_kill 0" in events and show("NRestarts") == "0"


def test_a_full_cache_stays_within_memory_max() -> None:
    service.start("[server]\nmemory = 75%\n", "MemoryMax=128M")
    client = connect()
    assert limit_in_mib(client) == 96
    client.fill("key", 60_000, 3000)
    stats = client.stats()
    assert stats["evictions"] > 0 and stats["bytes"] > 64 * MIB
    assert was_never_killed_for_memory()


def test_a_soft_cache_gives_way_when_its_control_group_runs_short() -> None:
    service.start("[server]\nmemory = 160m\n[cache soft]\nprefix = soft\nretention = soft\n",
                  "MemoryMax=256M")
    client = connect()
    client.fill("soft", 20_000, 3000)
    client.fill("strong", 1000, 3000)
    assert client.stats("caches")["soft:curr_items"] == 20_000
    resident = service.status_in_mib("VmRSS")

    # Another process in the service's group takes all but about 12 MiB, and holds it on a tmpfs.
    memory = dict(line.split() for line in service.control_group_file("memory.stat").splitlines())
    reclaimable = int(memory["active_file"]) + int(memory["inactive_file"])
    used = int(service.control_group_file("memory.current")) - reclaimable
    ballast = Path("/dev/shm/ballast")
    subprocess.run(["sh", "-ec", "echo $$ >/sys/fs/cgroup/system.slice/larder.service/cgroup.procs;"
                    f"fallocate -l {244 * MIB - used} {ballast}"], check=True)
    try:
        wait_until(lambda: service.status_in_mib("VmRSS") < resident - 12, "memory to be given up")
        caches = client.stats("caches")
        assert caches["soft:removed_collected"] > 0 and caches["default:curr_items"] == 1000
    finally:
        ballast.unlink()
    wait_until(lambda: client.stats("caches")["soft:limit_maxbytes"] > 60 * MIB, "room again")
    assert was_never_killed_for_memory()


@pytest.mark.parametrize("flag", ["-k", ""])
def test_memory_is_locked_only_when_asked(flag: str) -> None:
    service.start("[server]\n",
                  f"ExecStart=\nExecStart=/usr/bin/larder --config {CONFIGURATION} {flag}")
    connect().fill("key", 10_000, 3000)
    locked = service.status_in_mib("VmLck")
    assert locked > 30 if flag else locked == 0
    # The unit's reload does not depend on its ExecStart=.
    service.reload()
