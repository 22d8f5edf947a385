/* Any bytes as a configuration file: either settings that are usable, or a reason. */
#include "fuzz.h"

static void check_setting(UNUSED void *context, const char *name, const char *value) {
    INVARIANT(*name && *value && !strpbrk(value, "\r\n"));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static char variable[] = "SET=value";
    struct error error = {""};
    struct config *config = config_parse((struct text){(const char *)data, size},
                                         (char *const[]){variable, NULL}, &error);
    INVARIANT(config || error.text[0]);
    if (!config)
        return 0;
    INVARIANT(config->threads >= 1 && config->store.memory >= MIB && config->cache_count >= 1 &&
              !config->caches[0].prefix[0]);
    for (size_t i = 0; i < config->cache_count; i++) {
        const struct cache_config *cache = &config->caches[i];
        INVARIANT(cache->load_wait > 0 && cache->load_wait <= cache->load_timeout);
        INVARIANT(cache->expire_after_access <= UINT32_MAX && cache->stale_if_error <= UINT32_MAX);
    }
    config_each_setting(config, check_setting, NULL);
    config_release(config);
    return 0;
}
