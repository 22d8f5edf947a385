#include <stdio.h>
#include <stdlib.h>
#include <sysexits.h>
#include <unistd.h>

#include "admin/admin.h"
#include "base/log.h"
#include "server/process.h"
#include "server/server.h"

static int fail(int status, const struct error *error) {
    log_line(LOG_ALWAYS, "%s", error->text);
    return status;
}

static bool serve(struct server *server, struct process *process, const struct config *config,
                  struct error *error) {
    struct admin *admin = NULL;
    bool started = server_open(server, error) &&
                   admin_open(&admin, server->engine, server->base, error) &&
                   process_drop_root(config, error) &&
                   process_write_pid_file(process, config, error) && server_start(server, error);
    if (started) {
        process_ready(process, config);
        server_run(server);
    }
    admin_close(admin);
    server_stop(server);
    server_close(server);
    return started;
}

static int run(struct config *config, int argc, char **argv) {
    struct error error;
    struct process process;
    if (!process_check_user(config, &error))
        return fail(EX_USAGE, &error);
    if (!process_begin(&process, config, &error))
        return fail(EX_OSERR, &error);
    server_log_notices(config);
    struct server server = {
        .engine = engine_create(config, &error), .argc = argc, .argv = argv, .host_root = ""};
    if (!server.engine)
        return fail(EX_USAGE, &error);
#ifdef LARDER_DEBUG
    server.engine->debug_commands = true;
    if (getenv("LARDER_TEST_HOST_ROOT"))
        server.host_root = getenv("LARDER_TEST_HOST_ROOT");
#endif
    int status = serve(&server, &process, config, &error) ? EX_OK : fail(EX_OSERR, &error);
    process_end(&process, config);
    engine_destroy(server.engine);
    return status;
}

static int check(const struct config *config) {
    struct error error;
    server_log_notices(config);
    if (!server_check(config, &error))
        return fail(EX_USAGE, &error);
    puts("The configuration is valid.");
    return EX_OK;
}

static int ask_for_reload(const struct config *config) {
    struct error error;
    if (!reload_socket_ask(config->reload_socket, environ, &error))
        return fail(EXIT_FAILURE, &error);
    return EX_OK;
}

int main(int argc, char **argv) {
    struct error error;
    enum config_action action = CONFIG_RUN;
    struct config *config = config_load(argc, argv, environ, &action, &error);
    if (!config)
        return fail(EX_USAGE, &error);
    int status = EX_OK;
    if (action == CONFIG_RUN)
        status = run(config, argc, argv);
    else if (action == CONFIG_CHECK)
        status = check(config);
    else if (action == CONFIG_RELOAD)
        status = ask_for_reload(config);
    else
        config_print(action);
    config_release(config);
    return status;
}
