"""Describes the hardware and the programs that a run uses."""
import os
import platform
import re
import subprocess
from pathlib import Path

from .settings import CORES, Settings


def processor() -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    return model[1] if model else platform.machine()


def huge_pages() -> str:
    path = Path("/sys/kernel/mm/transparent_hugepage/enabled")
    chosen = re.search(r"\[(\w+)\]", path.read_text()) if path.exists() else None
    return chosen[1] if chosen else "absent"


def version(name: str, program: Path) -> str:
    flag = {"pogocache": "--version", "nginx": "-v"}.get(name, "-V")
    done = subprocess.run([program, flag], stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
                          text=True, check=False, timeout=30)
    number = re.search(r"\d+\.\d+\.\d+", done.stdout)
    return f"{name} {number[0] if number else 'of unknown version'}"


def describe(settings: Settings) -> str:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    versions = [version(name, program) for name, program in settings.programs.items()
                if name != "floor"]
    flags = f" larder ran with `{' '.join(settings.larder_flags)}`."
    return (f"{processor()}, {len(CORES)} cores, {memory:.0f} GiB, Linux {platform.release()}, "
            f"transparent huge pages {huge_pages()}. {', '.join(versions) or 'No peers'}."
            + (flags if settings.larder_flags else ""))
