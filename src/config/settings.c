/* `stats settings`, with the names and spellings that memcached's monitors expect. */
#include <inttypes.h>
#include <stdio.h>

#include "config/value.h"

static const char *show_string(const struct config *config, char *const *field) {
    if (*field)
        return *field;
    if (field == &config->stats_delimiter)
        return ":";
    return field == &config->auth_file ? "no" : "NULL";
}

static struct spelled show_number(const struct config *config, const struct option_spec *option) {
    int64_t number = value_get(option, config);
    if (value_field(option, config) == &config->protocol && number == BINDING_AUTO)
        return (struct spelled){"auto-negotiate"};
    if (option->type == TYPE_DURATION)
        number = (number + 999) / 1000;
    else if (option->type != TYPE_SIZE && !(option->traits & TRAIT_NUMBER_STAT))
        return value_spell(option, number);
    struct spelled digits;
    snprintf(digits.text, sizeof digits.text, "%" PRId64, number);
    return digits;
}

void config_each_setting(const struct config *config, config_visitor *visit, void *context) {
    OPTION_EACH(option) {
        if (option->scope != SCOPE_SERVER || (option->traits & TRAIT_LIVE))
            continue;
        const char *name = option->stat ?: option->name;
        if (option_is_numeric(option)) {
            visit(context, name, show_number(config, option).text);
        } else if (option_is_string(option)) {
            visit(context, name, show_string(config, value_field(option, config)));
        } else {
            char joined[1024];
            string_list_join(value_field(option, config), ",", joined, sizeof joined);
            visit(context, name, joined[0] ? joined : "NULL");
        }
    }
    visit(context, "evictions", config->store.policy == CONFIG_POLICY_NONE ? "off" : "on");
    visit(context, "udpport", "0");
    visit(context, "client_flags_size", "4");
}
