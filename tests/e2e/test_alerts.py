"""The Prometheus rules in conf/alerts.yml."""
import json
import re

import pytest

from harness import ROOT
from programs import output_of
from test_admin import fetch, start

RULES = ROOT / "conf/alerts.yml"
ALERTS = re.findall(r"- alert: (\w+)", RULES.read_text())

# Series in promtool's notation, with a sample a minute for three hours.
ZERO, ONE, RISING = "0x180", "1x180", "0+60x180"
HEALTHY = {
    "up": ONE,
    "larder_breaker_open": ZERO,
    "larder_following": ONE,
    "larder_flash_files_failing": ZERO,
    "larder_loads_queued": "0x177 5x2",  # a short queue is no trouble
    "larder_get_hits_total": "0+900x180",
    "larder_get_misses_total": "0+100x180",
    "larder_removed_size_total": RISING,  # nor is evicting
    "larder_load_failure_total": "0x176 1x3",  # nor is one failed load
    "larder_write_through_failure_total": ONE,
    "larder_store_no_memory_total": ONE,
    "larder_shed_connections_total": ONE,
    "larder_rejected_connections_total": ONE,
}
MORE_MISSES = {"larder_get_misses_total": "0+100x140 14900+900x39"}
# For each alert, what differs from HEALTHY when it should fire.
TROUBLES = {
    "LarderDown": {"up": ZERO},
    "LarderBreakerOpen": {"larder_breaker_open": ONE},
    "LarderLoadsFailing": {"larder_load_failure_total": RISING},
    "LarderLoadsQueued": {"larder_loads_queued": ONE},
    "LarderWriteThroughFailing": {"larder_write_through_failure_total": RISING},
    "LarderCutOff": {"larder_following": ZERO},
    "LarderTooSmall": MORE_MISSES,
    "LarderWritesRefused": {"larder_store_no_memory_total": RISING},
    "LarderConnectionsShed": {"larder_shed_connections_total": RISING},
    "LarderConnectionsRejected": {"larder_rejected_connections_total": RISING},
    "LarderFlashFailing": {"larder_flash_files_failing": ONE},
}


def check_firing(folder, changes, expected):
    """Has promtool check that exactly these alerts are firing after the three hours."""
    case = {
        "interval": "1m",
        "input_series": [{"series": name + '{job="larder"}', "values": values}
                         for name, values in (HEALTHY | changes).items()],
        "promql_expr_test": [{
            "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
            "eval_time": "3h",
            "exp_samples": [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in expected],
        }],
    }
    (folder / "test.yml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": [case]}))
    output_of("promtool", "test", "rules", folder / "test.yml")


def test_promtool_accepts_the_rules():
    assert f"SUCCESS: {len(TROUBLES)} rules found" in output_of("promtool", "check", "rules", RULES)


@pytest.mark.parametrize("changes", [{}, MORE_MISSES | {"larder_removed_size_total": ZERO}])
def test_nothing_fires_for_a_healthy_cache_or_for_misses_without_evictions(tmp_path, changes):
    check_firing(tmp_path, changes, [])


@pytest.mark.parametrize("alert", ALERTS)
def test_each_trouble_fires_its_own_alert_only(tmp_path, alert):
    check_firing(tmp_path, TROUBLES[alert], [alert])


def test_the_daemon_reports_every_metric_that_the_rules_use(larder, tmp_path):
    source = f"memcached://127.0.0.1:{larder().port}"
    server = start(larder, "--flash-file", f"{tmp_path}/flash:1m",
                   config=f"[cache default]\nupstream = {source}\nfollow = yes\n")
    reported = set(re.findall(r"^larder_\w+", fetch(server, "/metrics")[1], re.M))
    used = set(re.findall(r"\blarder_\w+", RULES.read_text()))
    assert used == set(HEALTHY) - {"up"}
    assert used <= reported


def test_the_manual_lists_every_alert():
    manual = (ROOT / "docs/operations.md").read_text()
    assert re.findall(r"^\| `(Larder\w+)`", manual, re.M) == ALERTS
