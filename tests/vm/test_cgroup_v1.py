"""larder on a machine that was booted with version 1 of control groups."""
from pathlib import Path

import service
from service import MIB

MOUNT = Path("/sys/fs/cgroup/memory")


def test_a_percentage_is_taken_of_memory_max() -> None:
    service.start("[server]\nmemory = 50%\n", "MemoryMax=128M")
    assert service.limit_in_mib(service.connect()) == 64


def test_a_limit_on_a_hidden_parent_is_found() -> None:
    """As in a container, the service's own group is mounted over the whole hierarchy."""
    service.run("systemctl", "stop", "larder")
    Path("/etc/systemd/system/task.slice").write_text("[Slice]\nMemoryMax=192M\n")
    service.start("[server]\nmemory = 50%\n",
                  f"Slice=task.slice\nBindReadOnlyPaths={MOUNT}/task.slice/larder.service:{MOUNT}")

    as_larder_sees_it = Path(f"/proc/{service.show('MainPID')}/root{MOUNT}")
    assert not (as_larder_sees_it / "task.slice").exists()
    assert int((as_larder_sees_it / "memory.limit_in_bytes").read_text()) > 1024 * MIB
    assert service.limit_in_mib(service.connect()) == 96
