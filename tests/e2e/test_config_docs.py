"""Keeps the manual in step with the option table, which --help prints."""
import re
import subprocess

import pytest

from harness import BUILD, PATIENCE, ROOT

MANUAL = (ROOT / "docs/configuration.md").read_text()
FLAG = r"(?<![\w-])(-o \w+|--?[A-Za-z][\w-]*)"


def run(*flags):
    return subprocess.run([BUILD / "larder", *flags], env={"USERS_TOKEN": "token"},
                          capture_output=True, text=True, timeout=PATIENCE)


def plain(text):
    return " ".join(text.replace("`", "").split())


def between(text, start, end):
    return text.split(start, 1)[1].split(end, 1)[0]


def help_entries(title):
    """{name: (default, whether it reloads, flags, description)} for one part of --help."""
    part = between(run("--help").stdout, f"\n{title}", "\n\n") + "\n"
    entries = {}
    for head, description in re.findall(r"^  (\S.*)\n((?: {8}.*\n)+)", part, re.M):
        name = re.match(r"-*([\w-]+)", head)[1].replace("-", "_")
        default = re.search(r"\[default (\S+)\]", head)
        entries[name] = (default[1] if default else "", "[reloads]" in head,
                         re.findall(FLAG, head), plain(description))
    assert entries
    return entries


def settings(scope):
    entries = help_entries(f"{scope} settings")
    if scope == "Server":
        del entries["upstream"]
    return entries


def table_rows(heading):
    """{first cell: the other cells} for the table under a heading of the manual."""
    rows = re.findall(r"^\| (`.*) \|$", between(MANUAL, f"## {heading}\n", "\n## "), re.M)
    cells = [[plain(cell) for cell in row.split("|")] for row in rows]
    return {row[0]: row[1:] for row in cells}


@pytest.mark.parametrize("scope", ["Server", "Cache"])
def test_the_manual_describes_each_setting(scope):
    rows = table_rows(f"{scope} settings")
    assert list(rows) == list(settings(scope))
    for name, (default, reloads, flags, description) in settings(scope).items():
        assert rows[name][0] == default, name
        assert rows[name][-1].startswith(description), name
        if scope == "Server":
            assert (rows[name][1] == "yes") == reloads, name
            assert re.findall(FLAG, rows[name][2]) == flags[1:], name


def test_the_manual_lists_the_other_flags():
    listed = [re.findall(FLAG, cell) for cell in table_rows("Other flags")]
    assert listed == [flags for _, _, flags, _ in help_entries("Flags").values()]


@pytest.mark.parametrize("scope", ["Server", "Cache"])
def test_the_files_page_describes_each_setting(scope):
    page = between((ROOT / "man/larder.conf.5").read_text(), f".Ss {scope} settings\n", "\n.El")
    items = dict(re.findall(r"^\.It Ic (\w+) [^\n]*\n(.*?)(?=^\.It|\Z)", page, re.M | re.S))
    assert list(items) == list(settings(scope))
    for name, (default, reloads, _, description) in settings(scope).items():
        expected = description + (f" Default: .Cm {default} ." if default else "")
        assert plain(items[name]) == expected + (" Reloads." if reloads else "")


def test_the_commands_page_describes_each_flag():
    page = (ROOT / "man/larder.1").read_text()
    heads = "\n".join(re.findall(r"^\.It Fl .*", page, re.M))
    listed = re.findall(FLAG, heads.replace("Fl o Cm ", "Fl o ").replace("Fl ", "-"))
    entries = [*help_entries("Flags").values(), *help_entries("Server settings").values()]
    assert sorted(listed) == sorted(flag for _, _, flags, _ in entries for flag in flags)
    for _, _, _, description in entries:
        assert description in plain(page)


@pytest.mark.parametrize("page", ["larder.1", "larder.conf.5", "larder-protocol.7"])
def test_the_page_is_clean(page):
    lint = subprocess.run(["mandoc", "-Tlint", ROOT / "man" / page], capture_output=True, text=True)
    assert (lint.returncode, lint.stdout) == (0, "")


SAMPLE = (ROOT / "conf/larder.conf").read_text()
EXAMPLES = {
    "sample": SAMPLE,
    # Credentials and certificates stay commented out, as their files do not exist here.
    "sample in full": re.sub(r"^#(?!auth_file|ssl_)(?=\S)", "", SAMPLE, flags=re.M),
    "manual": between(MANUAL, "```ini\n", "```"),
    "patterns": between(MANUAL.split("## Patterns")[1], "```ini\n", "```"),
    "page": between((ROOT / "man/larder.conf.5").read_text(), ".Bd -literal\n", ".Ed"),
}


@pytest.mark.parametrize("example", EXAMPLES)
def test_the_example_is_valid(example, tmp_path):
    (tmp_path / "larder.conf").write_text(EXAMPLES[example])
    result = run("--config", tmp_path / "larder.conf", "--check-config")
    assert result.returncode == 0, result.stderr


def test_the_sample_names_only_real_settings():
    names = set(re.findall(r"^#?(\w+) =", SAMPLE, re.M))
    assert "ssl_key" in names and names <= {*settings("Server"), *settings("Cache")}


def test_help_advertises_only_what_larder_has():
    """memcached's test suite chooses its tests by these words."""
    result = run("-h")
    assert result.returncode == 0
    assert all(word in result.stdout for word in ("unix-socket", "enable-ssl", "sasl"))
    assert not re.search("ext_path|proxy_config|no_drop_privileges", result.stdout)


def test_the_version_names_larder_and_the_protocol():
    assert re.fullmatch(r"larder \d+\.\d+\.\d+ \(memcached 1\.6\.45 protocol\)\n", run("-V").stdout)
