#include "command/help.h"

#include <stdio.h>
#include <stdlib.h>

enum { USAGE_WIDTH = 38 };

void help_add(struct help_list *list, struct command_help command) {
    INVARIANT(list->count < HELP_COMMANDS_MAX);
    list->commands[list->count++] = command;
}

static int compare_names(const void *left, const void *right) {
    const struct command_help *first = left, *second = right;
    return strcmp(first->name, second->name);
}

static void describe(const struct command_help *command, struct session *session,
                     const struct request *request) {
    char usage[80], line[160];
    snprintf(usage, sizeof usage, "%s %s", command->name, command->arguments);
    snprintf(line, sizeof line, "%-*s %s", USAGE_WIDTH, usage, command->summary);
    session_say(session, request, line);
}

void help_reply(struct help_list *list, struct session *session, const struct request *request) {
    struct text words = request->words;
    struct text wanted = text_next_word(&words);
    bool found = false;
    qsort(list->commands, list->count, sizeof *list->commands, compare_names);
    for (size_t i = 0; i < list->count; i++) {
        if (wanted.length && !text_is(wanted, list->commands[i].name))
            continue;
        describe(&list->commands[i], session, request);
        found = true;
    }
    session_say(session, request, found ? "END" : "CLIENT_ERROR no such command; help lists them");
}
