/* Takes up a changed configuration. All that can be wrong with it is found before anything running
 * is touched; then the workers pause while it is put in place. */
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "config/scan.h"
#include "config/value.h"
#include "loader/follower.h"
#include "server/address.h"
#include "server/environment.h"
#include "server/process.h"
#include "server/server.h"

/* What a configuration refers to, read from its files. */
struct prepared {
    struct credentials *credentials;
    SSL_CTX *certificates;
};

static bool prepare(const struct config *config, struct prepared *prepared, struct error *error) {
    *prepared = (struct prepared){0};
    if (!loader_check(config, error) || !followers_check(config, error) ||
        !credentials_load(config, &prepared->credentials, error))
        return false;
    if (!config->tls.enabled || (prepared->certificates = tls_load(&config->tls, error)))
        return true;
    credentials_destroy(prepared->credentials);
    return false;
}

bool server_check(const struct config *config, struct error *error) {
    struct prepared prepared;
    if (!listeners_check(config, error) ||
        (config->admin && !address_check(config->admin, error)) ||
        !prepare(config, &prepared, error))
        return false;
    credentials_destroy(prepared.credentials);
    tls_discard(prepared.certificates);
    return true;
}

void server_log_notices(const struct config *config) {
    for (size_t i = 0; i < config->notices.count; i++)
        log_line(LOG_ALWAYS, "%s", config->notices.items[i]);
}

static bool apply(struct server *server, struct config *config, struct error *error) {
    struct engine *engine = server->engine;
    struct prepared prepared;
    if (!prepare(config, &prepared, error))
        return false;
    bool verbosity_changes = config->verbosity != engine_config(engine)->verbosity;
    workers_pause(server->workers, server->worker_count, &server->pause);
    bool applied = engine_configure(engine, config, prepared.credentials, error);
    /* Even after a failure, the caches may have been changed. */
    applied = followers_configure(engine->loader, server->base, error) && applied;
    workers_resume(&server->pause);
    if (!applied) {
        tls_discard(prepared.certificates);
        return false;
    }
    tls_install(&server->tls, prepared.certificates);
    engine->monitor.certificates_loaded_at = clock_now();
    if (verbosity_changes)
        log_set_verbosity((unsigned)config->verbosity);
    server_log_notices(config);
    return true;
}

/* The variables that the running settings were read with. */
static char *const *current_variables(const struct server *server) {
    return server->variables ? server->variables : process_environment();
}

/* Returns the config that has been put in place, for the caller to release, or NULL. */
static struct config *read_and_apply(struct server *server, char *const *variables,
                                     struct error *error) {
    struct config *config =
        config_reload(engine_config(server->engine), server->argc, server->argv, variables, error);
    if (config && apply(server, config, error))
        return config;
    config_release(config);
    return NULL;
}

/* The same, with new variables if any are offered. They are kept only if the reload works, so that
 * a later SIGHUP sees those that the running settings came from. */
static struct config *take_up(struct server *server, char *const *offered, struct error *error) {
    if (!offered)
        return read_and_apply(server, current_variables(server), error);
    char **variables = environment_for_reload(offered, environ);
    if (!variables) {
        error_set(error, "out of memory");
        return NULL;
    }
    struct config *config = read_and_apply(server, variables, error);
    if (!config) {
        free(variables);
        return NULL;
    }
    free(server->variables);
    server->variables = variables;
    return config;
}

static bool nothing_awaits_restart(const struct server *server, const struct config *config,
                                   struct error *error) {
    char settings[sizeof error->text];
    string_list_join(&config->awaiting_restart, ", ", settings, sizeof settings);
    struct text variable = environment_changed_for_libraries(current_variables(server), environ);
    if (!settings[0] && !variable.length)
        return true;
    return error_set(error, "a restart is needed to change %s%s%.*s; the other changes took effect",
                     settings, settings[0] && variable.length ? ", " : "", TEXT_FORMAT(variable));
}

static bool reload(struct server *server, char *const *variables, struct error *error) {
    struct error log_error;
    bool log_opened = process_open_log(engine_config(server->engine), &log_error);
    if (!log_opened)
        log_line(LOG_ALWAYS, "%s", log_error.text);

    struct error cause;
    struct config *config = take_up(server, variables, &cause);
    if (!config) {
        error_set(error, "reload failed, so the old settings stay: %s", cause.text);
        log_line(LOG_ALWAYS, "%s", error->text);
        return false;
    }
    log_line(LOG_ALWAYS, "configuration reloaded");
    bool complete = nothing_awaits_restart(server, config, error);
    config_release(config);
    if (complete && !log_opened)
        return error_set(error, "%s; the other changes took effect", log_error.text);
    return complete;
}

bool server_reload(struct server *server, char *const *variables, struct error *error) {
    char state[64];
    snprintf(state, sizeof state, "RELOADING=1\nMONOTONIC_USEC=%lld",
             (long long)clock_microseconds());
    process_notify(state);
    bool complete = reload(server, variables, error);
    process_notify("READY=1");
    return complete;
}
