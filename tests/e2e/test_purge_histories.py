"""Concurrent histories with purges, and proof that their checker notices what it should."""
import os

import pytest

from purge_workload import Purge, Read, Round, Source, Write, configuration, first_wrong_read

ROUNDS = int(os.environ.get("LARDER_TEST_SEEDS", 3))


def test_every_history_keeps_promise_11(larder):
    with Source() as source:
        server = larder(config=configuration(source))
        for seed in range(ROUNDS):
            Round(server, source, seed).run(500)
        stats = server.stats()
    for exercised in ("tag_purges", "load_success", "load_coalesced", "refreshes", "touch_hits"):
        assert stats[exercised], exercised


@pytest.mark.parametrize("purge, allowed", [
    pytest.param(Purge(5, 6, "t"), [None], id="between the write and the read"),
    pytest.param(Purge(5, 6, "u"), [1], id="of another tag"),
    pytest.param(Purge(1, 2, "t"), [1], id="before the write"),
    pytest.param(Purge(9, 10, "t"), [1], id="after the read"),
    pytest.param(Purge(2, 5, "t"), [None, 1], id="during the write"),
    pytest.param(Purge(6, 9, "t"), [None, 1], id="during the read"),
])
def test_the_checker_allows_just_what_a_purge_does(purge, allowed):
    writes = [Write(-1, -1, 2, []), Write(3, 4, 1, ["t"])]
    assert [seen for seen in (None, 1, 2)
            if not first_wrong_read(writes, [purge], [Read(7, 8, seen)])] == allowed
