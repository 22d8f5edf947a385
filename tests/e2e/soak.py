"""soak.py SECONDS: checked histories with a faulty upstream, one after another on one daemon.

It fails on a wrong reply, or if memory or descriptors are higher in the last third of the run than
in the middle third.
"""
import itertools
import statistics
import sys
import tempfile
import time
from pathlib import Path

from harness import Larder
from workload import Round, Source, configuration


def soak(server, source, seconds):
    samples, calls = [], 0
    started = time.monotonic()
    for seed in itertools.count():
        calls += Round(server, source, seed).run(500)
        time.sleep(1)
        samples.append((server.memory("VmRSS"), server.descriptors()))
        elapsed = time.monotonic() - started
        if seed % 20 == 0:
            print(f"{elapsed:5.0f} s: {calls:,} calls, {samples[-1][0]:.1f} MiB,"
                  f" {samples[-1][1]} descriptors", flush=True)
        if elapsed >= seconds and len(samples) >= 3:
            return calls, samples


def main():
    with tempfile.TemporaryDirectory() as folder, Source(faulty=True) as source:
        server = Larder(Path(folder) / "larder", config=configuration(source), program="larder")
        try:
            calls, samples = soak(server, source, int(sys.argv[1]))
            stats, peak = server.stats(), server.memory("VmHWM")
            reloads = server.log().count("reloaded")
        finally:
            server.stop()
    print(f"{calls:,} calls checked, none wrong, beside {stats['cmd_set']:,} sets,"
          f" {stats['evictions']:,} evictions, {stats['load_failure']:,} failed loads and"
          f" {reloads:,} reloads; peak {peak:.1f} MiB")
    third = len(samples) // 3
    for column, (name, slack) in enumerate([("MiB resident", 1), ("descriptors", 8)]):
        middle, last = (statistics.median(sample[column] for sample in part)
                        for part in (samples[third:-third], samples[-third:]))
        print(f"{name}: median {middle:.1f} in the middle third, {last:.1f} in the last")
        assert last <= middle + slack, f"{name} grew"


if __name__ == "__main__":
    main()
