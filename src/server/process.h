/* larder as a Unix process: its log, limits, user and pid file, and what it tells whoever started
 * it. Main thread only; call them in this order. */
#pragma once
#include "config/config.h"

struct process {
    int parent; /* a pipe to the process that waits for -d to succeed, or -1 */
    bool wrote_pid_file;
};

/* As memcached does, root must name a user, if only with `-u root`. */
bool process_check_user(const struct config *config, struct error *error);
/* Before any thread exists. With -d the caller goes on as the child, and the parent exits once
 * that is ready or has failed. */
bool process_begin(struct process *process, const struct config *config, struct error *error);
/* Also before any thread exists, as it sets HOME, USER and LOGNAME to the new user's. */
bool process_drop_root(const struct config *config, struct error *error);
bool process_write_pid_file(struct process *process, const struct config *config,
                            struct error *error);
void process_ready(struct process *process, const struct config *config);
void process_end(struct process *process, const struct config *config);

/* The environment that larder started with, so that a reload reads the same ${USER} and ${HOME}. */
char *const *process_environment(void);
/* Opens the log file again, for logrotate. */
bool process_open_log(const struct config *config, struct error *error);
/* Sends a state such as "READY=1" to systemd, if that is listening. */
void process_notify(const char *state);
