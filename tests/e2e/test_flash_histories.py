"""The histories and the differential test, with every value sent to a file so small that its
regions are reused all the time."""
import os
import random
import signal

import pytest

import compressing
import workload
from flash import PATIENT, keys, read, write
from harness import wait_until
from reference import Memcached
from test_differential import compare
from test_faults import Writer

SEEDS = range(int(os.environ.get("LARDER_TEST_SEEDS", 1)))


@pytest.fixture
def start(larder, tmp_path):
    def start(*flags, size="1m", compressed=False, **options):
        server = larder("--flash-file", f"{tmp_path}/flash:{size}", "--flash-min-size", 1,
                        "--min-age", 0, "--compression", "zstd" if compressed else "none",
                        *PATIENT, *flags, **options)
        if compressed:
            compressing.force(server)
        assert server.connect().ask("debugflash") == b"OK"
        return server
    return start


def assert_exercised(server, *names):
    stats = server.stats()
    for name in names:
        assert stats[name], name
    assert stats["flash_damaged"] == 0


@pytest.mark.parametrize("io_uring, compressed", [("yes", False), ("no", True)])
def test_every_history_has_an_order_that_explains_it(start, io_uring, compressed):
    with workload.Source(faulty=False) as source:
        server = start("--io-uring", io_uring, size="4m", compressed=compressed,
                       config=workload.configuration(source))
        for seed in SEEDS:
            workload.Round(server, source, seed).run(500)
    assert_exercised(server, "flash_hits", "flash_regions_freed")


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("dialect", ["text", "meta", "binary"])
def test_replies_match_memcacheds(start, tmp_path, dialect, seed):
    server = start()
    client, choose = server.connect(), random.Random(seed)
    fillers = keys("filler", 40)

    def keep_regions_in_use():
        write(client, choose.sample(fillers, 3), 8000)
        wait_until(lambda: not client.stats()["flash_buffer_bytes"])

    write(client, fillers, 8000)
    with Memcached(tmp_path) as memcached:
        compare(server, memcached, dialect, seed, keep_regions_in_use)
    assert_exercised(server, "flash_hits", "flash_rescues")
    assert read(client, fillers, 8000) == fillers


def test_failed_allocations_give_no_wrong_value(start):
    server = start(program="larder-faults")
    writer, choose = Writer(server), random.Random(1)
    server.process.send_signal(signal.SIGUSR2)
    for _ in range(1500):
        writer.attempt(b"k%d" % choose.randrange(50), choose.choice(["get", "get", "set"]))
    server.process.send_signal(signal.SIGUSR2)
    if writer.client:
        writer.client.close()
    assert writer.outcomes["failure"]
    assert_exercised(server, "flash_hits")
    wait_until(lambda: not server.stats()["flash_reads_pending"])
