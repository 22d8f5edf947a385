/* The rules that involve several settings, and the defaults that depend on other settings. */
#include <stdlib.h>

#include "base/tags.h"
#include "config/host_memory.h"
#include "config/reading.h"
#include "config/template.h"

static const struct option_spec *named(enum option_scope scope, const char *name) {
    const struct option_spec *option = option_find(scope, text_of(name));
    INVARIANT(option);
    return option;
}

static bool given(struct reading *reading, const struct option_spec *option) {
    return reading_origin(reading, option)->source != SOURCE_NONE;
}

/* Points the next message at the place where the setting was given. */
static const struct option_spec *blame(struct reading *reading, enum option_scope scope,
                                       const char *name) {
    const struct option_spec *option = named(scope, name);
    reading->at = *reading_origin(reading, option);
    return option;
}

static struct spelled spell_size(uint64_t bytes) {
    return value_spell(named(SCOPE_SERVER, "memory"), (int64_t)(bytes / KIB * KIB));
}

/* `whole` is what a percentage is a share of. */
static bool settle_store(struct reading *reading, enum option_scope scope,
                         struct store_config *store, uint64_t whole) {
    const struct option_spec *memory = blame(reading, scope, "memory");
    if (reading->at.share) {
        store->memory = (uint64_t)((unsigned __int128)whole * reading->at.share / SHARE_WHOLE);
        if (store->memory < (uint64_t)memory->min)
            return reading_fail(reading, memory, "that share of %s is less than %s",
                                spell_size(whole).text, spell_size((uint64_t)memory->min).text);
    }
    if (store->segments & (store->segments - 1))
        return reading_fail(reading, blame(reading, scope, "segments"), "must be a power of two");
    return true;
}

/* ---- [server] ---- */

static bool settle_memory(struct reading *reading) {
    struct config *config = reading->config;
    struct host_memory host = {0};
    const struct option_spec *memory = blame(reading, SCOPE_SERVER, "memory");
    if (reading->at.share && !host_memory_read("", &host))
        return reading_fail(reading, memory, "cannot tell how much memory there is; give a size");
    if (!settle_store(reading, SCOPE_SERVER, &config->store, host.total))
        return false;
    const struct option_spec *item_size = blame(reading, SCOPE_SERVER, "max_item_size");
    if (given(reading, item_size) && config->max_item_size > config->store.memory / 2)
        return reading_fail(reading, item_size, "must be at most half of memory, which is %s",
                            spell_size(config->store.memory).text);
    config->max_item_size = min_u64(config->max_item_size, config->store.memory / 2);
    return true;
}

static bool settle_sasl_file(struct reading *reading) {
    struct config *config = reading->config;
    if (!config->sasl)
        return !config->sasl_file ||
               config_notice(config, reading->error, "sasl_file has no effect without sasl (-S)");
    if (config->sasl_file)
        return true;
    const char *path = reading_variable(reading, text_of("MEMCACHED_SASL_PWDB"));
    if (!path || !*path)
        return reading_fail(reading, blame(reading, SCOPE_SERVER, "sasl"),
                            "needs credentials: set sasl_file or MEMCACHED_SASL_PWDB");
    reading->at = (struct origin){.source = SOURCE_VARIABLE};
    return reading_assign(reading, named(SCOPE_SERVER, "sasl_file"), text_of(path));
}

static bool settle_protocol(struct reading *reading) {
    struct config *config = reading->config;
    if (config->sasl && config->auth_file)
        return reading_fail(reading, blame(reading, SCOPE_SERVER, "auth_file"),
                            "needs the ascii protocol, but sasl (-S) needs binary");
    if (!config->sasl && !config->auth_file)
        return true;
    enum binding needed = config->sasl ? BINDING_BINARY : BINDING_ASCII;
    const struct option_spec *protocol = blame(reading, SCOPE_SERVER, "protocol");
    if (given(reading, protocol) && config->protocol != needed)
        return reading_fail(reading, protocol, "must be %s",
                            config->sasl ? "binary with sasl (-S)" : "ascii with auth_file (-Y)");
    config->protocol = needed;
    return true;
}

static bool check_tls(struct reading *reading) {
    const struct tls_config *tls = &reading->config->tls;
    if (tls->enabled)
        return tls->chain_cert || reading_fail(reading, blame(reading, SCOPE_SERVER, "ssl_enabled"),
                                               "needs a certificate: set ssl_chain_cert");
    OPTION_EACH(option) {
        if ((option->traits & TRAIT_TLS) && given(reading, option))
            return config_notice(reading->config, reading->error,
                                 "TLS is off: %s has no effect without ssl_enabled (-Z)",
                                 option->name);
    }
    return true;
}

static bool note_tuning(struct reading *reading) {
    char names[1024];
    if (reading->tuning.count == 0)
        return true;
    string_list_join(&reading->tuning, ", ", names, sizeof names);
    return config_notice(reading->config, reading->error,
                         "memcached's tuning options have no effect here: %s", names);
}

/* ---- [cache] ---- */

static bool parse_keys(struct reading *reading, struct cache_config *cache,
                       const struct option_spec *option) {
    if (strpbrk(cache->pattern ?: cache->prefix, " \t"))
        return reading_fail(reading, option, "holds a blank, which no key does");
    if (!cache->pattern) {
        cache->keys = pattern_of_prefix(text_of(cache->prefix));
        return true;
    }
    struct error cause;
    return pattern_parse(&cache->keys, text_of(cache->pattern), &cause) ||
           reading_fail(reading, option, "%s", cause.text);
}

/* Settles which keys are the cache's, from its prefix or its pattern. */
static bool settle_keys(struct reading *reading, struct cache_config *cache) {
    const struct option_spec *option =
        blame(reading, SCOPE_CACHE, cache->pattern ? "pattern" : "prefix");
    bool chooses = cache->prefix || cache->pattern;
    if (reading->cache == 0 && chooses)
        return reading_fail(reading, option,
                            "the default cache takes every other key, and has none");
    if (reading->cache == 0) {
        cache->prefix = strdup("");
        return cache->prefix ? parse_keys(reading, cache, option) : reading_out_of_memory(reading);
    }
    if (!chooses) {
        reading->at = reading->caches[reading->cache].start;
        return reading_fail(reading, NULL, "[cache %s] needs a prefix or a pattern", cache->name);
    }
    if (cache->prefix && cache->pattern)
        return reading_fail(reading, option, "takes the place of prefix, and [cache %s] has both",
                            cache->name);
    if (!parse_keys(reading, cache, option))
        return false;
    for (const struct cache_config *other = reading->config->caches; other < cache; other++) {
        if (!pattern_same_keys(&other->keys, &cache->keys))
            continue;
        if (cache->prefix && other->prefix)
            return reading_fail(reading, option, "is the same as that of [cache %s]", other->name);
        return reading_fail(reading, option, "matches the same keys as [cache %s]", other->name);
    }
    return true;
}

static bool check_tags(struct reading *reading, const struct cache_config *cache) {
    const struct option_spec *option = blame(reading, SCOPE_CACHE, "tags");
    struct error cause;
    size_t count = 0;
    for (struct text rest = text_of(cache->tags ? cache->tags : ""); rest.length;) {
        struct text tag = tags_next(&rest, ',');
        if (!tag_is_valid(tag))
            return reading_fail(reading, option, "tag %zu is not valid: %s", count + 1, TAG_RULE);
        if (!template_check(tag, cache->pattern ? &cache->keys : NULL, &cause))
            return reading_fail(reading, option, "%s", cause.text);
        if (++count > TAGS_MAX)
            return reading_fail(reading, option, "has more than %d tags", TAGS_MAX);
    }
    return true;
}

static const struct option_spec *first_given(struct reading *reading, enum option_trait trait) {
    OPTION_EACH(option) {
        if ((option->traits & trait) && given(reading, option))
            return option;
    }
    return NULL;
}

static bool settle_cache_store(struct reading *reading, struct cache_config *cache) {
    const struct store_config *shared = &reading->config->store;
    cache->own_store = first_given(reading, TRAIT_STORE) || cache->retention == RETENTION_SOFT;
    if (!given(reading, named(SCOPE_CACHE, "policy")) && cache->own_store)
        cache->store.policy = shared->policy;
    if (!given(reading, named(SCOPE_CACHE, "max_items")) && cache->own_store)
        cache->store.max_items = shared->max_items;
    if (!given(reading, named(SCOPE_CACHE, "min_age")) && cache->own_store)
        cache->store.min_age = shared->min_age;
    if (cache->retention == RETENTION_SOFT && cache->store.policy == CONFIG_POLICY_NONE)
        return reading_fail(reading, blame(reading, SCOPE_CACHE, "retention"),
                            "soft gives entries up, which policy = none forbids");
    return settle_store(reading, SCOPE_CACHE, &cache->store, shared->memory);
}

static bool settle_compression(struct reading *reading, struct cache_config *cache) {
    bool inherited = !given(reading, named(SCOPE_CACHE, "compression"));
    if (inherited)
        cache->compression = reading->config->compression;
#ifndef HAVE_ZSTD
    if (cache->compression == COMPRESSION_ZSTD)
        return reading_fail(reading,
                            blame(reading, inherited ? SCOPE_SERVER : SCOPE_CACHE, "compression"),
                            "zstd needs libzstd, which this larder was built without");
#endif
    return true;
}

/* Leaves `follow` as a URL, or NULL. */
static bool settle_follow(struct reading *reading, struct cache_config *cache) {
    const struct option_spec *option = blame(reading, SCOPE_CACHE, "follow");
    if (!cache->follow_channel && !(cache->follow_channel = strdup("larder")))
        return reading_out_of_memory(reading);
    if (cache->follow && strstr(cache->follow, "://"))
        return true;
    struct quantity answer = {0};
    struct error cause;
    if (cache->follow && !value_parse(&(struct option_spec){.type = TYPE_SWITCH},
                                      text_of(cache->follow), false, &answer, &cause))
        return reading_fail(reading, option, "must be yes, no or a URL");
    bool wanted = answer.number != 0;
    if (wanted && !cache->upstream)
        return reading_fail(reading, option,
                            "yes stands for the upstream, and [cache %s] has none; give a URL",
                            cache->name);
    free(cache->follow);
    cache->follow = wanted ? strdup(cache->upstream) : NULL;
    if (wanted)
        return cache->follow || reading_out_of_memory(reading);
    if (!given(reading, named(SCOPE_CACHE, "follow_channel")) &&
        !given(reading, named(SCOPE_CACHE, "follow_timeout")))
        return true;
    return config_notice(reading->config, reading->error,
                         "[cache %s]: follow_channel and follow_timeout have no effect without "
                         "follow",
                         cache->name);
}

/* The first setting that needs an upstream which the cache lacks. ca_file serves `follow` too. */
static const struct option_spec *first_idle(struct reading *reading,
                                            const struct cache_config *cache) {
    const struct option_spec *spared = cache->follow ? named(SCOPE_CACHE, "ca_file") : NULL;
    OPTION_EACH(option) {
        if (!cache->upstream && (option->traits & TRAIT_LOADER) && option != spared &&
            given(reading, option))
            return option;
    }
    return NULL;
}

static bool settle_loader(struct reading *reading, struct cache_config *cache) {
    const struct option_spec *idle = first_idle(reading, cache);
    if (idle)
        return reading_fail(reading, blame(reading, SCOPE_CACHE, idle->name),
                            "needs an upstream, and [cache %s] has none", cache->name);
    const struct option_spec *wait = blame(reading, SCOPE_CACHE, "load_wait");
    if (cache->load_wait > cache->load_timeout)
        return reading_fail(reading, wait, "must be at most load_timeout, which is %s",
                            value_spell(wait, cache->load_timeout).text);
    if (!given(reading, wait))
        cache->load_wait = cache->load_timeout;
    if (!given(reading, named(SCOPE_CACHE, "max_load_size")))
        cache->max_load_size = max_u64(cache->max_load_size, reading->config->max_item_size);
    const struct store_config *store = cache->own_store ? &cache->store : &reading->config->store;
    if (cache->negative_ttl && store->policy == CONFIG_POLICY_NONE &&
        !config_notice(reading->config, reading->error,
                       "[cache %s]: negative_ttl has no effect with policy = none", cache->name))
        return false;
    if (cache->expire_after_write == 0 || cache->refresh_after_write < cache->expire_after_write)
        return true;
    return config_notice(reading->config, reading->error,
                         "[cache %s]: refresh_after_write has no effect, as entries expire first",
                         cache->name);
}

static bool check_shares(struct reading *reading) {
    const struct config *config = reading->config;
    uint64_t assigned = 0;
    uint64_t kept = 0;
    for (size_t i = 0; i < config->cache_count; i++)
        kept = config->caches[i].store.memory ? kept : MIB;
    for (reading->cache = 0; reading->cache < config->cache_count; reading->cache++) {
        assigned += config->caches[reading->cache].store.memory;
        if (assigned + kept > config->store.memory)
            return reading_fail(reading, blame(reading, SCOPE_CACHE, "memory"),
                                "the caches' shares come to %s of the server's %s%s",
                                spell_size(assigned).text, spell_size(config->store.memory).text,
                                kept ? ", and must leave 1m for the caches without one" : "");
        if ((int64_t)(config->store.memory - assigned) < config_room_for_values(config))
            return reading_fail(
                reading, blame(reading, SCOPE_CACHE, "memory"),
                "the caches' shares must leave %s for values of max_item_size in flight",
                spell_size((uint64_t)config_room_for_values(config)).text);
    }
    return true;
}

static bool check_tag_prefix(struct reading *reading) {
    const char *prefix = reading->config->tag_prefix;
    if (!prefix || !strpbrk(prefix, " \t"))
        return true;
    return reading_fail(reading, blame(reading, SCOPE_SERVER, "tag_prefix"),
                        "holds a blank, which no key does");
}

bool rules_apply(struct reading *reading) {
    struct config *config = reading->config;
    if (!settle_memory(reading) || !settle_protocol(reading) || !settle_sasl_file(reading) ||
        !check_tls(reading) || !check_tag_prefix(reading) || !flash_files_check(reading) ||
        !note_tuning(reading))
        return false;
    for (reading->cache = 0; reading->cache < config->cache_count; reading->cache++) {
        struct cache_config *cache = &config->caches[reading->cache];
        if (!settle_keys(reading, cache) || !check_tags(reading, cache) ||
            !settle_cache_store(reading, cache) || !settle_compression(reading, cache) ||
            !settle_follow(reading, cache) || !settle_loader(reading, cache))
            return false;
    }
    return check_shares(reading);
}
