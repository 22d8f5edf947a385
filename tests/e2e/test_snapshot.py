"""Warm restarts through `-e FILE`."""
import os
import resource
import shutil
import signal
import socket
import stat
import subprocess
from pathlib import Path

import pytest

from harness import BUILD, PATIENCE

VERSION_1 = Path(__file__).parent / "data" / "snapshot-version-1"


@pytest.fixture
def snapshot(tmp_path):
    return tmp_path / "snapshot"


def save(larder, snapshot, how=signal.SIGTERM):
    server = larder("-e", snapshot)
    assert server.connect().set("key", "value") == b"STORED"
    server.stop(how)


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_clean_stop_saves_a_private_file_that_the_next_start_restores(larder, snapshot, how):
    save(larder, snapshot, how)
    assert stat.S_IMODE(snapshot.stat().st_mode) == 0o600
    server = larder("-e", snapshot)
    assert server.connect().get("key") == b"value"
    assert "restored 1 entries" in server.log()


def test_flags_cas_and_remaining_lifetimes_survive(larder, snapshot):
    server = larder("-e", snapshot)
    client = server.connect()
    large = os.urandom(700_000)
    client.set("large", large, flags=4294967295, ttl=1000)
    client.set("gone", "x", ttl=100)
    server.advance(400)
    cas = client.ask("mg large c").split()[1]
    server.stop()

    client = larder("-e", snapshot, "-m", 16, "-t", 1).connect()
    _, flags, same_cas, ttl = client.ask("mg large f c t").split()
    assert (flags, same_cas) == (b"f4294967295", cas)
    assert 600 - PATIENCE <= int(ttl[1:]) <= 600
    assert client.get("large") == large
    assert client.get("gone") is None


def test_a_crash_never_brings_back_a_deleted_value(larder, snapshot):
    save(larder, snapshot)
    server = larder("-e", snapshot)
    assert server.connect().ask("delete key") == b"DELETED"
    server.stop(signal.SIGKILL)
    assert larder("-e", snapshot).connect().get("key") is None


def test_a_delayed_flush_still_happens_after_a_restart(larder, snapshot):
    server = larder("-e", snapshot)
    server.connect().set("key", "value")
    assert server.connect().ask("flush_all 500") == b"OK"
    server.stop()
    server = larder("-e", snapshot)
    assert server.connect().get("key") == b"value"
    server.advance(500)
    assert server.connect().get("key") is None


def test_a_start_that_fails_leaves_the_snapshot_for_the_next(larder, snapshot):
    save(larder, snapshot)
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = str(busy.getsockname()[1])
        failed = subprocess.run([BUILD / "larder", "-u", "root", "-p", port, "-e", snapshot],
                                capture_output=True, timeout=PATIENCE)
    assert b"Address already in use" in failed.stderr
    assert larder("-e", snapshot).connect().get("key") == b"value"


@pytest.mark.parametrize("damage, cause", [
    (lambda data: data.replace(b"value", b"valve"), "checksum does not match"),
    (lambda data: data[:-20], "ends too soon"),
    (lambda data: b"something else entirely", "not a larder snapshot"),
    (lambda data: data[:8] + b"\x63" + data[9:], "format 99"),
])
def test_a_damaged_file_means_a_cold_start_and_says_why(larder, snapshot, damage, cause):
    save(larder, snapshot)
    damaged = damage(snapshot.read_bytes())
    snapshot.write_bytes(damaged)
    server = larder("-e", snapshot)
    assert cause in server.log() and "starting cold" in server.log()
    assert server.connect().get("key") is None
    assert not snapshot.exists()
    assert snapshot.with_suffix(".used").read_bytes() == damaged


def test_an_empty_file_is_a_cold_start(larder, snapshot):
    snapshot.touch()
    save(larder, snapshot)
    assert larder("-e", snapshot).connect().get("key") == b"value"


def test_a_full_disk_leaves_no_file_and_says_why(larder, snapshot):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
    server = larder("-e", snapshot, preexec_fn=limit_files)
    server.connect().set("large", "x" * 500_000)
    server.stop()
    assert "cannot save the snapshot" in server.log() and "File too large" in server.log()
    assert not list(snapshot.parent.glob("snapshot*"))


def test_a_missing_folder_stops_start_up(tmp_path):
    flags = ["-u", "root", "-p", "-1", "-e", tmp_path / "absent" / "snapshot"]
    failed = subprocess.run([BUILD / "larder", *flags], capture_output=True, timeout=PATIENCE)
    assert failed.returncode != 0
    assert b"cannot keep a snapshot in" in failed.stderr and b"No such file" in failed.stderr


def test_weak_entries_are_not_saved(larder, snapshot):
    config = "[cache presence]\nprefix = here:\nretention = weak\n"
    server = larder("-e", snapshot, config=config)
    client = server.connect()
    client.set("here:1", "x")
    client.set("other", "y")
    server.stop()
    client = larder("-e", snapshot, config=config).connect()
    assert (client.get("here:1"), client.get("other")) == (None, b"y")


def test_a_version_1_file_opens_whole(larder, snapshot):
    """The file was saved by the first release, and must never be made again."""
    shutil.copy(VERSION_1, snapshot)
    client = larder("-e", snapshot).connect()
    assert client.stats()["curr_items"] == 6
    assert client.ask("mg plain c f t s") == b"HD c101 f0 t-1 s5"
    assert client.get("plain") == b"hello"
    assert client.ask("mg empty c f s") == b"HD c102 f4294967295 s0"
    assert client.get("large") == bytes(range(256)) * 20
    assert client.ask("mg AAEgCg== b c") == b"HD c18446744073709551615"
    assert client.ask("mg stale c") == b"HD c104 X W"
    in_2050 = 2524608000 - client.stats()["time"]
    assert abs(int(client.ask("mg lasting t").split()[1][1:]) - in_2050) <= PATIENCE
