"""Decides whether one key's history could have happened one operation at a time.

A state is None (absent) or (number, appends). Every write uses a number never used before, so a
value names the write that made it.
"""
import collections

# `result` is the state that a get saw, the number that an incr gave, or whether it succeeded.
Call = collections.namedtuple("Call", "start end name argument result")
IMPOSSIBLE = object()


def after(state, call):
    """The state that the call leaves, or IMPOSSIBLE if it could not have had its result."""
    name, argument, result = call[2:]
    present = state is not None
    if name == "get":
        return state if result == state else IMPOSSIBLE
    if name in ("set", "clear"):
        return argument
    if name == "incr":
        changed = (state[0] + 1, 0) if present else None
        return changed if result == (changed and changed[0]) else IMPOSSIBLE
    if name == "cas":
        succeeds, changed = state == argument[0], argument[1]
    else:
        succeeds = present != (name == "add")
        changed = {"add": argument, "replace": argument, "delete": None, "touch": state,
                   "append": present and (state[0], state[1] + 1)}[name]
    if result != succeeds:
        return IMPOSSIBLE
    return changed if succeeds else state


def overtaken_by_purges(calls):
    """The numbers of the calls that overlap a purge, which is a `clear` that succeeded.
    By promise 11 such a write may take effect after the purge, and still be purged."""
    purges = [call for call in calls if call.name == "clear" and call.result]
    return {number for number, call in enumerate(calls)
            if any(purge.start <= call.end and call.start <= purge.end for purge in purges)}


def first_violation(calls, may_vanish):
    """None if there is an order, and otherwise the call at which every order has failed.

    It sweeps through time, keeping each possibility as a state and the set of unfinished calls
    that have already taken effect. With `may_vanish` the key can be evicted at any moment.
    """
    events = sorted([(call.start, 0, number) for number, call in enumerate(calls)]
                    + [(call.end, 1, number) for number, call in enumerate(calls)])
    overtaken = overtaken_by_purges(calls)
    running = set()
    possible = {(None, frozenset())}
    for _, ends, number in events:
        if not ends:
            running.add(number)
            continue
        seen, frontier, possible = set(possible), list(possible), set()
        while frontier:
            state, applied = frontier.pop()
            if number in applied:
                possible.add((state, applied - {number}))
                continue
            following = [(None, applied)] * may_vanish
            for other in running - applied:
                left = after(state, calls[other])
                following.append((left, applied | {other}))
                if other in overtaken and left not in (state, IMPOSSIBLE):
                    following.append((None, applied | {other}))
            for step in following:
                if step[0] is not IMPOSSIBLE and step not in seen:
                    seen.add(step)
                    frontier.append(step)
        running.remove(number)
        if not possible:
            return calls[number]
    return None


def first_outdated_read(calls):
    """For a key with an upstream, where the promise is less: a read gives the value of a write
    that had begun, and that no later write had replaced, with acknowledgement, when it was sent.
    Reads in one lull between writes agree, which shows that cache and upstream kept the same one.

    One order is not promised there. A load can see a write that is still on its way to being
    acknowledged, while the cache serves the value before it.
    """
    writes = [Call(-1, -1, "clear", None, None)] + [call for call in calls if call.name != "get"]
    lulls = {}
    for read in (call for call in calls if call.name == "get"):
        latest_start = max(write.start for write in writes if write.end < read.start)
        if not any(write.argument == read.result and write.start <= read.end
                   and write.end >= latest_start for write in writes):
            return read
        begun = [write for write in writes if write.start <= read.end]
        if (all(write.end < read.start for write in begun)
                and lulls.setdefault(len(begun), read.result) != read.result):
            return read
    return None


def first_early_eviction(histories, flushes, limit):
    """For promise 8, within `min_age`: the first read that missed a key although less than a fifth
    of the limit can have been written after it. `histories` has the calls on each key of one store,
    in order. A key is set once, and a set's argument is the most bytes that it can take.
    """
    writes = [calls[0] for calls in histories]
    for write, *reads in histories:
        for read in (read for read in reads if not read.result):
            between = [call for call in writes + flushes
                       if call is not write and call.end >= write.start and call.start <= read.end]
            if (all(call.name == "set" for call in between)
                    and sum(call.argument for call in between) < limit / 5):
                return read
    return None
