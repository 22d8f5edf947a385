"""soak.py SECONDS: checked histories with a faulty upstream, one after another on one daemon.
Tags, following, compression and flash are all at work, as everything.py sets them up.

It fails on a wrong reply, or if the daemon or its follower has more memory or descriptors in the
last third of the run than in the middle third.
"""
import contextlib
import itertools
import statistics
import sys
import tempfile
import time
from pathlib import Path

import everything
from harness import Larder
from workload import Source

# What is sampled, and by how much it may grow.
MEASURES = [("MiB resident", 1), ("descriptors", 8),
            ("the follower's MiB resident", 1), ("the follower's descriptors", 8)]


def soak(server, follower, source, seconds):
    samples, calls = [], 0
    started = time.monotonic()
    for seed in itertools.count():
        calls += everything.Round(server, follower, source, seed).run(500)
        time.sleep(1)
        samples.append((server.memory("VmRSS"), server.descriptors(),
                        follower.memory("VmRSS"), follower.descriptors()))
        elapsed = time.monotonic() - started
        if seed % 20 == 0:
            print(f"{elapsed:5.0f} s: {calls:,} calls, {samples[-1][0]:.1f} MiB,"
                  f" {samples[-1][1]} descriptors", flush=True)
        if elapsed >= seconds and len(samples) >= 3:
            return calls, samples


def main():
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        source = stack.enter_context(Source(faulty=True))
        numbers = itertools.count()

        def larder(*flags, **options):
            daemon = Larder(folder / f"larder{next(numbers)}", *flags, **options)
            stack.callback(daemon.stop)
            return daemon

        server = everything.start(larder, folder / "flash", config=everything.configuration(source))
        follower = everything.start_follower(larder, folder / "follower-flash", server)
        calls, samples = soak(server, follower, source, int(sys.argv[1]))
        everything.assert_all_were_used(server, follower)
        stats, peak = server.stats(), server.memory("VmHWM")
        reloads = server.log().count("reloaded")
    print(f"{calls:,} calls checked, none wrong, beside {stats['cmd_set']:,} sets,"
          f" {stats['evictions']:,} evictions, {stats['load_failure']:,} failed loads and"
          f" {reloads:,} reloads; peak {peak:.1f} MiB")
    print(f"{stats['tag_purges']:,} purges, {stats['trainings']:,} trainings,"
          f" {stats['flash_hits']:,} hits on flash, {stats['flash_regions_freed']:,} regions freed")
    third = len(samples) // 3
    for column, (name, slack) in enumerate(MEASURES):
        middle, last = (statistics.median(sample[column] for sample in part)
                        for part in (samples[third:-third], samples[-third:]))
        print(f"{name}: median {middle:.1f} in the middle third, {last:.1f} in the last")
        assert last <= middle + slack, f"{name} grew"


if __name__ == "__main__":
    main()
