"""What a run was asked to do."""
import os
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

CORES = sorted(os.sched_getaffinity(0))
SERVER_CORE = CORES[0]
LOAD_CORE = CORES[-1]
MIB = 1 << 20


class BenchError(Exception):
    """A row could not be measured."""


class LeftOut(Exception):
    """A row needs something that this run was not given."""


def progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def find_program(name: str) -> Path | None:
    """Debian keeps some daemons in /usr/sbin, which is not in every user's PATH."""
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    return Path(found).absolute() if found else None


@dataclass(frozen=True)
class Settings:
    tools: Path
    programs: dict[str, Path]  # the servers that take part, by name
    traces: Path | None
    rounds: int | None
    duration: float
    larder_flags: list[str]
    values: Path | None = None

    def among(self, *names: str) -> list[str]:
        """Those of these servers that take part. The earlier build runs wherever larder does."""
        wanted = [*names, "before"] if "larder" in names else names
        present = [name for name in wanted if name in self.programs]
        if not present:
            raise LeftOut(f"none of its servers takes part ({', '.join(names)})")
        return present

    def value_folder(self) -> Path:
        if self.values is None:
            raise LeftOut("no folder of values was given (VALUES=folder)")
        return self.values

    def trace_folder(self) -> Path:
        if self.traces is None:
            raise LeftOut("no folder of traces was given (TRACES=folder)")
        return self.traces
