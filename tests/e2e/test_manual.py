"""Plays the manual's transcripts, checks its examples of settings, and follows its links."""
import re
import runpy
import subprocess
import threading
from http.server import ThreadingHTTPServer
from unittest import mock

import pytest

from harness import BUILD, PATIENCE, ROOT

README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").glob("*.md"))
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)


def blocks(page, language):
    return [text for found, text in FENCED.findall(page.read_text()) if found == language]


def prose(page):
    return FENCED.sub("", page.read_text())


def play(client, transcript):
    """Sends each line that starts with ">", without its comment, and expects the other lines."""
    for line in transcript.splitlines():
        if line.startswith("> "):
            client.send(line[2:].split("#")[0].rstrip() + "\r\n")
        else:
            assert client.line().decode() == line
    assert client.ask("mn") == b"MN"


def test_the_readmes_transcript_plays_against_the_demo_origin(larder):
    transcript = blocks(README, "console")[0]
    clock = mock.Mock()  # It does not sleep, and gives each load the transcript's next time.
    clock.strftime.side_effect = re.findall(r"\d\d:\d\d:\d\d", transcript)
    handler = runpy.run_path(str(ROOT / "scripts/demo_origin.py"))["Handler"]
    handler.do_GET.__globals__["time"] = clock
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as origin:
        threading.Thread(target=origin.serve_forever, args=[0.01]).start()
        try:
            server = larder("--upstream", f"http://127.0.0.1:{origin.server_port}/{{key}}")
            play(server.connect(), transcript)
        finally:
            origin.shutdown()


def test_the_protocols_transcript_plays(client):
    play(client, blocks(ROOT / "docs/protocol.md", "console")[0])


def whole_files():
    """The examples that start with a section, and so are not parts of another."""
    return [pytest.param(text, id=f"{page.stem}-{number}") for page in PAGES
            for number, text in enumerate(blocks(page, "ini")) if text.startswith("[")]


@pytest.mark.parametrize("text", whole_files())
def test_an_example_of_settings_is_accepted(text, tmp_path):
    (tmp_path / "larder.conf").write_text(text)
    secrets = dict.fromkeys(re.findall(r"\$\{(\w+)\}", text), "secret")
    check = subprocess.run(
        [BUILD / "larder", "--config", tmp_path / "larder.conf", "--check-config"],
        env=secrets, capture_output=True, text=True, timeout=PATIENCE)
    assert check.returncode == 0, check.stderr


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in [README, *PAGES]:
        for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {link}")
    assert broken == []


def test_the_readme_has_a_row_for_every_page():
    listed = re.findall(r"^\|.*\]\(docs/(\w+\.md)\) \|$", README.read_text(), re.M)
    assert sorted(listed) == [page.name for page in PAGES]


def test_the_architecture_lists_the_folders_in_their_layers():
    layers = runpy.run_path(str(ROOT / "scripts/check_layers.py"))["ROWS"]
    section = prose(ROOT / "docs/architecture.md").split("## Folders\n")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?`) \|", section, re.M)[1:]
    assert [re.findall(r"`([\w.]+)/?`", cell) for cell in cells] == layers
