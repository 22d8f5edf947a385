"""Makes a bootable Debian root from unpacked packages, with no mount and no privileges.

The packages come from this machine's own apt sources. Their installation scripts are not run, so
the little that those would set up is written here.
"""
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DISK_SIZE = "1G"
KERNEL = "linux-image-cloud-amd64"
# The root holds only these, Debian's essential packages and what larder's package depends on. So a
# test fails if larder needs a program that it does not declare.
FOR_THE_TESTS = ["systemd", "mount", "openssl", "python3-pytest", "python3-pytest-timeout"]

TESTS_UNIT = """\
[Unit]
SuccessAction=poweroff-force
FailureAction=poweroff-force

[Service]
ExecStart=/bin/sh /opt/tests/start
StandardOutput=tty
TTYPath=/dev/ttyS1
"""
SETTINGS = {
    "etc/passwd": "root:x:0:0::/root:/bin/sh\nnobody:x:65534:65534::/:/bin/false\n",
    "etc/group": "root:x:0:\nnogroup:x:65534:\n",
    "etc/hosts": "127.0.0.1 localhost\n",
    "etc/machine-id": "0123456789abcdef0123456789abcdef\n",
    "etc/systemd/system/tests.service": TESTS_UNIT,
    "etc/systemd/system.conf.d/patient.conf":
        "[Manager]\nDefaultTimeoutStartSec=300\nDefaultTimeoutStopSec=300\n"
        "DefaultStartLimitIntervalSec=0\n",
}


def output_of(*command: object, folder: Path | None = None) -> str:
    return subprocess.run([str(word) for word in command], cwd=folder, check=True, text=True,
                          stdout=subprocess.PIPE).stdout


def download(folder: Path, wanted: list[str]) -> list[Path]:
    """Fetches what a machine without any package would need to satisfy these dependencies."""
    plan = output_of("apt-get", "satisfy", "--simulate", "--no-install-recommends",
                     "-o", "Dir::State::status=/dev/null", "-o", "Dir::Cache::pkgcache=", *wanted)
    names = [line.split()[1] for line in plan.splitlines() if line.startswith("Inst ")]
    return download_only(folder, names)


def download_only(folder: Path, names: list[str]) -> list[Path]:
    """Keeps the files of an earlier run that are still current, and removes the others."""
    folder.mkdir(parents=True, exist_ok=True)
    # apt lists only the files that it does not find, so it is asked in a folder that has none.
    listing = output_of("apt-get", "download", "--print-uris", *names, folder=folder.parent)
    files = [folder / line.split()[1] for line in listing.splitlines()]
    for outdated in set(folder.iterdir()) - set(files):
        outdated.unlink()
    output_of("apt-get", "download", "-qq", *names, folder=folder)
    return files


def unpack(package: Path, root: Path, *members: str) -> None:
    with subprocess.Popen(["dpkg-deb", "--fsys-tarfile", package], stdout=subprocess.PIPE) as dpkg:
        subprocess.run(["tar", "-x", "-C", str(root), "--keep-directory-symlink", "--wildcards",
                        "--exclude=./usr/share/locale/*", *members], stdin=dpkg.stdout, check=True)
    if dpkg.returncode != 0:
        sys.exit(f"cannot unpack {package}")


def write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def record_as_installed(packages: list[Path], root: Path) -> None:
    """Writes dpkg's database, so that dpkg checks larder's dependencies in the machine."""
    records = []
    for package in packages:
        fields = output_of("dpkg-deb", "--field", package)
        records.append("Status: install ok installed\n" + fields)
        name = package.name.split("_")[0]
        architecture = ":amd64" if "\nMulti-Arch: same\n" in fields else ""
        write(root / f"var/lib/dpkg/info/{name}{architecture}.list", "")
    write(root / "var/lib/dpkg/info/format", "1\n")
    write(root / "var/lib/dpkg/status", "\n".join(records))


def make_kernel(folder: Path) -> Path:
    """Debian's kernel for clouds has NVMe and ext4 built in, so it needs no initrd."""
    dependencies = output_of("apt-cache", "depends", KERNEL).split()
    package, = download_only(folder / "kernel", [dependencies[dependencies.index("Depends:") + 1]])
    shutil.rmtree(folder / "boot", ignore_errors=True)
    unpack(package, folder, "./boot/vmlinuz-*")
    kernel, = (folder / "boot").iterdir()
    return kernel


def fill_root(root: Path, packages: list[Path]) -> None:
    for name in ("bin", "sbin", "lib", "lib64"):
        (root / "usr" / name).mkdir(parents=True)
        (root / name).symlink_to(f"usr/{name}")
    for package in packages:
        unpack(package, root)
    record_as_installed(packages, root)
    for path, text in SETTINGS.items():
        write(root / path, text)


def make_disk(folder: Path, larder_package: Path, start_script: str) -> Path:
    """Returns a disk whose tests.service runs `start_script`, and then turns the machine off."""
    essential = output_of("apt-cache", "show", "?essential ?architecture(amd64)")
    wanted = [line.split()[1] for line in essential.splitlines() if line.startswith("Package: ")]
    wanted += [*FOR_THE_TESTS, output_of("dpkg-deb", "--field", larder_package, "Depends").strip()]
    root = folder / "root"
    shutil.rmtree(root, ignore_errors=True)
    fill_root(root, download(folder / "packages", wanted))

    for name in ("e2e", "vm"):
        shutil.copytree(ROOT / "tests" / name, root / "opt/tests" / name)
    shutil.copy(larder_package, root / "opt/tests/larder.deb")
    write(root / "opt/tests/start", start_script)
    # Compiling Python's library in the emulator would take longer than booting.
    output_of(sys.executable, "-m", "compileall", "-qq", *root.glob("usr/lib/python3*"))

    disk = folder / "disk"
    disk.unlink(missing_ok=True)
    # Under fakeroot every file appears to be root's.
    output_of("fakeroot", "/sbin/mke2fs", "-q", "-t", "ext4", "-d", root, disk, DISK_SIZE)
    shutil.rmtree(root)
    return disk
