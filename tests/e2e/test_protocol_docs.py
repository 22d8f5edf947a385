"""Keeps both references to the protocol in step with the code's tables and the daemon's replies."""
import re

import pytest

from harness import ROOT, free_port

# Where each page has the names that it describes, and what one name looks like there.
PAGES = {"docs/protocol.md": (r"^\| (`.*?) \|", r"`([^`]+)`"),
         "man/larder-protocol.7": (r"^\.It Ic (.*)", r'"[^"]+"|[^\s,]+')}
pytestmark = pytest.mark.parametrize("page", PAGES)


def described(page, *sections):
    """The names in the sections whose titles end with these words, each as a list of words."""
    head, name = PAGES[page]
    parts = re.split(r"^(?:#+|\.S[hs]) (.*)\n", (ROOT / page).read_text(), flags=re.M)
    text = "".join(body for title, body in zip(parts[1::2], parts[2::2])
                   if title.lower().endswith(sections))
    return [found.strip('"').split()
            for cell in re.findall(head, text, re.M) for found in re.findall(name, cell)]


def in_source(path, pattern):
    return set(re.findall(pattern, (ROOT / "src" / path).read_text()))


def test_every_command_is_described(page):
    commands = (in_source("protocol/text_parse.c", r'\{NAME\("(\w+)"\)')
                | in_source("command/control.c", r'\{"(\w+)", \w+,'))
    listed = {words[0] for words in described(page, "commands", "additions to memcached")}
    assert listed == commands - {"debugtime", "debugcompress", "debugflash"}


def test_help_lists_the_commands_that_are_described(page, client):
    client.send("help\r\n")
    in_help = {line.split()[0].decode() for line in iter(client.line, b"END")}
    assert in_help == {words[0] for words in described(page, "commands", "additions to memcached")}


def test_every_stats_group_is_described(page):
    groups = (in_source("command/stats.c", r'\{"(\w+)",\s+\w+[,}]')
              | in_source("command/stats.c", r'text_is\(name, "(\w+)"\)'))
    assert {words[1] for words in described(page, "statistics") if words[1:]} == groups


def test_every_stream_is_described(page):
    streams = in_source("command/watch_command.c", r'\{"(\w+)", WATCH_')
    assert {words[0] for words in described(page, "watch streams")} == streams


def test_every_field_is_described(page, larder):
    follower = f"[cache near]\nprefix = near\nfollow = memcached://127.0.0.1:{free_port()}\n"
    client = larder("--upstream", f"http://127.0.0.1:{free_port()}/{{key}}",
                    config=follower).connect()
    client.set("k", "v")
    reported = {name.split(":")[-1] for group in ("", "caches", "items", "slabs", "conns")
                for name in client.stats(group)}
    # These need TLS, or an allocator that sanitizer builds lack.
    optional = {"ssl_handshake_errors", "ssl_new_sessions", "time_since_server_cert_refresh",
                "resident_bytes"}
    assert {words[0] for words in described(page, "fields")} == reported | optional
