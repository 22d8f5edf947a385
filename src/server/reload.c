/* Takes up a changed configuration. All that can be wrong with it is found before anything running
 * is touched; then the workers pause while it is put in place. */
#include <stdio.h>
#include <unistd.h>

#include "base/log.h"
#include "server/address.h"
#include "server/process.h"
#include "server/server.h"

/* What a configuration refers to, read from its files. */
struct prepared {
    struct credentials *credentials;
    SSL_CTX *certificates;
};

static bool prepare(const struct config *config, struct prepared *prepared, struct error *error) {
    *prepared = (struct prepared){0};
    if (!loader_check(config, error) || !credentials_load(config, &prepared->credentials, error))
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
    SSL_CTX_free(prepared.certificates);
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
    workers_resume(&server->pause);
    if (!applied) {
        SSL_CTX_free(prepared.certificates);
        return false;
    }
    tls_install(&server->tls, prepared.certificates);
    engine->monitor.certificates_loaded_at = clock_now();
    if (verbosity_changes)
        log_set_verbosity((unsigned)config->verbosity);
    server_log_notices(config);
    return true;
}

void server_reload(struct server *server) {
    char state[64];
    snprintf(state, sizeof state, "RELOADING=1\nMONOTONIC_USEC=%lld",
             (long long)clock_microseconds());
    process_notify(state);
    struct error error;
    if (!process_open_log(engine_config(server->engine), &error))
        log_line(LOG_ALWAYS, "%s", error.text);
    struct config *config =
        config_reload(engine_config(server->engine), server->argc, server->argv, environ, &error);
    if (config && apply(server, config, &error))
        log_line(LOG_ALWAYS, "configuration reloaded");
    else
        log_line(LOG_ALWAYS, "reload failed, so the old settings stay: %s", error.text);
    config_release(config);
    process_notify("READY=1");
}
