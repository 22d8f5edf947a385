/* Any bytes as a configuration file: either settings that are usable, or a reason. */
#include "config/scan.h"
#include "config/template.h"
#include "fuzz.h"

static void check_setting(UNUSED void *context, const char *name, const char *value) {
    INVARIANT(*name && *value && !strpbrk(value, "\r\n"));
}

/* A pattern is also a template, and filled with a key's parts it gives the key back. */
static void check_key(const struct cache_config *cache, struct text key) {
    if (key.length > KEY_MAX || !pattern_matches(&cache->keys, key))
        return;
    struct key_parts parts = pattern_take_apart(&cache->keys, key);
    char out[KEY_MAX + 1];
    struct text again =
        template_fill(out, sizeof out, text_of(cache->pattern), &parts, TEMPLATE_PLAIN);
    INVARIANT(text_equal(again, key));

    struct error error;
    struct text url = text_of(cache->upstream ?: "");
    INVARIANT(template_check(url, &cache->keys, &error) || error.text[0]);
    template_fill(out, sizeof out, url, &parts, TEMPLATE_ENCODE_VALUES);
    template_fill(out, sizeof out, url, &parts, TEMPLATE_DECODE_TEXT);
}

/* The file's words serve as keys. The pattern's own text is among them, and matches it. */
static void check_pattern(const struct cache_config *cache, struct text file) {
    INVARIANT(!cache->prefix && cache->keys.literal_length > 0);
    INVARIANT(pattern_matches(&cache->keys, text_of(cache->pattern)));
    while (file.length > 0)
        check_key(cache, scan_field(&file, " \n"));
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
        if (cache->pattern)
            check_pattern(cache, (struct text){(const char *)data, size});
    }
    config_each_setting(config, check_setting, NULL);
    config_release(config);
    return 0;
}
