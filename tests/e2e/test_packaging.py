"""Installing, the Debian package, the systemd unit and the demo."""
import os
import re
import shutil
import signal
import socket
import subprocess

import pytest

from harness import BUILD, PATIENCE, ROOT, Client, wait_until
from origin import Origin
from programs import output_of

pytestmark = pytest.mark.release
# Without what an enclosing make passes down, as from a user's shell.
SHELL = {name: value for name, value in os.environ.items() if not name.startswith("MAKE")}


def make(folder, *arguments):
    subprocess.run(["make", "-s", "-j2", "-C", folder, *arguments], env=SHELL, check=True)


def files_under(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


def check_it_loads(larder, program, configuration, folder):
    with Origin() as origin:
        origin.script("/key", "loaded")
        server = larder("--config", configuration, "--upstream", origin.url(),
                        program=program, cwd=folder)
        client = server.connect()
        assert [client.get("key"), client.get("key")] == [b"loaded"] * 2
        assert (origin.count(), client.stats()["hit_rate"]) == (1, "0.5000")


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """The work tree as it stands, committed to a new repository and cloned by URL."""
    folder = tmp_path_factory.mktemp("clone")
    shutil.copytree(ROOT, folder / "source", ignore=shutil.ignore_patterns(".git", "build"))
    git = ["git", "-C", folder / "source", "-c", "user.name=test", "-c", "user.email=test@invalid"]
    for command in (["init"], ["add", "."], ["commit", "-m", "All"]):
        output_of(*git, *command)
    output_of("git", "clone", (folder / "source").as_uri(), folder / "larder")
    make(folder / "larder")
    return folder / "larder"


@pytest.mark.xdist_group("clone")
class TestAClone:
    def test_installs_runs_elsewhere_and_uninstalls(self, larder, clone, tmp_path):
        prefix = tmp_path / "prefix"
        make(clone, "install", f"PREFIX={prefix}")
        check_it_loads(larder, prefix / "bin/larder", prefix / "etc/larder/larder.conf", tmp_path)
        verified = subprocess.run(
            ["systemd-analyze", "verify", "--man=no", prefix / "lib/systemd/system/larder.service"],
            capture_output=True, text=True)
        assert verified.returncode == 0 and "larder" not in verified.stderr, verified.stderr
        assert "share/man/man5/larder.conf.5" in files_under(prefix)
        examples = files_under(prefix / "share/doc/larder/examples")
        assert examples >= {path.name for path in ROOT.glob("conf/*.conf")}
        assert "alerts.yml" in examples
        unit = (prefix / "lib/systemd/system/larder.service").read_text()
        programs = set(re.findall(r"^Exec\w+=\+?(\S+)", unit, re.M))
        assert programs - {str(prefix / name) for name in files_under(prefix)} == {"/bin/true"}
        make(clone, "uninstall", f"PREFIX={prefix}")
        assert not files_under(prefix)

    def test_keeps_an_edited_configuration(self, clone, tmp_path):
        where = ["PREFIX=/usr", f"DESTDIR={tmp_path}"]
        make(clone, "install", *where)
        (tmp_path / "etc/larder/larder.conf").write_text("# mine\n")
        make(clone, "install", *where)
        make(clone, "uninstall", *where)
        assert files_under(tmp_path) == {"etc/larder/larder.conf"}
        assert (tmp_path / "etc/larder/larder.conf").read_text() == "# mine\n"

    def test_makes_a_package_whose_daemon_loads(self, larder, clone, tmp_path):
        make(clone, "deb")
        package, = clone.glob("build/larder_*.deb")
        depends = output_of("dpkg-deb", "--field", package, "Depends")
        assert all(name in depends for name in (
            "libevent", "libjemalloc", "libssl", "libcurl", "libpq"))
        root = tmp_path / "root"
        output_of("dpkg-deb", "--extract", package, root)
        assert "usr/lib/systemd/system/larder.service" in files_under(root)
        check_it_loads(larder, root / "usr/bin/larder", root / "etc/larder/larder.conf", tmp_path)

    def test_makes_a_package_that_stays_enabled_or_disabled_until_a_purge(self, clone, tmp_path):
        make(clone, "deb")
        package, = clone.glob("build/larder_*.deb")
        (tmp_path / "var/lib/dpkg").mkdir(parents=True)
        link = tmp_path / "etc/systemd/system/multi-user.target.wants/larder.service"

        def dpkg(*arguments):
            output_of("dpkg", f"--root={tmp_path}", f"--log={tmp_path}/log",
                      "--force-script-chrootless,not-root,depends,bad-path", *arguments)

        dpkg("--install", package)
        dpkg("--remove", "larder")
        dpkg("--install", package)
        assert link.is_symlink()
        dpkg("--purge", "larder")
        assert not link.is_symlink()

        dpkg("--install", package)
        output_of("systemctl", f"--root={tmp_path}", "disable", "larder")
        dpkg("--remove", "larder")
        dpkg("--install", package)
        assert not link.is_symlink()

    def test_runs_the_demo_until_ctrl_c(self, clone, tmp_path):
        log = tmp_path / "log"
        with log.open("w") as output:
            demo = subprocess.Popen([clone / "scripts/run", "-p", "-1"], env=SHELL, stdout=output,
                                    stderr=output, start_new_session=True)
        try:
            told = wait_until(lambda: re.search(r"telnet (\S+) (\d+)", log.read_text()))
            client = Client((told[1], int(told[2])))
            first = client.get("hello")
            assert first.startswith(b"hello, made at")
            assert client.get("hello") == first and client.stats()["hit_rate"] == "0.5000"
            assert client.ask(re.search(r"delete_tag \S+", log.read_text())[0]) == b"OK"
            assert client.get("hello") not in (None, first)
            client.close()
        finally:
            os.killpg(demo.pid, signal.SIGINT)
            status = demo.wait(PATIENCE)
        assert status == 0
        with pytest.raises(ProcessLookupError):
            os.killpg(demo.pid, 0)


@pytest.mark.parametrize("abstract", [False, True])
def test_systemd_is_told_of_readiness_reloads_and_stopping(larder, tmp_path, abstract):
    name = f"@larder-test-{os.getpid()}" if abstract else str(tmp_path / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(re.sub("^@", "\0", name))
        manager.settimeout(PATIENCE)
        server = larder(env={"NOTIFY_SOCKET": name})
        assert manager.recv(256) == b"READY=1"
        assert server.connect().ask("version") == b"VERSION 1.6.45"
        server.reload()
        assert manager.recv(256).startswith(b"RELOADING=1\nMONOTONIC_USEC=")
        assert manager.recv(256) == b"READY=1"
        server.stop()
        assert manager.recv(256) == b"STOPPING=1"


@pytest.mark.parametrize("unit, noticed", [
    ("LoadCredential=same:{folder}/same file", False),
    ("LoadCredential=changed:{folder}/changed", True),
    ("  LoadCredential = added:{folder}/changed", True),
    ("#LoadCredential=changed:{folder}/changed", False),
    ("LoadCredential=changed:{folder}/changed\nLoadCredential=", False),
])
def test_a_credential_that_differs_from_systemds_copy_is_noticed(tmp_path, unit, noticed):
    (tmp_path / "copies").mkdir()
    for name, text in {"same file": "a", "copies/same": "a", "changed": "b", "copies/changed": "a",
                       "unit": f"[Service]\n{unit.format(folder=tmp_path)}\n",
                       "systemctl": "#!/bin/sh\nexec cat unit\n"}.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "systemctl").chmod(0o755)
    result = subprocess.run([ROOT / "conf/check-credentials", "larder.service", "copies"],
                            cwd=tmp_path, env={"PATH": f"{tmp_path}:{os.environ['PATH']}"},
                            capture_output=True, text=True, timeout=PATIENCE)
    assert result.returncode == noticed
    assert (f"a restart is needed to take up {tmp_path}/changed" in result.stderr) == noticed


def test_the_binary_has_the_usual_protections():
    described = output_of("readelf", "-W", "-h", "-l", "-d", "--dyn-syms", BUILD / "larder")
    assert re.search(r"Type:\s+DYN", described)
    assert "GNU_RELRO" in described and "BIND_NOW" in described
    assert re.search(r"GNU_STACK.* RW ", described)
    assert "__stack_chk_fail" in described and re.search(r"__\w*printf_chk", described)


@pytest.mark.parametrize("includes, complaint", [
    ({"store/a": "server/worker"}, "store may not include server/worker.h"),
    ({"store/a": "config/config"}, "store may not include config/config.h"),
    ({"command/a": "command/b", "command/b": "command/a"}, "include each other in a loop"),
])
def test_the_layer_check_catches_a_wrong_include(tmp_path, includes, complaint):
    for module, used in includes.items():
        (tmp_path / module).parent.mkdir(exist_ok=True)
        (tmp_path / f"{module}.c").write_text(f'#include "{used}.h"\n')
    result = subprocess.run(["/usr/bin/python3", ROOT / "scripts/check_layers.py", tmp_path],
                            capture_output=True, text=True)
    assert result.returncode == 1 and complaint in result.stderr
