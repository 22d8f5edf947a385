"""Works the installed larder.service as its administrator would. Runs only inside the machine."""
import shutil
import subprocess
from pathlib import Path

import harness
from harness import Client

# An emulated processor is slow, and slower still on a busy host.
harness.PATIENCE = 240

PACKAGE = "/opt/tests/larder.deb"
ADDRESS = ("127.0.0.1", 11211)
FOLDER = Path("/etc/larder")
CONFIGURATION = FOLDER / "larder.conf"
OVERRIDE = Path("/etc/systemd/system/larder.service.d/override.conf")
MIB = 1 << 20


def attempt(*command: object) -> subprocess.CompletedProcess[str]:
    return subprocess.run([str(word) for word in command], text=True, timeout=harness.PATIENCE,
                          stdout=subprocess.PIPE, stderr=subprocess.STDOUT)


def run(*command: object) -> str:
    result = attempt(*command)
    assert result.returncode == 0, result.stdout
    return result.stdout.strip()


def show(name: str) -> str:
    """A property of the unit."""
    return run("systemctl", "show", "--value", "--property", name, "larder")


def new_journal_lines() -> str:
    """What the unit has logged since the last call."""
    run("journalctl", "--sync")
    return run("journalctl", "--quiet", "--output=cat", "--cursor-file=/run/tests.cursor",
               "--unit=larder")


def write_environment(text: str) -> None:
    (FOLDER / "environment").touch(0o600)
    (FOLDER / "environment").write_text(text)


def start(settings: str, override: str = "", environment: str = "") -> None:
    """Starts the service afresh, with these lines added to the unit's [Service] section."""
    CONFIGURATION.write_text(settings)
    write_environment(environment)
    override = f"[Service]\n{override}\n"
    if not OVERRIDE.exists() or OVERRIDE.read_text() != override:
        OVERRIDE.parent.mkdir(exist_ok=True)
        OVERRIDE.write_text(override)
        run("systemctl", "daemon-reload")
    run("systemctl", "restart", "larder")


def purge() -> None:
    run("dpkg", "--purge", "larder")
    shutil.rmtree(FOLDER, ignore_errors=True)
    shutil.rmtree(OVERRIDE.parent, ignore_errors=True)


def reload() -> None:
    """Fails unless the reload succeeds, in the same process."""
    process = show("MainPID")
    run("systemctl", "reload", "larder")
    assert show("MainPID") == process


def failed_reload() -> str:
    """Fails unless the reload fails and the same process goes on. Returns what was logged."""
    process = show("MainPID")
    new_journal_lines()
    assert attempt("systemctl", "reload", "larder").returncode != 0
    assert (show("MainPID"), show("ActiveState")) == (process, "active")
    return new_journal_lines()


def connect() -> Client:
    return Client(ADDRESS)


def limit_in_mib(client: Client) -> int:
    return int(client.stats()["limit_maxbytes"]) // MIB


def control_group_file(name: str) -> str:
    return Path("/sys/fs/cgroup/system.slice/larder.service", name).read_text()


def status_in_mib(field: str) -> float:
    """A field of the daemon's /proc/PID/status, such as VmRSS."""
    status = Path(f"/proc/{show('MainPID')}/status").read_text()
    return int(status.split(field + ":")[1].split()[0]) / 1024
