"""Plants one fault at a time in a copy of the source, and fails unless the histories catch it.

A race may take many histories to show, so CI leaves this to `make test-planted`.
"""
import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import workload
from harness import ROOT, Larder

HISTORIES = 100
WRONG_REPLY = re.compile("nothing explains|torn or foreign")
FAULTS = {
    "a write does not beat an earlier load": (
        "loader/loader.c", "list_remove(&flight->link);", "{}"),
    "delete_prefix does not beat an earlier load": (
        "command/delete_prefix.c", "loader_supersede(session->engine->loader, parsed.key);", ""),
    # A touch is left out. It keeps the old value's memory, so it would crash, not answer wrongly.
    "a write drops its lock between reading and changing": (
        "command/key_update.c", "    if (weak && plan->action == PLAN_PUT",
        "if (plan->kind == PUT_WRITE) { store_end(&transaction); sched_yield();"
        "store_begin(&transaction, probe, executor->now); }"
        "    if (weak && plan->action == PLAN_PUT"),
    "a key's write-throughs do not wait their turn": (
        "loader/write_order.c", "if (other->hash == ticket->hash &&", "if (false &&"),
    "a read now and then gets the next key's value": (
        "command/read.c", "    enum lookup lookup = store_read(",
        "((char *)request->key.data)[request->key.length - 1] ^= now % 256 == 0;"
        "step->probe = store_probe(step->cache->store, request->key);"
        "    enum lookup lookup = store_read("),
    "a write is young for a twentieth of the limit, not a fifth": (
        "store/min_age.c", "YOUNG_SHARE = 5,", "YOUNG_SHARE = 20,"),
    "a moved item loses a byte": (
        "store/item.c", "    STORE_RELAXED(&to->usage,",
        "if (size > 200) to->bytes[100] = 0; STORE_RELAXED(&to->usage,"),
}


@contextlib.contextmanager
def planted(copy, name, sound, faulty):
    path = copy / "src" / name
    original = path.read_text()
    assert original.count(sound) == 1, f"{name} has changed; plant this fault anew"
    path.write_text(original.replace(sound, faulty))
    subprocess.run(["make", "-j2", "BUILD=build", "MODE=", "CFLAGS=-O1 -w"], cwd=copy, check=True,
                   stdout=subprocess.DEVNULL)
    yield copy / "build/larder"
    path.write_text(original)


def histories_until_caught(program, folder, histories, source_options):
    with histories.Source(**source_options) as source:
        server = Larder(folder, config=histories.configuration(source), program=program)
        try:
            for seed in range(HISTORIES):
                histories.Round(server, source, seed).run(500)
        except AssertionError as failure:
            if not WRONG_REPLY.search(str(failure)):
                raise
            return seed + 1
        finally:
            server.stop()
    return None


def check_faults(faults, histories, **source_options):
    """`histories` is a module with a Source, a configuration and a Round, as workload.py has."""
    missed = []
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        shutil.copy(ROOT / "Makefile", copy)
        for part in ("mk", "src", "tests"):
            shutil.copytree(ROOT / part, copy / part)
        for number, (name, fault) in enumerate(faults.items()):
            with planted(copy, *fault) as program:
                count = histories_until_caught(program, copy / str(number), histories,
                                               source_options)
            print(f"{name}: " + (f"caught in history {count}" if count else "MISSED"), flush=True)
            missed += [name] * (not count)
    sys.exit(f"{HISTORIES} histories did not catch: {'; '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    check_faults(FAULTS, workload, faulty=False)
