/* The flash_file setting, whose items are PATH or PATH:SIZE, and extstore's ways of saying things.
 */
#include "config/reading.h"

static const struct option_spec *server_option(const char *name) {
    return option_find(SCOPE_SERVER, text_of(name));
}

/* Takes what follows the last colon off `*text`, unless that is part of a folder's name. */
static struct text take_suffix(struct text *text) {
    const char *colon = memrchr(text->data, ':', text->length);
    struct text suffix = colon ? scan_skip(*text, (size_t)(colon + 1 - text->data)) : text_of("");
    if (!colon || memchr(suffix.data, '/', suffix.length))
        return (struct text){0};
    text->length = (size_t)(colon - text->data);
    return suffix;
}

static bool split(const struct config *config, size_t number, struct flash_file_setting *file,
                  struct error *cause) {
    *file =
        (struct flash_file_setting){text_of(config->flash.files.items[number]), config->flash.size};
    struct text size = take_suffix(&file->path);
    if (!size.data)
        return file->size || error_set(cause, "is missing: set flash_size, or give PATH:SIZE");
    struct quantity quantity;
    bool valid = value_parse(server_option("flash_size"), size, false, &quantity, cause);
    file->size = (uint64_t)quantity.number;
    return valid;
}

struct flash_file_setting config_flash_file(const struct config *config, size_t number) {
    struct flash_file_setting file;
    INVARIANT(split(config, number, &file, &(struct error){""}));
    return file;
}

bool flash_files_check(struct reading *reading) {
    struct config *config = reading->config;
    const struct option_spec *option = server_option("flash_file");
    reading->at = *reading_origin(reading, option);
    if (config->flash.files.count > CONFIG_FLASH_FILES_MOST)
        return reading_fail(reading, option, "is given more than %d times",
                            CONFIG_FLASH_FILES_MOST);
    for (size_t i = 0; i < config->flash.files.count; i++) {
        struct flash_file_setting file;
        struct error cause;
        if (!split(config, i, &file, &cause))
            return reading_fail(reading, option, "the size of file %zu %s", i + 1, cause.text);
        if (config->snapshot && text_is(file.path, config->snapshot))
            return reading_fail(reading, option, "must not be the snapshot");
    }
    if (config->flash.size && !config->flash.files.count)
        return config_notice(config, reading->error, "flash_size has no effect without flash_file");
    if (config->flash.files.count && config->store.policy == CONFIG_POLICY_NONE)
        return config_notice(config, reading->error,
                             "with policy = none values stay in memory, as flash may evict them");
    return true;
}

/* A bucket sets a file aside for one kind of value. Here every file takes all kinds. */
static bool read_ext_path(struct reading *reading, struct text value) {
    static const char *const buckets[] = {"default", "compact",     "chunked",
                                          "lowttl",  "coldcompact", "old"};
    struct text shorter = value;
    struct text suffix = take_suffix(&shorter);
    if (!suffix.data)
        return reading_fail(reading, NULL, "-o ext_path needs a size, as in ext_path=/f/e:64m");
    for (size_t i = 0; i < COUNT_OF(buckets); i++) {
        if (text_is(suffix, buckets[i]))
            return flags_note_tuning(reading, "ext_path's bucket") &&
                   reading_assign(reading, server_option("flash_file"), shorter);
    }
    return reading_assign(reading, server_option("flash_file"), value);
}

bool flash_files_is_extstore_option(struct text name) {
    return option_names_equal(name, "ext_path") || option_names_equal(name, "ext_item_size") ||
           option_names_equal(name, "ext_item_age");
}

bool flash_files_read_extstore_option(struct reading *reading, struct text name,
                                      struct text value) {
    if (option_names_equal(name, "ext_path"))
        return read_ext_path(reading, value);
    if (option_names_equal(name, "ext_item_size"))
        return reading_assign(reading, server_option("flash_min_size"), value);
    /* To extstore, an age of 0 means at once. */
    return reading_assign(reading, server_option("flash_after"),
                          text_is(value, "0") ? text_of("1ms") : value);
}
