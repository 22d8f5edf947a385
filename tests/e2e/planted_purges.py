"""As planted.py, for faults that the histories of purge_workload.py must catch."""
import shutil
import sys
import tempfile
from pathlib import Path

from harness import ROOT, Larder
from planted import HISTORIES, WRONG_REPLY, planted
from purge_workload import Round, Source, configuration

FAULTS = {
    "a purge misses a write of the same millisecond": (
        "catalog/purges.c", "put(table, hash, tick);", "put(table, hash, tick >> 16 << 16);"),
    "a purge takes later writes too": (
        "catalog/purges.c", "find(table, hash, &slot) > stamp", "find(table, hash, &slot) > 0"),
    "a read does not look at the sealed records": (
        "catalog/purges.c", "has_later_record(LOAD_ACQUIRE(&purges->sealed), hash, stamp)", "0"),
    "a read that joins a purged load gets its value": (
        "loader/flight.c", "waiter->asked > flight->stamp", "false"),
    "an append drops the tags": (
        "command/key_operations.c", "plan->entry.tags = facts->old->tags;", ""),
}


def histories_until_caught(program, folder):
    with Source() as source:
        server = Larder(folder, config=configuration(source), program=program)
        try:
            for seed in range(HISTORIES):
                Round(server, source, seed).run(500)
        except AssertionError as failure:
            if not WRONG_REPLY.search(str(failure)):
                raise
            return seed + 1
        finally:
            server.stop()
    return None


def main():
    missed = []
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        shutil.copy(ROOT / "Makefile", copy)
        for part in ("mk", "src", "tests"):
            shutil.copytree(ROOT / part, copy / part)
        for number, (name, fault) in enumerate(FAULTS.items()):
            with planted(copy, *fault) as program:
                count = histories_until_caught(program, copy / str(number))
            print(f"{name}: " + (f"caught in history {count}" if count else "MISSED"), flush=True)
            missed += [name] * (not count)
    sys.exit(f"{HISTORIES} histories did not catch: {'; '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
