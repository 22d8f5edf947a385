/* The reply to `help`, for someone who types commands into telnet. Its words come from the tables
 * that the commands themselves are looked up in. */
#pragma once
#include "command/session.h"

enum { HELP_COMMANDS_MAX = 64 };

/* Starts zeroed. */
struct help_list {
    struct command_help commands[HELP_COMMANDS_MAX];
    size_t count;
};

void help_add(struct help_list *list, struct command_help command);
/* Sorts the list, and replies with all of it, or with the one command that the request names. */
void help_reply(struct help_list *list, struct session *session, const struct request *request);
