#include "loader/follower.h"

#include <stdlib.h>

#include "base/log.h"
#include "catalog/validity.h"
#include "loader/flight_table.h"
#include "loader/invalidator.h"

/* Times are milliseconds. */
enum {
    BEATS_PER_TIMEOUT = 4,
    BEAT_INTERVAL_MAX = 1000,
    PATIENCE_MIN = 3000, /* for a subscription or a heartbeat, before the connection is given up */
    PATIENCE_MAX = 10000,
    RETRY_FIRST = 10,
    RETRY_MAX = 500,
    QUOTE_MAX = 200,
};

enum follower_state { WAITING, CONNECTING, SUBSCRIBED, BROKEN };

struct follower {
    struct feed_listener listener;
    struct cache *cache;
    struct config *config; /* which `settings` are part of; a reload may have replaced it */
    const struct cache_config *settings;
    struct config *routed_by; /* the latest config */
    struct feed *feed;
    struct invalidator invalidator;
    struct event *step_timer; /* for the connection */
    struct event *beat_timer; /* for heartbeats, and for noticing their absence */
    struct event *work_timer; /* for the invalidator's chores */

    _Atomic enum follower_state state;
    uint64_t source;  /* the id of the larder that was last followed, or 0 */
    int64_t asked_at; /* for the heartbeat that is awaited, or 0 */
    int64_t started_at;
    _Atomic int64_t warned_at; /* when this larder's followers were last told that it is cut off */
    int64_t retry_delay;
    bool has_complained; /* a failure has been logged, and no recovery since */
    struct log_limit log_limit;

    pthread_mutex_t lock; /* guards the cause against other threads' reading */
    struct error cause;
};

static const struct feed_driver *driver_of(const struct follower *follower) {
    return follower->invalidator.plan.driver;
}

static struct follower *follower_of(struct feed_listener *listener) {
    return CONTAINER_OF(listener, struct follower, listener);
}

static int64_t timeout_of(const struct follower *follower) {
    return follower->cache->config->follow_timeout;
}

static int64_t silence_of(const struct follower *follower, int64_t now) {
    int64_t heard = max_i64(follower->cache->heard_at, follower->started_at);
    return max_i64(now - heard, 0);
}

/* Without memory for a timer, it fires at once. */
static void set_timer(struct event *timer, int64_t milliseconds) {
    struct timeval delay = clock_timeval(milliseconds);
    if (evtimer_add(timer, &delay) != 0)
        event_active(timer, EV_TIMEOUT, 0);
}

/* Gives the connection up, unless the awaited answer arrives in time. */
static void await_answer(struct follower *follower) {
    set_timer(follower->step_timer,
              min_i64(max_i64(timeout_of(follower), PATIENCE_MIN), PATIENCE_MAX));
}

/* ---- What the feed says ---- */

static void apply(struct follower *follower, const struct notice *notice) {
    invalidator_apply(&follower->invalidator, notice);
    if (invalidator_has_chores(&follower->invalidator) &&
        !evtimer_pending(follower->work_timer, NULL))
        set_timer(follower->work_timer, 0);
}

static void apply_gap(struct follower *follower) {
    apply(follower, &(struct notice){.kind = NOTICE_GAP,
                                     .text = text_of(""),
                                     .path = {follower->source},
                                     .path_length = follower->source != 0});
}

static void on_subscribed(struct feed_listener *listener, bool resumed, uint64_t source) {
    struct follower *follower = follower_of(listener);
    follower->source = source;
    evtimer_del(follower->step_timer);
    if (!resumed) {
        int64_t now = clock_now();
        apply_gap(follower);
        invalidator_heard(&follower->invalidator, now);
    }
    follower->state = SUBSCRIBED;
    set_timer(follower->beat_timer, 0);
}

static void on_notice(struct feed_listener *listener, const struct notice *notice) {
    struct follower *follower = follower_of(listener);
    apply(follower, notice);
    cache_count(follower->cache, COUNT_FOLLOW_NOTICES);
}

static void on_bad_notice(struct feed_listener *listener, struct text quote) {
    struct follower *follower = follower_of(listener);
    log_limited(&follower->log_limit,
                "[cache %s] dropping every entry, as a notice is not `key KEY`, `tag TAG`, "
                "`prefix PREFIX` or `all`: \"%.*s\"",
                follower->cache->name, (int)min_u64(quote.length, QUOTE_MAX), quote.data);
    on_notice(listener, &(struct notice){.kind = NOTICE_PREFIX, .text = text_of("")});
    cache_count(follower->cache, COUNT_FOLLOW_BAD_NOTICES);
}

static void on_heartbeat(struct feed_listener *listener) {
    struct follower *follower = follower_of(listener);
    if (!follower->asked_at || follower->state != SUBSCRIBED)
        return;
    invalidator_heard(&follower->invalidator, follower->asked_at);
    follower->asked_at = 0;
    follower->retry_delay = RETRY_FIRST;
    evtimer_del(follower->step_timer);
    if (follower->has_complained)
        log_line(LOG_ALWAYS, "[cache %s] following its source again", follower->cache->name);
    follower->has_complained = false;
}

static void on_failure(struct feed_listener *listener, const char *cause) {
    struct follower *follower = follower_of(listener);
    if (follower->state == BROKEN)
        return;
    if (!follower->has_complained || strcmp(cause, follower->cause.text) != 0)
        log_line(LOG_ALWAYS, "[cache %s] cannot follow its source: %s", follower->cache->name,
                 cause);
    follower->has_complained = true;
    pthread_mutex_lock(&follower->lock);
    error_set(&follower->cause, "%s", cause);
    pthread_mutex_unlock(&follower->lock);
    follower->state = BROKEN;
    set_timer(follower->step_timer, 0);
}

/* ---- Timers ---- */

static void on_step(UNUSED evutil_socket_t socket, UNUSED short events, void *context) {
    struct follower *follower = context;
    if (follower->state == WAITING) {
        follower->state = CONNECTING;
        await_answer(follower);
        driver_of(follower)->connect(follower->feed);
        return;
    }
    on_failure(&follower->listener, "it does not answer");
    driver_of(follower)->disconnect(follower->feed);
    follower->state = WAITING;
    follower->asked_at = 0;
    set_timer(follower->step_timer, follower->retry_delay);
    follower->retry_delay = min_i64(2 * follower->retry_delay, RETRY_MAX);
}

static void on_beat(UNUSED evutil_socket_t socket, UNUSED short events, void *context) {
    struct follower *follower = context;
    int64_t interval = min_i64(timeout_of(follower) / BEATS_PER_TIMEOUT, BEAT_INTERVAL_MAX);
    int64_t now = clock_now();
    int64_t trust_left = timeout_of(follower) - silence_of(follower, now);
    if (trust_left <= 0) {
        invalidator_cut_off(&follower->invalidator, follower->source);
        follower->warned_at = now;
    }
    set_timer(follower->beat_timer, trust_left > 0 ? min_i64(interval, trust_left) : interval);
    if (follower->state != SUBSCRIBED || follower->asked_at)
        return;
    follower->asked_at = clock_now();
    await_answer(follower);
    driver_of(follower)->ask_for_heartbeat(follower->feed);
}

static void on_work(UNUSED evutil_socket_t socket, UNUSED short events, void *context) {
    struct follower *follower = context;
    bool progressing = invalidator_work(&follower->invalidator);
    if (invalidator_has_chores(&follower->invalidator))
        set_timer(follower->work_timer, progressing ? 0 : 1);
}

/* ---- Starting and stopping ---- */

static void destroy(struct follower *follower) {
    if (follower->feed)
        driver_of(follower)->close(follower->feed);
    struct event *timers[] = {follower->step_timer, follower->beat_timer, follower->work_timer};
    for (size_t i = 0; i < COUNT_OF(timers); i++)
        if (timers[i])
            event_free(timers[i]);
    invalidator_destroy(&follower->invalidator);
    config_release(follower->config);
    config_release(follower->routed_by);
    follower->cache->follower = NULL;
    follower->cache->writer = 0;
    free(follower);
}

static bool create(struct loader *loader, struct cache *cache, struct event_base *base,
                   struct error *error) {
    struct feed_plan plan;
    cache->heard_at = 0;
    if (!feed_prepare(cache->config, &plan, error))
        return false;
    struct follower *follower = malloc(sizeof *follower);
    if (!follower)
        return error_set(error, "out of memory");
    *follower = (struct follower){
        .listener = {on_subscribed, on_notice, on_bad_notice, on_heartbeat, on_failure},
        .cache = cache,
        .config = config_retain(loader->catalog->config),
        .settings = cache->config,
        .routed_by = config_retain(loader->catalog->config),
        .step_timer = evtimer_new(base, on_step, follower),
        .beat_timer = evtimer_new(base, on_beat, follower),
        .work_timer = evtimer_new(base, on_work, follower),
        .started_at = clock_now(),
        .retry_delay = RETRY_FIRST,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .cause = {"it has not answered yet"}};
    invalidator_init(&follower->invalidator, loader, cache, cache->config, plan);
    follower->feed = plan.driver->open(base, follower->settings, follower->invalidator.map.head,
                                       &follower->listener);
    if (!follower->feed || !follower->step_timer || !follower->beat_timer ||
        !follower->work_timer) {
        destroy(follower);
        return error_set(error, "out of memory");
    }
    cache->follower = follower;
    if (plan.shares_keys) {
        uint64_t unique = purges_tick(&loader->catalog->purges, clock_now());
        cache->writer = hash_remix(loader->catalog->changes.id ^ unique) | 1;
    }
    set_timer(follower->step_timer, 0);
    set_timer(follower->beat_timer, 0);
    return true;
}

static bool same_text(const char *a, const char *b) {
    return a && b ? strcmp(a, b) == 0 : a == b;
}

static bool follows_the_same(const struct cache_config *a, const struct cache_config *b) {
    return same_text(a->follow, b->follow) && same_text(a->follow_channel, b->follow_channel) &&
           same_text(a->ca_file, b->ca_file) && same_text(a->upstream, b->upstream) &&
           same_text(a->prefix, b->prefix) && same_text(a->pattern, b->pattern);
}

/* A follower ignores notices about other caches' keys. So if a reload may have given it some of
 * those keys, it has missed their notices. */
static void carry_on(struct follower *follower, struct config *config) {
    if (validity_keys_may_pass(follower->routed_by, config))
        apply(follower, &(struct notice){.kind = NOTICE_GAP, .text = text_of("")});
    config_release(follower->routed_by);
    follower->routed_by = config_retain(config);
    set_timer(follower->beat_timer, 0);
}

bool followers_check(const struct config *config, struct error *error) {
    for (size_t i = 0; i < config->cache_count; i++) {
        struct feed_plan plan;
        struct error cause;
        if (config->caches[i].follow && !feed_prepare(&config->caches[i], &plan, &cause))
            return error_set(error, "[cache %s] %s", config->caches[i].name, cause.text);
    }
    return true;
}

bool followers_configure(struct loader *loader, struct event_base *base, struct error *error) {
    struct catalog *catalog = loader->catalog;
    bool complete = true;
    for (size_t i = 0; i < catalog->cache_count; i++) {
        struct cache *cache = catalog->caches[i];
        struct follower *follower = cache->follower;
        if (follower && cache->config && follows_the_same(follower->settings, cache->config)) {
            carry_on(follower, catalog->config);
            continue;
        }
        if (follower)
            destroy(follower);
        if (cache->config && cache->config->follow)
            complete &= create(loader, cache, base, error);
    }
    return complete;
}

void followers_stop(struct loader *loader) {
    for (size_t i = 0; i < loader->catalog->cache_count; i++)
        if (loader->catalog->caches[i]->follower)
            destroy(loader->catalog->caches[i]->follower);
}

bool followers_have_reported(const struct catalog *catalog, int64_t now) {
    for (size_t i = 0; catalog->any_following && i < catalog->routes.count; i++) {
        const struct follower *follower = catalog->routes.caches[i]->follower;
        if (follower && silence_of(follower, now) >= timeout_of(follower) &&
            now - follower->warned_at >= timeout_of(follower) / 2)
            return false;
    }
    return true;
}

struct follower_status follower_status(struct follower *follower, int64_t now) {
    struct follower_status status = {.source = driver_of(follower)->name,
                                     .silence = silence_of(follower, now)};
    bool subscribed = follower->state == SUBSCRIBED;
    status.following = subscribed && status.silence < timeout_of(follower);
    if (!subscribed) {
        pthread_mutex_lock(&follower->lock);
        status.cause = follower->cause;
        pthread_mutex_unlock(&follower->lock);
    } else if (!status.following) {
        error_set(&status.cause, "its heartbeat is overdue");
    }
    return status;
}
