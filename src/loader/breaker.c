#include "loader/breaker.h"

#include "base/clock.h"

enum breaker_verdict breaker_judge(const struct breaker *breaker,
                                   const struct cache_config *settings, bool suspect) {
    if (breaker->state == BREAKER_CLOSED)
        return BREAKER_PASS;
    if (breaker->state == BREAKER_PROBING)
        return BREAKER_STOP;
    if (!suspect && breaker->new_failures < settings->breaker_failures)
        return BREAKER_PASS;
    int64_t probe_at = suspect ? breaker->suspect_probe_at : breaker->probe_at;
    return clock_now() < probe_at ? BREAKER_STOP : BREAKER_PROBE;
}

void breaker_begin_probe(struct breaker *breaker) {
    breaker->state = BREAKER_PROBING;
}

void breaker_cancel_probe(struct breaker *breaker) {
    if (breaker->state == BREAKER_PROBING)
        breaker->state = BREAKER_OPEN;
}

bool breaker_note_answer(struct breaker *breaker) {
    bool closes = breaker->state != BREAKER_CLOSED;
    *breaker = (struct breaker){.state = BREAKER_CLOSED, .has_answered = true};
    return closes;
}

bool breaker_note_failure(struct breaker *breaker, const struct cache_config *settings,
                          bool suspect, bool probed) {
    bool reaches_limit = false;
    if (!suspect || !breaker->has_answered)
        reaches_limit |= ++breaker->failures_in_a_row == settings->breaker_failures;
    if (!suspect)
        reaches_limit |= ++breaker->new_failures == settings->breaker_failures;
    bool ends_probe = probed && breaker->state == BREAKER_PROBING;
    if (!reaches_limit && !ends_probe)
        return false;

    bool opens = breaker->state == BREAKER_CLOSED;
    breaker->state = BREAKER_OPEN;
    breaker->suspect_probe_at = clock_after(clock_now(), settings->breaker_cooldown);
    if (!suspect)
        breaker->probe_at = breaker->suspect_probe_at;
    return opens;
}
