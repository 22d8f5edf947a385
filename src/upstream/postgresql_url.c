#include "upstream/drivers.h"

#ifdef HAVE_LIBPQ
#include <errno.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "upstream/postgresql_url.h"
#include "upstream/url.h"

static const PQconninfoOption *find_option(const struct postgresql_url *url, const char *name) {
    const PQconninfoOption *option = url->options;
    while (option->keyword && strcmp(option->keyword, name) != 0)
        option++;
    return option;
}

const char *postgresql_url_option(const struct postgresql_url *url, const char *name) {
    const PQconninfoOption *option = find_option(url, name);
    return option->val ? option->val : "";
}

/* Cuts an option's value at its commas, in place. Returns how many items it has, and stores the
 * first POSTGRESQL_HOSTS_MAX of them. Places that are left over hold empty strings. */
static size_t split_list(struct postgresql_url *url, const char *name, const char **items) {
    for (size_t i = 0; i < POSTGRESQL_HOSTS_MAX; i++)
        items[i] = "";
    char *rest = find_option(url, name)->val;
    if (!rest || !*rest)
        return 0;
    size_t count = 0;
    for (const char *item; (item = strsep(&rest, ",")); count++)
        if (count < POSTGRESQL_HOSTS_MAX)
            items[count] = item;
    return count;
}

/* A leading @ names a socket in Linux's abstract namespace. A second @ would be the end of a
 * password that was not encoded. */
static bool is_socket(const char *name) {
    return name[0] == '/' || (name[0] == '@' && !strchr(name + 1, '@'));
}

const char *postgresql_host_to_resolve(const struct postgresql_host *host) {
    if (*host->address)
        return host->address;
    return !*host->name || is_socket(host->name) ? NULL : host->name;
}

/* A password with a bare / or @ spills into the host or port, which later errors would quote. */
static bool check_host(const struct postgresql_host *host, bool alone, struct error *error) {
    const char *name = host->name;
    bool valid = is_socket(name) || (strlen(name) <= URL_HOST_MAX && url_valid_host(name));
    if (!*name)
        valid = alone || *host->address;
    if (!valid)
        return error_set(error, "upstream: one host of the URL is not a name in ASCII, an IP "
                                "address, or host=/folder for a socket");
    uint32_t port = 0;
    if (!text_to_u32(text_of(host->port), &port) || !port || port > UINT16_MAX)
        return error_set(error, "upstream: the port must be a number from 1 to 65535");
    return true;
}

/* `complete` says that the options hold libpq's defaults. Without those the lists of hosts and
 * ports need not match yet. */
static bool list_hosts(struct postgresql_url *url, bool complete, struct error *error) {
    const char *names[POSTGRESQL_HOSTS_MAX];
    const char *addresses[POSTGRESQL_HOSTS_MAX];
    const char *ports[POSTGRESQL_HOSTS_MAX];
    size_t name_count = split_list(url, "host", names);
    size_t address_count = split_list(url, "hostaddr", addresses);
    size_t port_count = split_list(url, "port", ports);
    size_t count = max_u64(max_u64(name_count, address_count), 1);
    if (count > POSTGRESQL_HOSTS_MAX)
        return error_set(error, "upstream: at most %d hosts may be listed", POSTGRESQL_HOSTS_MAX);
    if (name_count && address_count && name_count != address_count)
        return error_set(error, "upstream: host and hostaddr must list as many items");
    if ((complete || name_count) && port_count > 1 && port_count != count)
        return error_set(error, "upstream: give one port, or one for each host");
    for (size_t i = 0; i < count; i++) {
        const char *port = ports[port_count == 1 ? 0 : i];
        if (!*port)
            port = find_option(url, "port")->compiled;
        url->hosts[i] = (struct postgresql_host){names[i], addresses[i], port};
        if (!check_host(&url->hosts[i], count == 1, error))
            return false;
    }
    url->host_count = count;
    return true;
}

void postgresql_url_destroy(struct postgresql_url *url) {
    libpq.conninfoFree(url->options);
    url->options = NULL;
}

/* libpq's own message is not passed on, as it quotes the URL. */
bool postgresql_url_check(const char *text, struct error *error) {
    if (!libpq_load(error))
        return false;
    struct postgresql_url url = {.options = libpq.conninfoParse(text, NULL)};
    if (!url.options)
        return error_set(error, "upstream: libpq cannot read the URL; check its percent-encoding "
                                "and the names of its options");
    bool valid = list_hosts(&url, false, error);
    postgresql_url_destroy(&url);
    return valid;
}

/* libpq merges the sources of options only when it starts to connect. So this starts a connection
 * with one invalid option, which libpq refuses after merging and before it uses the network. */
bool postgresql_url_read(struct postgresql_url *url, const char *text, struct error *error) {
    const char *const names[] = {"dbname", "channel_binding", NULL};
    const char *const values[] = {text, "invalid on purpose", NULL};
    PGconn *refused = libpq.connectStartParams(names, values, 1);
    *url = (struct postgresql_url){.text = text, .options = libpq.conninfo(refused)};
    bool read = false;
    if (!url->options)
        error_set(error, CAUSE_NO_MEMORY);
    else if (strcmp(postgresql_url_option(url, names[1]), values[1]) != 0)
        libpq_last_error(refused, error);
    else
        read = list_hosts(url, true, error);
    libpq.finish(refused);
    if (!read)
        postgresql_url_destroy(url);
    return read;
}

/* libpq gives up on TLS if it may not look for a client certificate in HOME, and under its default
 * sslmode it then goes on in plain text. A path that cannot exist tells it that there is none. */
static const char *default_certificate(const struct postgresql_url *url) {
    const char *home = getenv("HOME");
    if (!home || *postgresql_url_option(url, "sslcert"))
        return NULL;
    char path[PATH_MAX];
    struct stat status;
    snprintf(path, sizeof path, "%s/.postgresql/postgresql.crt", home);
    return stat(path, &status) != 0 && errno == EACCES ? "/dev/null/none" : NULL;
}

PGconn *postgresql_url_start(const struct postgresql_url *url, const struct postgresql_host *host,
                             const char *address, const char *session_kind,
                             int64_t statement_timeout) {
    /* Options from PGOPTIONS or a service file come last, where they win. */
    char *options = NULL;
    if (asprintf(&options, "-c statement_timeout=%" PRId64 " %s",
                 min_i64(statement_timeout, INT32_MAX), postgresql_url_option(url, "options")) < 0)
        return NULL;
    /* Kerberos can block, so it is used only on demand. */
    bool needs_kerberos = strcmp(postgresql_url_option(url, "gssencmode"), "require") == 0;
    /* What stands before the URL is a default that the URL may override. */
    const char *const settings[][2] = {
        {"fallback_application_name", "larder"},
        {"client_encoding", "UTF8"},
        {"gssencmode", needs_kerberos ? NULL : "disable"},
        {"sslcert", default_certificate(url)},
        {"options", options},
        {"dbname", url->text},
        {"host", host->name},
        {"hostaddr", address},
        {"port", host->port},
        {"target_session_attrs", session_kind},
    };
    const char *names[COUNT_OF(settings) + 1] = {0};
    const char *values[COUNT_OF(settings) + 1] = {0};
    for (size_t i = 0; i < COUNT_OF(settings); i++) {
        names[i] = settings[i][0];
        values[i] = settings[i][1];
    }
    PGconn *server = libpq.connectStartParams(names, values, 1);
    free(options);
    return server;
}
#endif
