"""Every name that the release has is still there. The release's own tests of its manual cannot show
that, because they also fail when a name is added."""
import re
import urllib.request

import pytest

from harness import PATIENCE, free_port
from programs import output_of


def flags_and_settings(program):
    """Each of them in --help, also paired with its default and with whether it reloads."""
    names = set()
    for head in re.findall(r"^  (\S.*)", output_of(program, "--help"), re.M):
        first = re.match(r"[\w-]+", head)[0]
        names.add(first)
        names.update((first, word) for word in re.findall(r"-o \w+|-[\w-]+|\[[^]]+\]", head))
    return names


def test_every_flag_and_setting_remains_with_its_default(programs):
    released, present = map(flags_and_settings, programs)
    assert ("--memory", "[default 64m]") in released
    assert released - present == set()


@pytest.fixture
def servers(programs, start):
    """For each program, a daemon with an upstream and one entry, and its admin address."""
    started = []
    for program in programs:
        admin = f"127.0.0.1:{free_port()}"
        server = start(program, "--admin", admin,
                       "--upstream", f"http://127.0.0.1:{free_port()}/{{key}}")
        assert server.connect().set("key", "value") == b"STORED"
        started.append((server, admin))
    return started


@pytest.mark.parametrize("group", ["", "caches", "settings", "items", "slabs", "conns"])
def test_every_field_of_stats_remains(servers, group):
    released, present = ({re.sub(r"^\d+:", "", name) for name in server.stats(group)}
                         for server, _ in servers)
    assert released and released - present == set()


def metrics(admin):
    """Each sample's name with its labels, and each line that gives a type."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{admin}/metrics", timeout=PATIENCE) as response:
        text = response.read().decode()
    return set(re.findall(r"^# TYPE .*|^larder_(?!build_info)\S+", text, re.M))


def test_every_metric_remains_with_its_type_and_labels(servers):
    released, present = (metrics(admin) for _, admin in servers)
    assert 'larder_get_hits_total{cache="default"}' in released
    assert released - present == set()
