"""The benchmark's sections, in the order in which they run."""
from driver.results import Section

from . import (applications, awkward, compression, cpu, flash, following, hits, limits, loader,
               locks, memory, purges, scale, scaling, sizing, stalls, wire)

SECTIONS: list[Section] = [
    cpu.SECTION, cpu.GROWTH, memory.SECTION, hits.SECTION, wire.SECTION, applications.SECTION,
    loader.SECTION, awkward.SECTION, scaling.SECTION, scale.SECTION, scale.HUGE, sizing.SECTION,
    locks.SECTION, limits.SECTION, stalls.SECTION,
    purges.SECTION, following.SECTION, compression.SECTION,
    flash.SECTION,
]
