"""What the tests of the flash tier share."""
import hashlib

from harness import as_bytes, wait_until

MIB = 2**20
# A busy machine must not pass for a disk that hangs.
PATIENT = ("--flash-timeout", "30s")


def value_of(key, size):
    """Every byte depends on the key, and zstd gains nothing on it."""
    return hashlib.shake_128(as_bytes(key)).digest(size)


def keys(prefix, count):
    return [b"%s%d" % (as_bytes(prefix), number) for number in range(count)]


def batches(names, size):
    step = max(1, min(100, MIB // size))
    return [names[first:first + step] for first in range(0, len(names), step)]


def write(client, names, size):
    for batch in batches(names, size):
        client.send(b"".join(b"set %s 0 0 %d noreply\r\n%s\r\n" % (key, size, value_of(key, size))
                             for key in batch))
    assert client.ask("mn") == b"MN"


def read(client, names, size):
    """Checks the values and their order, and returns the keys that were found."""
    found = []
    for batch in batches(names, size):
        client.send(b"get %s\r\n" % b" ".join(batch))
        values = client.values()
        assert list(values) == [key for key in batch if key in values]
        for key, value in values.items():
            assert value == value_of(key, size), key
        found += values
    return found


def move_out(server, count):
    """Has every value that can go to flash do so, and waits until `count` are there."""
    client = server.connect()
    assert client.ask("extstore item_age 0") == b"OK"
    wait_until(lambda: client.stats()["flash_items"] == count, f"{count} values on flash")
    assert client.ask("extstore item_age 4000000000") == b"OK"


class Disk:
    """Starts larder on a disk that fails to order; see tests/faults/failing_disk.c."""

    def __init__(self, folder):
        self.control = folder / "disk"
        self.file = folder / "flash"

    def start(self, larder, *flags, size="64m", **options):
        return larder("--flash-file", f"{self.file}:{size}", "--io-uring", "no", *flags,
                      program="larder-faults", env={"LARDER_TEST_DISK_FILE": str(self.control)},
                      **options)

    def behave(self, how):
        draft = self.control.with_suffix(".new")
        draft.write_text(how)
        draft.replace(self.control)
