"""Builds the image on a base made with mmdebstrap, and runs it with buildah. Needs root.

LARDER_TEST_BASE names a base's tar file, to save making one.
"""
import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).parents[1] / "e2e"))
from harness import PATIENCE, ROOT, Client, free_port, wait_until  # noqa: E402
from origin import Origin  # noqa: E402

pytestmark = pytest.mark.timeout(1500)
ENVIRONMENT = {**os.environ, "BUILDAH_ISOLATION": "chroot", "BUILDAH_FORMAT": "docker"}


class Image:
    def __init__(self, folder):
        self.buildah = ["buildah", "--storage-driver", "vfs", "--root", folder / "storage",
                        "--runroot", folder / "run"]
        base = os.environ.get("LARDER_TEST_BASE") or folder / "base.tar"
        if not Path(base).exists():
            subprocess.run(["mmdebstrap", "--variant=minbase", "bookworm", base], check=True)
        empty = self.ask("from", "scratch")
        self.ask("add", empty, base, "/")
        self.ask("commit", empty, "base")
        self.ask("bud", "--pull-never", "--build-arg", "BASE=localhost/base", "-t", "larder", ROOT)
        self.config = json.loads(self.ask("inspect", "larder"))["Docker"]["config"]
        self.container = self.ask("from", "--pull-never", "localhost/larder")

    def ask(self, *arguments):
        return subprocess.run([*self.buildah, *arguments], env=ENVIRONMENT, check=True, text=True,
                              stdout=subprocess.PIPE).stdout.strip()

    def command(self, *arguments, **variables):
        settings = [f"--env={name}={value}" for name, value in variables.items()]
        return [*self.buildah, "run", *settings, self.container, "--", *map(str, arguments)]

    def succeeds(self, *arguments):
        return subprocess.run(self.command(*arguments), env=ENVIRONMENT).returncode == 0

    @contextlib.contextmanager
    def running(self, port, *arguments, **variables):
        """Starts it as an engine would, and yields a client. It must exit at once on SIGTERM."""
        def accepts():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0
        command = self.command(*self.config["Entrypoint"], *(arguments or self.config["Cmd"]),
                               LARDER_LISTEN="127.0.0.1", **variables)
        with subprocess.Popen(command, env=ENVIRONMENT) as process:
            try:
                wait_until(accepts, "the container")
                client = Client(("127.0.0.1", port))
                pid = client.stats()["pid"]
                try:
                    yield client
                finally:
                    os.kill(pid, signal.SIGTERM)
                assert process.wait(PATIENCE) == 0
            finally:
                process.kill()


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    return Image(tmp_path_factory.mktemp("image"))


def test_it_loads_as_an_ordinary_user_with_settings_from_variables(image):
    port = free_port()
    with Origin() as origin, image.running(
            port, LARDER_PORT=port, LARDER_UPSTREAM=origin.url(), LARDER_MEMORY="32m") as client:
        origin.script("/key", "loaded")
        assert client.get("key") == b"loaded"
        assert client.stats()["limit_maxbytes"] == 32 << 20
        assert Path(f"/proc/{client.stats()['pid']}").stat().st_uid == 11211


def test_it_takes_memcacheds_flags_and_answers_to_its_name_and_the_health_check(image):
    port = free_port()
    health_check = image.config["Healthcheck"]["Test"][1:]
    with image.running(port, "-m 48", "--extended=modern", "-u", "11211", "-p", port) as client:
        assert client.stats()["limit_maxbytes"] == 48 << 20
        pid = client.stats()["pid"]
        assert str(pid) in image.ask("run", image.container, "--", "pgrep", "memcached").split()
        assert image.succeeds(*health_check)
        os.kill(pid, signal.SIGSTOP)
        try:
            assert not image.succeeds(*health_check)
        finally:
            os.kill(pid, signal.SIGCONT)


def test_it_listens_on_all_interfaces_and_carries_no_compiler(image):
    assert "LARDER_LISTEN=*" in image.config["Env"]
    assert image.succeeds("sh", "-c", "! command -v gcc")
