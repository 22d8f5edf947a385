#include "memory/budget.h"

static _Atomic size_t limit = SIZE_MAX;
static _Atomic size_t used;
static _Atomic uint64_t refusals;

void budget_set_limit(size_t bytes) {
    STORE_RELAXED(&limit, bytes);
}

bool budget_reserve(size_t bytes) {
    if (atomic_fetch_add(&used, bytes) + bytes <= LOAD_RELAXED(&limit))
        return true;
    budget_release(bytes);
    atomic_fetch_add(&refusals, 1);
    return false;
}

void budget_charge(size_t bytes) {
    atomic_fetch_add(&used, bytes);
}

void budget_release(size_t bytes) {
    atomic_fetch_sub(&used, bytes);
}

size_t budget_used(void) {
    return LOAD_RELAXED(&used);
}

bool budget_exhausted(void) {
    return budget_used() > LOAD_RELAXED(&limit);
}

uint64_t budget_refusals(void) {
    return LOAD_RELAXED(&refusals);
}
