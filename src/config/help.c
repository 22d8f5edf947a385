/* --help, --version and --license. */
#include <stdio.h>

#include "config/flags.h"
#include "config/scan.h"
#include "config/value.h"

enum { HELP_INDENT = 8, HELP_WIDTH = 80 };

static void print_paragraph(const char *paragraph) {
    size_t column = 0;
    for (struct text rest = text_of(paragraph); rest.length > 0;) {
        struct text word = text_next_word(&rest);
        if (column > 0 && column + 1 + word.length > HELP_WIDTH) {
            putchar('\n');
            column = 0;
        }
        int gap = column == 0 ? HELP_INDENT : 1;
        printf("%*s%.*s", gap, "", TEXT_FORMAT(word));
        column += (size_t)gap + word.length;
    }
    putchar('\n');
}

static void print_placeholder(const struct option_spec *option) {
    static const char *const placeholders[] = {
        [TYPE_SWITCH] = "yes|no",       [TYPE_NUMBER] = "NUMBER", [TYPE_PORT] = "PORT",
        [TYPE_OCTAL] = "MODE",          [TYPE_SIZE] = "SIZE",     [TYPE_MEMORY] = "SIZE",
        [TYPE_DURATION] = "DURATION",   [TYPE_TEXT] = "TEXT",     [TYPE_PATH] = "FILE",
        [TYPE_ADDRESSES] = "ADDRESSES", [TYPE_SQL] = "SQL",       [TYPE_HEADERS] = "TEXT",
        [TYPE_PATHS] = "PATH"};
    for (const char *at = option->choices ?: placeholders[option->type]; *at; at++)
        putchar(*at == ' ' ? '|' : *at);
}

static void print_flag_forms(const struct option_spec *option) {
    printf("  %s=", option_spell(option->name, SPELLING_FLAG).text);
    print_placeholder(option);
    if (option->letter)
        printf(", -%c", option->letter);
    if (option->long_flag)
        printf(", --%s", option->long_flag);
    if (option->implies)
        printf(" (%s)", option->implies);
    if (option->traits & TRAIT_COUNTS)
        printf(" (one more)");
    if (option->traits & TRAIT_EXTENDED)
        printf(", -o %s", option->name);
}

static void print_option(const struct option_spec *option, bool as_flag) {
    if (as_flag) {
        print_flag_forms(option);
    } else {
        printf("  %s = ", option->name);
        print_placeholder(option);
    }
    if (option->initial)
        printf("  [default %s]", option->initial);
    if (as_flag && (option->scope == SCOPE_CACHE || (option->traits & TRAIT_RELOADS)))
        printf("  [reloads]");
    putchar('\n');
    print_paragraph(option->description);
}

static void print_help(void) {
    puts("Usage: larder [FLAG]...\n"
         "A loading cache that speaks memcached's protocols.\n\nFlags:");
    for (const struct flag *flag = flag_table; flag->name; flag++) {
        printf("  --%s%s%s", flag->name, flag->value ? "=" : "", flag->value ?: "");
        if (flag->letter)
            printf(", -%c", flag->letter);
        putchar('\n');
        print_paragraph(flag->description);
    }
    puts("\nServer settings:");
    OPTION_EACH(option) {
        if (option_has_flag(option))
            print_option(option, true);
    }
    puts("\nCache settings, for the [cache NAME] sections of the file:");
    OPTION_EACH(option) {
        if (option->scope == SCOPE_CACHE)
            print_option(option, false);
    }
    puts("\nA server setting such as --max-items is also the variable LARDER_MAX_ITEMS, and\n"
         "max_items under [server] in the file. Flags beat variables, which beat the file.\n"
         "--upstream belongs to [cache default]. Sizes take k, m or g, and durations ms, s,\n"
         "m, h or d; -m 64 means 64m. SIGHUP reloads the caches and what is marked\n"
         "[reloads]. See larder(1) and larder.conf(5).");
}

void config_print(enum config_action action) {
    if (action == CONFIG_HELP) {
        print_help();
        return;
    }
    puts("larder " LARDER_VERSION " (memcached " MEMCACHED_VERSION " protocol)");
    if (action == CONFIG_LICENSE)
        puts("No licence has been declared for larder. The libraries that it links to have their\n"
             "own; see their packages.");
}
