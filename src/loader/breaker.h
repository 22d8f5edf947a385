/* A circuit breaker: it stops requests to an upstream that is failing as a whole.
 *
 * It opens after `breaker_failures` failures in a row, and requests then fail at once. After
 * `breaker_cooldown` one request, the probe, is let through. Its outcome closes the breaker or
 * opens it again.
 *
 * A *suspect* is a key whose last request failed too. Its next failure says nothing new about the
 * upstream, so it is not counted, and its failed probe delays only the next probe by a suspect.
 * An upstream that has never answered gets no such benefit of the doubt: there a suspect's failures
 * count, but they open the breaker for suspects only.
 *
 * The caller provides the lock. */
#pragma once
#include "config/config.h"

enum breaker_state { BREAKER_CLOSED, BREAKER_OPEN, BREAKER_PROBING };

/* Starts zeroed. */
struct breaker {
    enum breaker_state state;
    bool has_answered;
    uint64_t failures_in_a_row;
    uint64_t new_failures; /* those among them that were not a suspect's */
    int64_t probe_at, suspect_probe_at;
};

enum breaker_verdict { BREAKER_PASS, BREAKER_PROBE, BREAKER_STOP };

/* What would become of a request now. Changes nothing. */
enum breaker_verdict breaker_judge(const struct breaker *breaker,
                                   const struct cache_config *settings, bool suspect);
void breaker_begin_probe(struct breaker *breaker);
/* For a probe whose outcome says nothing of the upstream. The next request probes instead. */
void breaker_cancel_probe(struct breaker *breaker);
/* Returns whether this closed the breaker. */
bool breaker_note_answer(struct breaker *breaker);
/* Returns whether this opened a breaker that was closed. */
bool breaker_note_failure(struct breaker *breaker, const struct cache_config *settings,
                          bool suspect, bool probed);
