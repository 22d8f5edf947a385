"""Compares larder with its peers. `make bench` runs this; mk/bench.mk describes the arguments."""
import argparse
import os
import resource
import shlex
import signal
import sys
import time
from pathlib import Path

from driver import machine, report
from driver.results import Row, Section, merge_rows, read_rows
from driver.settings import (CORES, LOAD_CORE, BenchError, LeftOut, Settings, find_program,
                             progress)
from sections import SECTIONS

# Each server, and why it is absent if it is.
SERVERS = {
    "memcached": "it is not in PATH (MEMCACHED=file)",
    "pogocache": "no binary was given (POGOCACHE=file)",
    "floor": "it is not built",
    "varnish": "varnishd is not installed (Debian's package varnish)",
    "nginx": "it is not installed (Debian's package nginx-light)",
    "larder": "it is not built",
    "before": "no binary was given (BEFORE=file)",
}


def names(text: str) -> list[str]:
    return text.split(",")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--build", type=Path, default=Path("build"))
    for peer in ("memcached", "pogocache", "before"):
        parser.add_argument(f"--{peer}")
    parser.add_argument("--traces", type=Path)
    parser.add_argument("--values", type=Path)
    parser.add_argument("--only", type=names, default=[])
    parser.add_argument("--servers", type=names, default=[])
    parser.add_argument("--rounds", type=int)
    parser.add_argument("--duration", type=float, default=1.0)
    parser.add_argument("--flags", type=shlex.split, default=[])
    parser.add_argument("--report", action="store_true")
    arguments = parser.parse_args()
    if arguments.duration <= 0 or (arguments.rounds is not None and arguments.rounds < 1):
        parser.error("the rounds and their duration must be above zero")
    if arguments.traces and not arguments.traces.is_dir():
        parser.error(f"{arguments.traces} is not a folder of traces")
    if arguments.values and not arguments.values.is_dir():
        parser.error(f"{arguments.values} is not a folder of values")
    if unknown := set(arguments.servers) - set(SERVERS):
        parser.error(f"there is no server {min(unknown)}; there are {', '.join(SERVERS)}")
    return arguments


def find_servers(arguments: argparse.Namespace, left_out: list[str]) -> dict[str, Path]:
    usual = {"memcached": "memcached", "varnish": "varnishd", "nginx": "nginx",
             "larder": arguments.build / "larder", "floor": arguments.build / "bench/floor"}
    programs = {}
    for name, absence in SERVERS.items():
        if arguments.servers and name not in arguments.servers:
            continue
        given = getattr(arguments, name, None)
        if program := find_program(str(given or usual.get(name, ""))):
            programs[name] = program
        elif given or arguments.servers:
            raise BenchError(f"cannot run {name}: {f'{given} is no program' if given else absence}")
        elif name != "before":
            left_out.append(f"{name}, and any target that needs it: {absence}")
    return programs


def choose_rows(section: Section, only: list[str]) -> list[str]:
    if section.name in only or (section.by_default and not only):
        return list(section.rows)
    return [label for label in section.rows if f"{section.name}/{label}" in only]


def check_choice(only: list[str]) -> None:
    known = {section.name for section in SECTIONS}
    known |= {f"{section.name}/{label}" for section in SECTIONS for label in section.rows}
    if unknown := set(only) - known:
        raise BenchError(f"there is no section or row {min(unknown)}. There are:\n" + "\n".join(
            f"  {section.name}/{{{','.join(section.rows)}}}" for section in SECTIONS))


class Run:
    """Saves each row as soon as it is measured. A row that fails does not stop the others."""

    def __init__(self, arguments: argparse.Namespace, results: Path) -> None:
        self.results = results
        self.rows: list[Row] = []
        self.left_out: list[str] = []
        self.failures: list[str] = []
        self.settings = Settings(
            arguments.build.absolute() / "bench", find_servers(arguments, self.left_out),
            arguments.traces, arguments.rounds, arguments.duration, arguments.flags,
            arguments.values)
        self.setting = machine.describe(self.settings)
        self.started = time.monotonic()

    def keep(self, row: Row) -> None:
        self.rows.append(row)
        merge_rows(self.results, [row])

    def measure(self, section: Section, labels: list[str]) -> None:
        for label in labels:
            row = Row(f"{section.name}/{label}", self.setting)
            progress(f"[{time.monotonic() - self.started:4.0f} s] {row.name}")
            try:
                section.rows[label](self.settings, row)
            except LeftOut as reason:
                self.left_out.append(f"{section.name}: {reason}")
            except (BenchError, OSError) as error:
                progress(f"  failed: {error}")
                self.failures.append(f"{row.name}: {error}")
            else:
                self.keep(row)
        measured = [row for row in self.rows if row.section == section.name]
        if section.summarize and len(measured) == len(section.rows):
            summary = Row(f"{section.name}/mean", self.setting)
            section.summarize(measured, summary)
            self.keep(summary)

    def print_report(self) -> None:
        progress(f"[{time.monotonic() - self.started:4.0f} s] done; see also {self.results}\n")
        if self.rows:
            print(report.render(self.rows))
        for title, lines in (("Left out", self.left_out), ("Failed", self.failures)):
            if lines:
                print(f"\n### {title}\n", *(f"- {line}" for line in dict.fromkeys(lines)), sep="\n")


def prepare_process() -> None:
    """Children inherit the core and the limit on files. SIGTERM must stop the servers too."""
    if len(CORES) < 2:
        raise BenchError("the benchmark needs two cores: one for the server, one for the load")
    os.sched_setaffinity(0, {LOAD_CORE})
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def main() -> int:
    arguments = parse_arguments()
    results = arguments.build / "bench/results.json"
    if arguments.report:
        order = [section.name for section in SECTIONS]
        print(report.render(sorted(read_rows(results), key=lambda row: order.index(row.section))))
        return 0
    check_choice(arguments.only)
    prepare_process()
    run = Run(arguments, results)
    progress(run.setting)
    for section in SECTIONS:
        run.measure(section, choose_rows(section, arguments.only))
        if not arguments.only and not section.by_default:
            run.left_out.append(f"{section.name}: it runs only when named (ONLY={section.name})")
    run.print_report()
    return 1 if run.failures else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except BenchError as failure:
        sys.exit(f"bench: {failure}")
    except KeyboardInterrupt:
        sys.exit("bench: interrupted; the rows that were finished are saved")
