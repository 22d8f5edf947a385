"""Fails if a folder of src/ includes a header from a folder above it."""
import re
import sys
from pathlib import Path

TOP_DOWN = ["main.c", "admin", "server", "command", "protocol", "loader", "cache", "config", "base"]
KEPT_APART = {("protocol", "loader"), ("protocol", "cache")}


def violations(source: Path) -> list[str]:
    found = []
    for path in sorted(source.rglob("*.[ch]")):
        layer = path.relative_to(source).parts[0]
        for used in re.findall(r'^#include "(\w+)/.*\.h"', path.read_text(), re.MULTILINE):
            if TOP_DOWN.index(used) < TOP_DOWN.index(layer) or (layer, used) in KEPT_APART:
                found.append(f"{path}: {layer} may not include from {used}")
    return found


if __name__ == "__main__":
    sys.exit("\n".join(violations(Path(sys.argv[1]))) or None)
