/* LARDER_* environment variables. An empty one counts as unset. */
#include "config/reading.h"

/* Kubernetes gives each pod in the namespace of a service named larder a LARDER_PORT like this. */
static bool is_service_link(const struct option_spec *option, const char *value) {
    return option->type == TYPE_PORT && strstr(value, "://");
}

bool variables_read(struct reading *reading) {
    const char *file = reading_variable(reading, text_of("LARDER_CONFIG"));
    if (file && *file && !reading->config->file &&
        !reading_set_path(reading, &reading->config->file, text_of(file)))
        return false;
    OPTION_EACH(option) {
        struct spelled name = option_spell(option->name, SPELLING_VARIABLE);
        const char *value = reading_variable(reading, text_of(name.text));
        if (!option_has_flag(option) || !value || is_service_link(option, value))
            continue;
        struct text trimmed = scan_trim(text_of(value));
        if (trimmed.length > 0 && !reading_assign(reading, option, trimmed))
            return false;
    }
    return true;
}

static bool note_if_misspelt(struct reading *reading, struct text variable, struct text name) {
    struct suggestion suggestion = {.wrong = name};
    suggestion_consider(&suggestion, "config");
    OPTION_EACH(option) {
        if (option_has_flag(option))
            suggestion_consider(&suggestion, option->name);
    }
    struct spelled best = option_spell(suggestion.best ?: "", SPELLING_VARIABLE);
    if (text_is(variable, best.text))
        return true;
    if (!option_find_flag(name) && option_find(SCOPE_CACHE, name))
        return config_notice(reading->config, reading->error,
                             "%.*s has no effect: that setting belongs in a [cache] section",
                             TEXT_FORMAT(variable));
    return !suggestion.best || suggestion.distance > 2 ||
           config_notice(reading->config, reading->error, "%.*s has no effect; did you mean %s?",
                         TEXT_FORMAT(variable), best.text);
}

bool variables_note_unknown(struct reading *reading, struct text file) {
    for (char *const *entry = reading->environment; entry && *entry; entry++) {
        struct text rest = text_of(*entry);
        struct text variable = scan_until(&rest, "=");
        struct text name = variable;
        if (scan_accept(&name, "LARDER_") &&
            !memmem(file.data, file.length, variable.data, variable.length) &&
            !note_if_misspelt(reading, variable, name))
            return false;
    }
    return true;
}
