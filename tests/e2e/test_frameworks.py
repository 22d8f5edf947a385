"""Follows each recipe of docs/frameworks.md in an empty folder, with the real framework."""
import contextlib
import re
import shlex
import socket
import subprocess

import pytest

from harness import PATIENCE, ROOT, free_port, wait_until
from upstreams import PASSWORD, USER

pytest_plugins = ["upstreams"]

PAGE = (ROOT / "docs/frameworks.md").read_text()
# A block of the page, and what the sentence before it says to do with it, if that names a file.
BLOCK = re.compile(r"(?:(Save as|Add to)\s`([^`]+)`:\n\n)?```(\w+)\n(.*?)```", re.S)
DATABASE = "recipes"


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Project:
    """A reader's folder. Only the ports, and the database's name, differ from the page's."""

    def __init__(self, folder, start_larder, postgresql, stack):
        self.folder = folder
        self.start_larder = start_larder
        self.postgresql = postgresql
        self.stack = stack
        self.api_port = free_port()
        self.larder_port = free_port()
        # The frameworks are the system's, whatever other Python or Ruby comes first in PATH.
        self.environment = {"PATH": "/usr/bin:/bin", "HOME": str(folder.parent), "LANG": "C.UTF-8"}
        folder.mkdir()

    def follow(self, heading):
        section = PAGE.split(f"\n## {heading}\n")[1].split("\n## ")[0]
        section = section.replace("5432/shop", f"{self.postgresql.port}/{DATABASE}")
        ports = {"11211": self.larder_port, "8080": self.api_port}
        section = re.sub(r"\b(11211|8080)\b", lambda port: str(ports[port[0]]), section)
        for action, name, language, text in BLOCK.findall(section):
            if action:
                with (self.folder / name).open("a" if action == "Add to" else "w") as file:
                    file.write(text)
            else:
                assert language == "console", f"the page does not say what to do with {text}"
                self.type(text)

    def type(self, transcript):
        for command, output in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", transcript, re.M):
            words = shlex.split(command)
            if words[0] == "larder":
                self.larder = self.start_larder(
                    "-p", self.larder_port, *words[1:-1], cwd=self.folder,
                    env={"PGUSER": USER, "PGPASSWORD": PASSWORD})
            elif words[-1] == "&":
                self.start_api(words[:-1])
            else:
                assert self.run(*words) == output, self.larder.log()

    def start_api(self, words):
        api = subprocess.Popen(words, cwd=self.folder, env=self.environment)
        self.stack.callback(api.wait, PATIENCE)
        self.stack.callback(api.kill)
        wait_until(lambda: is_listening(self.api_port), "the API")

    def run(self, *words):
        result = subprocess.run(words, cwd=self.folder, env=self.environment, timeout=2 * PATIENCE,
                                capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    def sql(self, statements):
        return self.postgresql.sql(f"\\c {DATABASE}\n{statements}")

    def outdate_the_entry(self):
        """Changes the row behind the loaded entry, and stores a key of another cache."""
        self.sql("UPDATE products SET cents = 9900")
        assert self.larder.connect().set("session:1", "mine") == b"STORED"

    def assert_only_the_cache_was_changed(self):
        assert self.larder.connect().get("session:1") is None
        assert self.sql("SELECT id, cents FROM products") == "42|9900"


@pytest.fixture
def project(tmp_path, larder, postgresql):
    postgresql.sql(f"DROP DATABASE IF EXISTS {DATABASE} WITH (FORCE); CREATE DATABASE {DATABASE}")
    with contextlib.ExitStack() as stack:
        project = Project(tmp_path / "shop", larder, postgresql, stack)
        project.sql(next(text for *_, language, text in BLOCK.findall(PAGE) if language == "sql"))
        yield project


def test_django(project):
    project.follow("Django")
    project.outdate_the_entry()
    assert project.run("python3", "manage.py", "shell", "--command", """if True:
        from django.core.cache import cache, caches
        loaded = caches["loaded"]
        print(loaded.get("product:42")["cents"], loaded.get("product:42", version=2)["cents"])
        loaded.delete("product:42")
        print(loaded.get_many(["product:42", "product:43"]))
        loaded.set("product:42", {"cents": 1})
        print(loaded.get("product:42"))
        loaded.incr_version("product:42")
        cache.set("product:42", {1, 2})
        print(cache.get("product:42"))
        loaded.clear()
        print(loaded.get("product:42")["cents"])
    """).splitlines() == [
        "12900 9900", "{'product:42': {'id': 42, 'name': 'Café table', 'cents': 9900}}",
        "{'cents': 1}", "{1, 2}", "9900"]
    project.assert_only_the_cache_was_changed()


def test_rails(project):
    project.follow("Rails")
    project.outdate_the_entry()
    assert project.run("bin/rails", "runner", """
        key = ["product", 42]
        p LOADED.fetch(key) { raise "missed" }["cents"]
        LOADED.delete(key)
        p LOADED.read_multi(key, ["product", 43]).transform_values { |row| row["cents"] }.to_a
        LOADED.write(key, {cents: 1, name: "é" * 5000})
        p LOADED.read(key) == {"cents" => 1, "name" => "é" * 5000}
        LOADED.clear
        p LOADED.read(key)["cents"]
    """).splitlines() == ["12900", '[[["product", 42], 9900]]', "true", "9900"]
    project.assert_only_the_cache_was_changed()


def test_php(project):
    project.follow("PHP")
    assert project.larder.connect().set("session:1", "mine") == b"STORED"
    assert project.run("php", "-r", """
        require 'cache.php';
        $key = 'product:fr:42';
        $loaded->set($key, ['cents' => 1]);
        echo $loaded->get($key)['cents'], "\n";
        $loaded->delete($key);
        echo json_encode(array_column($loaded->getMulti([$key, 'product:de:42']), 'cents')), "\n";
        $loaded->flush();
        $loaded->setOption(Memcached::OPT_SERIALIZER, Memcached::SERIALIZER_PHP);
        echo get_class($loaded->get($key)), "\n";
    """).splitlines() == ["1", "[12900]", "stdClass"]
    assert project.larder.connect().get("session:1") is None
