/* The command line. getopt_long is not used, since it keeps global state and reorders argv, and the
 * same words are read again on every reload. */
#include "config/flags.h"

#include "config/reading.h"

#define NO_EFFECT "Tunes memcached's slabs; accepted, and has no effect."

const struct flag flag_table[] = {
    {0, "config", "FILE", FLAG_CONFIG, CONFIG_RUN,
     "Read settings from this file, which may also be Debian's memcached.conf."},
    {0, "check-config", NULL, FLAG_ACTION, CONFIG_CHECK, "Check the settings, and exit."},
    {0, "reload", "SOCKET", FLAG_RELOAD, CONFIG_RELOAD,
     "Reload the larder whose reload_socket this is, and report the outcome."},
    {'h', "help", NULL, FLAG_ACTION, CONFIG_HELP, "Print this summary, and exit."},
    {'V', "version", NULL, FLAG_ACTION, CONFIG_VERSION, "Print the version, and exit."},
    {'i', "license", NULL, FLAG_ACTION, CONFIG_LICENSE, "Print licence information, and exit."},
    {'o', "extended", "LIST", FLAG_EXTENDED, CONFIG_RUN,
     "memcached's extended options, separated by commas. Those that tune its internals are "
     "accepted, and have no effect."},
    {'U', "udp-port", "0", FLAG_UDP, CONFIG_RUN, "Only 0 is accepted: larder has no UDP."},
    {'f', "slab-growth-factor", "NUMBER", FLAG_TUNING, CONFIG_RUN, NO_EFFECT},
    {'n', "slab-min-size", "NUMBER", FLAG_TUNING, CONFIG_RUN, NO_EFFECT},
    {'N', "napi-ids", "NUMBER", FLAG_REFUSED, CONFIG_RUN,
     "Refused: larder does not choose workers by NAPI id."},
    {0},
};

static const char *const tuning_names[] = {"modern",
                                           "no_modern",
                                           "hashpower",
                                           "no_hashexpand",
                                           "hash_algorithm",
                                           "tail_repair_time",
                                           "slab_reassign",
                                           "no_slab_reassign",
                                           "slab_automove",
                                           "no_slab_automove",
                                           "slab_automove_ratio",
                                           "slab_automove_window",
                                           "slab_automove_freeratio",
                                           "slab_sizes",
                                           "slab_chunk_max",
                                           "no_chunked_items",
                                           "lru_crawler",
                                           "no_lru_crawler",
                                           "lru_crawler_sleep",
                                           "lru_crawler_tocrawl",
                                           "lru_maintainer",
                                           "no_lru_maintainer",
                                           "hot_lru_pct",
                                           "warm_lru_pct",
                                           "hot_max_factor",
                                           "warm_max_factor",
                                           "temporary_ttl",
                                           "watcher_logbuf_size",
                                           "worker_logbuf_size",
                                           "inline_ascii_resp",
                                           "no_inline_ascii_resp",
                                           "resp_obj_mem_limit",
                                           "read_buf_mem_limit",
                                           "no_drop_privileges",
                                           "relaxed_privileges",
                                           "sock_cookie_id",
                                           "ext_page_size",
                                           "ext_page_count",
                                           "ext_wbuf_size",
                                           "ext_threads",
                                           "ext_io_depth",
                                           "ext_low_ttl",
                                           "ext_recache_rate",
                                           "ext_compact_under",
                                           "ext_drop_under",
                                           "ext_max_frag",
                                           "ext_drop_unread",
                                           "ext_max_sleep"};

static const struct {
    const char *start, *lacking;
} refused_names[] = {
    {"proxy_", "proxy mode"},
    {"drop_privileges", "system call filter of its own"},
};

struct words {
    char *const *next, *const *end;
};

/* A flag as it was found: either a setting or another flag. */
struct match {
    const struct option_spec *option;
    const struct flag *flag;
    const char *implied; /* the value, if the flag stands for one */
    bool counts;
};

bool flags_note_tuning(struct reading *reading, const char *name) {
    for (size_t i = 0; i < reading->tuning.count; i++)
        if (strcmp(reading->tuning.items[i], name) == 0)
            return true;
    return string_list_append(&reading->tuning, text_of(name)) || reading_out_of_memory(reading);
}

/* ---- -o ---- */

static bool read_foreign_extended(struct reading *reading, struct text name) {
    struct suggestion suggestion = {.wrong = name};
    for (size_t i = 0; i < COUNT_OF(tuning_names); i++) {
        if (option_names_equal(name, tuning_names[i]))
            return flags_note_tuning(reading, tuning_names[i]);
        suggestion_consider(&suggestion, tuning_names[i]);
    }
    for (size_t i = 0; i < COUNT_OF(refused_names); i++)
        if (text_starts_with(name, text_of(refused_names[i].start)) &&
            scan_is_word(name, false, "_"))
            return reading_fail(reading, NULL, "-o %.*s is not supported: larder has no %s",
                                TEXT_FORMAT(name), refused_names[i].lacking);
    OPTION_EACH(option) {
        if (option->traits & TRAIT_EXTENDED)
            suggestion_consider(&suggestion, option->name);
    }
    return reading_fail_unknown(reading, "-o option", &suggestion, SPELLING_FILE);
}

/* The switch that "no-NAME" turns off. */
static const struct option_spec *find_negated(struct text name) {
    if (!scan_accept(&name, "no-") && !scan_accept(&name, "no_"))
        return NULL;
    const struct option_spec *option = option_find_flag(name);
    return option && option->type == TYPE_SWITCH ? option : NULL;
}

static bool read_extended(struct reading *reading, struct text item) {
    struct text name = scan_trim(scan_until(&item, "="));
    bool has_value = scan_accept(&item, "=");
    if (flash_files_is_extstore_option(name))
        return flash_files_read_extstore_option(reading, name, scan_trim(item));
    const struct option_spec *option = find_negated(name);
    if (option && (option->traits & TRAIT_EXTENDED) && !has_value)
        return reading_assign(reading, option, text_of("no"));
    option = option_find_flag(name);
    if (!option || !(option->traits & TRAIT_EXTENDED))
        return read_foreign_extended(reading, name);
    bool bare_switch = option->type == TYPE_SWITCH && !has_value;
    return reading_assign(reading, option, bare_switch ? text_of("yes") : scan_trim(item));
}

static bool read_extended_list(struct reading *reading, struct text rest) {
    while (rest.length > 0) {
        struct text item = scan_trim(scan_field(&rest, ","));
        if (item.length > 0 && !read_extended(reading, item))
            return false;
    }
    return true;
}

/* ---- Carrying out a flag ---- */

static bool apply_flag(struct reading *reading, const struct flag *flag, struct text value) {
    if (reading->at.source == SOURCE_FILE &&
        (flag->kind == FLAG_ACTION || flag->kind == FLAG_CONFIG || flag->kind == FLAG_RELOAD))
        return reading_fail(reading, NULL, "--%s belongs on the command line", flag->name);
    if (value.length == 0 && flag->value && flag->kind != FLAG_EXTENDED)
        return reading_fail(reading, NULL, "--%s has no value", flag->name);
    switch (flag->kind) {
    case FLAG_ACTION:
        reading->action = flag->action;
        return true;
    case FLAG_CONFIG:
        return reading_set_path(reading, &reading->config->file, value);
    case FLAG_RELOAD:
        reading->action = flag->action;
        return reading_set_path(reading, &reading->config->reload_socket, value);
    case FLAG_EXTENDED:
        return read_extended_list(reading, value);
    case FLAG_TUNING:
        return flags_note_tuning(reading, flag->name);
    case FLAG_UDP:
        return text_is(value, "0") ||
               reading_fail(reading, NULL, "--udp-port (-U) must be 0: larder has no UDP");
    case FLAG_REFUSED:
        break;
    }
    return reading_fail(reading, NULL, "--%s (-%c) is not supported", flag->name, flag->letter);
}

static bool count_one_more(struct reading *reading, const struct option_spec *option) {
    bool counting = reading_origin(reading, option)->source == reading->at.source;
    int64_t count = counting ? value_get(option, reading->config) : 0;
    struct spelled next = value_spell(option, min_i64(count + 1, option->max));
    return reading_assign(reading, option, text_of(next.text));
}

static bool takes_value(struct match match) {
    return match.flag ? match.flag->value != NULL : !match.implied && !match.counts;
}

static bool apply(struct reading *reading, struct match match, struct text value) {
    value = scan_trim(value);
    if (match.flag)
        return apply_flag(reading, match.flag, value);
    if (match.counts && value.length == 0)
        return count_one_more(reading, match.option);
    return reading_assign(reading, match.option, match.implied ? text_of(match.implied) : value);
}

static bool apply_with_next_word(struct reading *reading, struct match match, struct words *words) {
    if (words->next < words->end)
        return apply(reading, match, text_of(*words->next++));
    if (match.flag)
        return reading_fail(reading, NULL, "--%s has no value", match.flag->name);
    return reading_fail(reading, match.option, "has no value");
}

/* ---- Finding flags ---- */

static struct match match_memcached(const struct option_spec *option) {
    return (struct match){option, NULL, option->implies, option->traits & TRAIT_COUNTS};
}

static struct match match_letter(char letter) {
    OPTION_EACH(option) {
        if (option->letter == letter)
            return match_memcached(option);
    }
    for (const struct flag *flag = flag_table; flag->name; flag++)
        if (flag->letter == letter)
            return (struct match){.flag = flag};
    return (struct match){0};
}

static struct match match_name(struct text name, struct suggestion *suggestion) {
    OPTION_EACH(option) {
        if (!option_has_flag(option))
            continue;
        if (option_names_equal(name, option->name))
            return (struct match){.option = option};
        suggestion_consider(suggestion, option->name);
        if (option->long_flag && option_names_equal(name, option->long_flag))
            return match_memcached(option);
        if (option->long_flag)
            suggestion_consider(suggestion, option->long_flag);
    }
    for (const struct flag *flag = flag_table; flag->name; flag++) {
        if (option_names_equal(name, flag->name))
            return (struct match){.flag = flag};
        suggestion_consider(suggestion, flag->name);
    }
    return (struct match){.option = find_negated(name), .implied = "no"};
}

static bool read_long(struct reading *reading, struct text rest, struct words *words) {
    struct text name = scan_until(&rest, "= \t");
    struct suggestion suggestion = {.wrong = name};
    struct match match = match_name(name, &suggestion);
    if (!match.option && !match.flag) {
        const struct option_spec *misplaced = option_find(SCOPE_CACHE, name);
        if (misplaced)
            return reading_fail(reading, NULL,
                                "%s has no flag: set it in a [cache] section of the "
                                "--config file",
                                misplaced->name);
        return reading_fail_unknown(reading, "flag", &suggestion, SPELLING_FLAG);
    }
    rest = scan_trim(rest);
    bool has_value = scan_accept(&rest, "=") || rest.length > 0;
    if (has_value && !takes_value(match) && !match.counts)
        return reading_fail(reading, NULL, "--%.*s takes no value", TEXT_FORMAT(name));
    if (has_value || !takes_value(match))
        return apply(reading, match, rest);
    bool word_follows =
        words->next < words->end && !scan_is_one_of(**words->next, "-") && **words->next;
    if (match.option && match.option->type == TYPE_SWITCH && !word_follows)
        return apply(reading, match, text_of("yes"));
    return apply_with_next_word(reading, match, words);
}

static bool read_letters(struct reading *reading, struct text rest, struct words *words) {
    while (rest.length > 0) {
        struct text letter = scan_first(rest, 1);
        struct match match = match_letter(letter.data[0]);
        rest = scan_skip(rest, 1);
        if (!match.option && !match.flag && scan_is_word(letter, true, "?"))
            return reading_fail(reading, NULL, "unknown flag \"-%c\"", letter.data[0]);
        if (!match.option && !match.flag)
            return reading_fail(reading, NULL, "a flag that takes no value is followed by text");
        if (takes_value(match))
            return rest.length > 0 ? apply(reading, match, rest)
                                   : apply_with_next_word(reading, match, words);
        if (!apply(reading, match, text_of("")))
            return false;
    }
    return true;
}

static bool read_word(struct reading *reading, struct words *words, size_t position) {
    struct text word = scan_trim(text_of(*words->next++));
    if (word.length == 0 || text_is(word, "--"))
        return true;
    if (scan_accept(&word, "--"))
        return read_long(reading, word, words);
    if (scan_accept(&word, "-") && word.length > 0)
        return read_letters(reading, word, words);
    return reading_fail(reading, NULL, "argument %zu is neither a flag nor a flag's value",
                        position);
}

bool flags_read(struct reading *reading, char *const *words, size_t count) {
    struct words rest = {words, words + count};
    bool valid = true;
    reading->in_flag = true;
    while (valid && rest.next < rest.end && reading->action <= CONFIG_CHECK)
        valid = read_word(reading, &rest, (size_t)(rest.next - words) + 1);
    reading->in_flag = false;
    return valid;
}
