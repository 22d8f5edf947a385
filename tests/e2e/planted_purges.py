"""As planted.py, for faults that the histories of purge_workload.py must catch."""
import purge_workload
from planted import check_faults

FAULTS = {
    "a purge misses a write of the same millisecond": (
        "catalog/purges.c", "put(table, hash, tick);", "put(table, hash, tick >> 16 << 16);"),
    "a purge takes later writes too": (
        "catalog/purges.c", "find(table, hash, &slot) > stamp", "find(table, hash, &slot) > 0"),
    "a read does not look at the sealed records": (
        "catalog/purges.c", "has_later_record(LOAD_ACQUIRE(&purges->sealed), hash, stamp)", "0"),
    "a read that joins a purged load gets its value": (
        "loader/flight.c", "waiter->asked > flight->stamp", "false"),
    "an append drops the tags": (
        "command/key_operations.c", "plan->entry.tags = facts->old->tags;", ""),
}


if __name__ == "__main__":
    check_faults(FAULTS, purge_workload)
