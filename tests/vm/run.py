"""run.py FOLDER PACKAGE [PYTEST ARGUMENT...]

Boots an emulated machine without a network card, in which pytest runs this folder's tests against
the package. It boots once for each version of control groups. FOLDER keeps the downloaded packages
and the console's log, and needs up to 2 GiB.
"""
import os
import shlex
import subprocess
import sys
from pathlib import Path

from disk import make_disk, make_kernel

MINUTES_PER_BOOT = 30
# The tests of each boot, and what the kernel's command line needs for them.
BOOTS = {
    "test_service.py": "systemd.unified_cgroup_hierarchy=1",
    "test_cgroup_v1.py": "systemd.unified_cgroup_hierarchy=0",
}
STATUS_LINE = "pytest ended with status "
PASSED, NONE_SELECTED = 0, 5


def start_script(pytest_arguments: list[str]) -> str:
    return f"""\
cd /opt/tests/vm
PYTHONPATH=../e2e python3 -m pytest -v -ra --color=no --tb=short --timeout=600 \\
    "$TESTS" {shlex.join(pytest_arguments)}
echo "{STATUS_LINE}$?"
"""


def boot(kernel: Path, disk: Path, tests: str) -> int:
    """Shows pytest's output as it comes, and returns its exit status."""
    console = disk.with_name(f"{Path(tests).stem}.console")
    # With libraries at random addresses, the emulator would translate them again for each process.
    kernel_arguments = ["root=/dev/nvme0n1", "rootwait", "rw", "console=ttyS0", "panic=-1",
                        "norandmaps", "mitigations=off", "init=/lib/systemd/systemd",
                        "systemd.show_status=error", "systemd.unit=tests.service",
                        f"systemd.setenv=TESTS={tests}", BOOTS[tests]]
    command = ["timeout", "--foreground", f"{MINUTES_PER_BOOT}m", "nice", "-n", "3",
               "qemu-system-x86_64", "-accel", "tcg", "-smp", "1", "-m", "1024", "-nic", "none",
               "-nodefaults", "-display", "none", "-no-reboot",
               "-kernel", str(kernel), "-append", " ".join(kernel_arguments),
               "-drive", f"file={disk.name},format=raw,if=none,id=root,snapshot=on",
               "-device", "nvme,drive=root,serial=root",
               "-serial", f"file:{console.name}", "-serial", "stdio"]
    status = None
    # qemu keeps the machine's writes in a temporary file, so each boot starts from the same disk.
    with subprocess.Popen(command, cwd=disk.parent, env={**os.environ, "TMPDIR": str(disk.parent)},
                          stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True,
                          errors="replace") as machine:
        for line in machine.stdout or ():
            print(line, end="", flush=True)
            if line.startswith(STATUS_LINE):
                status = int(line.removeprefix(STATUS_LINE))
    if status is None:
        sys.exit(f"The machine stopped, or ran out of time, before its tests ended; see {console}")
    return status


def main() -> None:
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    folder, package = Path(sys.argv[1]).resolve(), Path(sys.argv[2])
    kernel = make_kernel(folder)
    disk = make_disk(folder, package, start_script(sys.argv[3:]))
    try:
        statuses = {boot(kernel, disk, tests) for tests in BOOTS}
    finally:
        disk.unlink()
    if statuses - {NONE_SELECTED} != {PASSED}:
        sys.exit("The tests in the machine failed, or none was selected.")


if __name__ == "__main__":
    main()
