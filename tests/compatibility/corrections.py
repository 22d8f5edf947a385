"""A pytest plugin for running the last release's end-to-end tests against this daemon.

Each pattern below is the start of one or more test names, and must match at least one.
"""
import pytest

# Tests that expect a result which was wrong and has been corrected. Each must fail.
CORRECTED = {
    "test_limits.py::test_a_get_line_may_have_4_mib":
        "memcached answers longer gets, so the limit is an eighth of memory, and at least 4 MiB",
    "test_reload.py::test_memory_cut_to_a_sliver":
        "cache_memlimit carries out a deep cut, as memcached does, where the release refused it",
    "test_upstream_http.py::test_other_statuses_fail_and_only_the_origins_troubles_open_the_breaker"
    "[204-":
        "HTTP 204 means that there is no value, and is not a failure of the origin",
}

# Tests that say nothing about whether this daemon serves the release's users. They are not run.
LEFT_OUT = {
    "test_flags.py::test_what_cannot_be_done_is_refused_by_name[-o ext_path":
        "expects a refusal of what is now a feature, and running it would make a 1 GiB file, /x",
    "test_bench_tools.py": "tests the release's benchmark, and not the daemon",
    "test_packaging.py::TestAClone": "builds and installs the release's own source",
    "test_packaging.py::test_the_layer_check": "tests a script of the release",
    "test_config_docs.py::test_the_page_is_clean": "lints the release's man pages",
    **dict.fromkeys(
        ["test_protocol_docs.py::test_every_command",
         "test_protocol_docs.py::test_every_stats_group",
         "test_protocol_docs.py::test_every_stream"],
        "compares the release's manual with the release's source"),
    **dict.fromkeys(
        ["test_config_docs.py::test_the_manual_",
         "test_config_docs.py::test_the_files_page_",
         "test_config_docs.py::test_the_commands_page_",
         "test_protocol_docs.py::test_every_field"],
        "fails for any name that is added; test_release_names.py checks that none has gone"),
}


def matching(items: list[pytest.Item], pattern: str) -> list[pytest.Item]:
    found = [item for item in items if item.nodeid.startswith(f"tests/e2e/{pattern}")]
    if not found:
        raise pytest.UsageError(f"{__file__}: the release has no test {pattern}")
    return found


# First, so that it sees the tests that -k and -m go on to deselect.
@pytest.hookimpl(tryfirst=True)  # type: ignore[misc]
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    for pattern, reason in CORRECTED.items():
        for item in matching(items, pattern):
            item.add_marker(pytest.mark.xfail(reason=reason, strict=True))
    for pattern, reason in LEFT_OUT.items():
        for item in matching(items, pattern):
            item.add_marker(pytest.mark.skip(reason=reason))
