"""Concurrent histories, and proof that their checker notices what it should."""
import os

import pytest

import everything
from compressing import ON, force
from linearizable import Call, first_early_eviction, first_outdated_read, first_violation
from workload import Round, Source, configuration, expand, state_of

ROUNDS = int(os.environ.get("LARDER_TEST_SEEDS", 3))
A, B, C = (1, 0), (2, 0), (3, 0)


@pytest.mark.parametrize("faulty", [False, True])
def test_every_history_has_an_order_that_explains_it(larder, faulty):
    with Source(faulty) as source:
        server = larder(config=configuration(source))
        for seed in range(ROUNDS):
            Round(server, source, seed).run(500)
        stats = server.stats()
    for exercised in ("evictions", "cleaned_blocks", "load_success", "refreshes", "cas_hits",
                      "write_through_success", "reclaimed"):
        assert stats[exercised], exercised
    assert bool(stats["load_failure"]) == faulty


def test_histories_hold_while_every_value_is_compressed(larder):
    with Source(faulty=True) as source:
        server = force(larder(*ON, config=configuration(source)))
        for seed in range(ROUNDS, ROUNDS + max(ROUNDS // 3, 1)):
            Round(server, source, seed).run(500)
        stats = server.stats()
    assert stats["expansions"] and stats["compression_passes"] > 1 and stats["trainings"] > 1


def test_histories_hold_with_everything_on(larder, tmp_path):
    with Source(faulty=False) as source:
        server = everything.start(larder, tmp_path / "flash",
                                  config=everything.configuration(source))
        follower = everything.start_follower(larder, tmp_path / "follower-flash", server)
        for seed in range(max(ROUNDS // 3, 1)):
            everything.Round(server, follower, source, seed).run(500)
        everything.assert_all_were_used(server, follower)


def in_turn(*calls):
    return [Call(2 * turn, 2 * turn + 1, *call) for turn, call in enumerate(calls)]


def together(*calls):
    """All but the first overlap."""
    return in_turn(calls[0]) + [Call(2, 3, *call) for call in calls[1:]]


@pytest.mark.parametrize("history", [
    pytest.param(in_turn(("set", A, True), ("delete", None, True), ("get", None, A)),
                 id="a deleted value returns"),
    pytest.param(in_turn(("set", A, True), ("set", B, True), ("get", None, A)),
                 id="an overwritten value returns"),
    pytest.param(in_turn(("set", A, True), ("get", None, None), ("get", None, A)),
                 id="an evicted value returns"),
    pytest.param(together(("set", A, True), ("incr", None, 2), ("incr", None, 2)),
                 id="an incr is lost"),
    pytest.param(together(("set", A, True), ("cas", (A, B), True), ("cas", (A, C), True)),
                 id="a cas has two winners"),
    pytest.param(in_turn(("set", A, True), ("append", None, True), ("get", None, A)),
                 id="an append is lost"),
])
def test_the_checker_catches_a_planted_fault(history):
    assert first_violation(history, may_vanish=True)


@pytest.mark.parametrize("second, seen", [(("set", B), A), (("clear", None), A), (("set", B), C),
                                          (("set", B), None)])
def test_the_checker_catches_an_outdated_read_of_a_key_with_an_upstream(second, seen):
    assert first_outdated_read(in_turn(("set", A, True), (*second, True), ("get", None, seen)))
    assert not first_outdated_read(together(("set", A, True), (*second, True), ("get", None, A)))


def test_the_checker_catches_a_cache_and_an_upstream_that_kept_different_writes():
    writes = together(("clear", None, True), ("set", A, True), ("set", B, True))
    reads = [Call(4, 5, "get", None, A), Call(6, 7, "get", None, B)]
    assert first_outdated_read(writes + reads) == reads[1]
    assert not any(first_outdated_read(writes + [read]) for read in reads)


def test_the_checker_allows_loss_only_where_entries_may_be_evicted():
    history = in_turn(("set", A, True), ("get", None, None))
    assert first_violation(history, may_vanish=False)
    assert not first_violation(history, may_vanish=True)


@pytest.mark.parametrize("between, caught", [
    (("set", 199, True), True), (("set", 200, True), False), (("clear", None, None), False)])
def test_the_checker_allows_a_young_key_to_go_only_after_a_fifth_or_a_flush(between, caught):
    write, other, miss = in_turn(("set", 500, True), between, ("get", None, False))
    others, flushes = ([[other]], []) if other.name == "set" else ([], [other])
    early = first_early_eviction([[write, miss], *others], flushes, 1000)
    assert early == (miss if caught else None)


@pytest.mark.parametrize("add_start, allowed", [(3, True), (5, False)])
def test_the_checker_lets_a_purge_take_only_a_write_that_began_before_its_end(add_start, allowed):
    history = [Call(0, 1, "set", A, True), Call(2, 4, "clear", None, True),
               Call(add_start, 6, "add", B, True), Call(7, 8, "get", None, None)]
    assert (first_violation(history, may_vanish=False) is None) == allowed


def test_the_checker_allows_either_order_of_overlapping_calls():
    history = together(("set", A, True), ("get", None, A), ("get", None, B), ("set", B, True))
    assert not first_violation(history, may_vanish=False)


@pytest.mark.parametrize("value", [
    expand(b"other", 3 * 10**6), expand(b"key", 3 * 10**6)[:-1],
    expand(b"key", 3 * 10**6)[:90] + expand(b"key", 11 * 10**6)[90:]])
def test_a_foreign_or_torn_value_is_caught(value):
    with pytest.raises(AssertionError):
        state_of(b"key", value)
