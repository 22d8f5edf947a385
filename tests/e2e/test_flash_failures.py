"""Flash across restarts, and on a disk that fails."""
import os
import shutil
import signal

import pytest

import compressing
from flash import MIB, PATIENT, Disk, keys, move_out, read, value_of, write
from harness import wait_until
from origin import Origin

NAMES = keys("k", 200)
SIZE = 10_000


@pytest.fixture
def disk(tmp_path):
    disk = Disk(tmp_path)
    yield disk
    disk.file.unlink(missing_ok=True)


@pytest.fixture
def start(larder, disk, tmp_path):
    def start(*flags, size="64m"):
        return larder("--flash-file", f"{disk.file}:{size}", "-e", tmp_path / "snapshot", *PATIENT,
                      *flags)
    return start


def filled(server):
    """With NAMES on flash, and one small value in memory."""
    write(server.connect(), NAMES, SIZE)
    server.connect().set("small", "v")
    move_out(server, len(NAMES))
    return server


def logged(server, words):
    wait_until(lambda: words in server.log(), words)
    return server.log().count("the flash file")


@pytest.mark.parametrize("memory", [8, 64])
def test_a_restart_with_another_memory_keeps_everything(start, memory):
    server = start("-m", 32)
    names = keys("k", 4000)
    write(server.connect(), names, SIZE)
    cas = server.connect().ask("mg k0 c")
    server.stop()
    server = start("-m", memory)
    assert server.connect().ask("mg k0 c") == cas
    assert read(server.connect(), names, SIZE) == names


def test_compressed_values_go_to_flash_as_they_are_and_survive_a_restart(start):
    server = compressing.force(start("--compression", "zstd", "--flash-min-size", 1))
    client = server.connect()
    values = {f"k{count}": b"".join(map(compressing.user, range(count))) for count in (1, 5, 300)}
    for key, value in values.items():
        assert client.set(key, value) == b"STORED"
    compressing.wait_until_compressed(server, len(values) + 1)
    move_out(server, len(values) + 1)
    assert client.stats()["flash_bytes"] < sum(map(len, values.values())) / 2
    assert client.set("k5", "+", command="append") == b"STORED"
    values["k5"] += b"+"
    server.stop()
    client = start().connect()
    assert {key: client.get(key) for key in values} == values
    assert client.stats()["flash_hits"] == 2


def test_after_a_crash_nothing_returns_even_from_an_old_snapshot(start, tmp_path):
    filled(start()).stop()
    shutil.copy(tmp_path / "snapshot", tmp_path / "old")
    server = start()
    assert server.connect().ask("delete k0") == b"DELETED"
    server.stop(signal.SIGKILL)
    shutil.copy(tmp_path / "old", tmp_path / "snapshot")
    server = start()
    assert read(server.connect(), NAMES, SIZE) == []
    assert logged(server, "does not belong to the snapshot") == 1


@pytest.mark.parametrize("change", ["used by another", "removed", "resized", "not given"])
def test_a_file_that_does_not_match_the_snapshot_loses_only_its_own_values(larder, start, disk,
                                                                           tmp_path, change):
    filled(start()).stop()
    if change == "used by another":
        filled(larder("--flash-file", f"{disk.file}:64m")).stop()
    if change == "removed":
        disk.file.unlink()
    server = (larder("-e", tmp_path / "snapshot") if change == "not given"
              else start(size="32m" if change == "resized" else "64m"))
    assert server.stats()["curr_items"] == 1
    assert server.connect().get("small") == b"v"
    assert "200 entries on flash are gone" in server.log()


@pytest.mark.parametrize("io_uring", ["yes", "no"])
def test_damage_is_a_miss_and_then_a_load(larder, disk, io_uring):
    with Origin() as origin:
        origin.default = lambda request: value_of(request.path[1:], SIZE)
        server = filled(larder("--flash-file", f"{disk.file}:64m", "--io-uring", io_uring, config=(
            f"[cache loaded]\nprefix = k1\nupstream = {origin.url()}\n")))
        with disk.file.open("r+b") as file:
            file.write(b"\xff" * 4 * MIB)
        assert server.connect().set("k0", "+", command="append") == b"NOT_STORED"
        loadable = [key for key in NAMES if key.startswith(b"k1")]
        assert read(server.connect(), NAMES, SIZE) == loadable
    stats = server.stats()
    assert (stats["flash_damaged"], stats["flash_misses"], stats["get_misses"]) == (200, 199, 200)
    assert stats["get_hits"] == stats["flash_items"] == 0
    assert logged(server, "is damaged") == 1


def test_regions_are_reused_although_their_records_cannot_be_made_out(start, disk):
    server = filled(start("-m", 8, size="16m"))
    with disk.file.open("r+b") as file:
        file.write(b"\xff" * 4 * MIB)
    names = keys("new", 3000)
    write(server.connect(), names, SIZE)
    assert read(server.connect(), names[-1000:], SIZE) == names[-1000:]
    assert server.connect().ask("mg k0") == b"EN"


@pytest.mark.parametrize("how", ["shortened", "removed"])
def test_a_file_that_is_shortened_or_removed_gives_misses(start, disk, how):
    server = filled(start())
    if how == "shortened":
        os.truncate(disk.file, MIB)
        assert len(read(server.connect(), NAMES, SIZE)) <= MIB // SIZE
    else:
        disk.file.unlink()
    server.advance(1)
    wait_until(lambda: server.stats()["curr_items"] == 1, "the sweep")
    assert logged(server, f"has been {how}") == 1
    assert server.stats()["flash_file_errors"] == 1
    write(server.connect(), NAMES, SIZE)
    move_out(server, len(NAMES) if how == "shortened" else 0)
    assert read(server.connect(), NAMES, SIZE) == NAMES


def test_a_read_error_is_a_miss(larder, disk):
    server = filled(disk.start(larder, *PATIENT))
    disk.behave("reads fail")
    assert read(server.connect(), NAMES[:50], SIZE) == []
    disk.behave("well")
    assert read(server.connect(), NAMES, SIZE) == NAMES[50:]
    assert server.stats()["flash_read_errors"] == 50
    assert logged(server, "cannot be read: Input/output error") == 1


def test_a_write_error_leaves_the_values_in_memory_until_the_disk_recovers(larder, disk):
    server = disk.start(larder, "--flash-after", "1ms", *PATIENT)
    disk.behave("writes fail")
    write(server.connect(), NAMES, SIZE)
    assert logged(server, "cannot be written: Input/output error") == 1
    wait_until(lambda: not server.stats()["flash_buffer_bytes"])
    assert read(server.connect(), NAMES, SIZE) == NAMES
    stats = server.stats()
    assert stats["flash_write_errors"] and not stats["flash_items"]
    disk.behave("well")
    server.advance(10)
    move_out(server, len(NAMES))
    assert read(server.connect(), NAMES, SIZE) == NAMES


def test_a_full_file_system_leaves_a_smaller_file_in_use(larder, disk):
    server = disk.start(larder, "-m", 8, *PATIENT)
    disk.behave(f"full at {28 * MIB}")
    names = keys("k", 7000)
    write(server.connect(), names, SIZE)
    assert read(server.connect(), names[-1200:], SIZE) == names[-1200:]
    assert server.stats()["flash_files_failing"] == 1
    assert logged(server, "cannot grow: No space left on device") == 1


def test_reads_that_hang_become_misses_and_leave_memory_for_others(larder, disk):
    server = disk.start(larder, "-m", 16, "--flash-timeout", "500ms")
    client, names = server.connect(), keys("k", 8)
    write(client, names, 900_000)
    move_out(server, 8)
    disk.behave("reads hang")
    readers = [server.connect() for _ in range(6)]
    for reader, key in zip(readers, names):
        reader.send(b"get %s\r\n" % key)
    assert [reader.values() for reader in readers] == [{}] * 6
    assert client.set("large", b"v" * 900_000) == b"STORED"
    assert server.stats()["flash_timeouts"] >= 6
    assert logged(server, "has not answered within flash_timeout") == 1
    disk.behave("well")
    wait_until(lambda: not server.stats()["flash_reads_pending"])
    assert read(client, names, 900_000) == names[6:]


def test_writes_that_hang_hold_writers_up_once_and_do_not_prevent_a_stop(larder, disk, tmp_path):
    server = disk.start(larder, "-m", 8, "--flash-timeout", "100ms", "-e", tmp_path / "snapshot")
    disk.behave("writes hang")
    names = keys("k", 2000)
    write(server.connect(), names, SIZE)
    assert read(server.connect(), names[-100:], SIZE) == names[-100:]
    stats = server.stats()
    assert stats["evictions"] and stats["flash_timeouts"] == 1 and stats["flash_waits"] < 10
    assert logged(server, "has not answered within flash_timeout") == 1
    server.stop()
    assert "saved" in server.log()
