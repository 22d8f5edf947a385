"""Plays an application's requests against a server, many to a round trip, and counts the hits."""
import enum
import itertools
from collections.abc import Iterable
from typing import NamedTuple

from .servers import Server
from .settings import BenchError

BATCH = 100


class Action(enum.Enum):
    """Each has a meta command, in which a read asks for no value to keep the run short."""
    FETCH = enum.auto()  # a read, and after a miss a write
    READ = enum.auto()  # a read of what the application cannot make again
    COUNT = enum.auto()  # an increment, and after a miss a new counter
    WRITE = enum.auto()
    ADD = enum.auto()
    DELETE = enum.auto()


class Request(NamedTuple):
    action: Action
    key: bytes
    size: int = 0  # of the value


LOOKUPS = (Action.FETCH, Action.READ, Action.COUNT)


def write_command(request: Request, flags: bytes = b"") -> bytes:
    value = b"0" * request.size
    return b"ms %s %d%s\r\n%s\r\n" % (request.key, request.size, flags, value)


def command_for(request: Request) -> bytes:
    match request.action:
        case Action.FETCH | Action.READ:
            return b"mg %s\r\n" % request.key
        case Action.COUNT:
            return b"ma %s\r\n" % request.key
        case Action.DELETE:
            return b"md %s\r\n" % request.key
        case Action.ADD:
            return write_command(request, b" ME")
    return write_command(request)


def hit_percent(server: Server, requests: Iterable[Request], warm_up: int = 0) -> float:
    """The first `warm_up` look-ups are not counted. A key that misses twice in one batch counts
    as a miss and a hit, as it would for a client that wrote it in between."""
    lookups = hits = 0
    refills: dict[bytes, Request] = {}
    remaining = iter(requests)
    with server.connect() as peer, peer.makefile("rb") as replies:
        while batch := list(itertools.islice(remaining, BATCH)):
            batch = [Request(Action.WRITE, key, missed.size)
                     for key, missed in refills.items()] + batch
            refills = {}
            peer.sendall(b"".join(map(command_for, batch)))
            for request in batch:
                reply = replies.readline()
                status = reply[:2]
                if status != b"HD" and (request.action is Action.WRITE
                                        or status not in (b"EN", b"NF", b"NS")):
                    raise BenchError(f"{server.name} answered {reply!r} to {request}")
                if request.action not in LOOKUPS:
                    continue
                hit = status == b"HD" or request.key in refills
                lookups += 1
                hits += hit and lookups > warm_up
                if not hit and request.action is not Action.READ:
                    refills[request.key] = request
    return 100 * hits / (lookups - warm_up)
