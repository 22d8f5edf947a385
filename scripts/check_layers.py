"""Fails if src/ breaks its layers, or if files of one folder include each other in a loop."""
import graphlib
import re
import sys
from pathlib import Path

# A folder may include headers only from the rows below its own.
ROWS = [["main.c"], ["admin"], ["server"], ["command"], ["monitor"], ["loader"], ["upstream"],
        ["catalog"], ["protocol"], ["store"], ["codec", "flash"], ["memory", "config"], ["base"]]
ROW_OF = {folder: number for number, row in enumerate(ROWS) for folder in row}
KEPT_APART = {("protocol", "store"), ("store", "config")}
# Each of these folders is one module, whose files share one header and its data.
LOOPS_ALLOWED = {"config", "loader", "protocol", "store", "upstream"}


def included_by(path: Path) -> list[str]:
    """The modules, such as "store/index", whose headers a file includes."""
    return re.findall(r'^#include "(\w+/\w+)\.h"', path.read_text(), re.MULTILINE)


def may_include(folder: str, used: str) -> bool:
    return used == folder or (ROW_OF[used] > ROW_OF[folder] and (folder, used) not in KEPT_APART)


def violations(source: Path) -> list[str]:
    found = []
    modules: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter()
    for path in sorted(source.rglob("*.[ch]")):
        folder = path.relative_to(source).parts[0]
        module = f"{folder}/{path.stem}"
        for used in included_by(path):
            if not may_include(folder, used.split("/")[0]):
                found.append(f"{path}: {folder} may not include {used}.h")
            elif used != module and folder not in LOOPS_ALLOWED:
                modules.add(module, used)
    try:
        modules.prepare()
    except graphlib.CycleError as loop:
        found.append("these include each other in a loop: " + ", ".join(loop.args[1]))
    return found


if __name__ == "__main__":
    sys.exit("\n".join(violations(Path(sys.argv[1]))) or None)
