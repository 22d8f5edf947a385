/* The settings, as read from flags, LARDER_* variables and the file. A config never changes once
 * loaded: a reload makes a new one. Sizes are bytes and durations milliseconds; 0 or NULL means
 * "not set" unless a comment says otherwise. */
#pragma once
#include "base/error.h"
#include "base/text.h"
#include "config/pattern.h"

enum { THREADS_MAX = 1024, CACHES_MAX = 1024, SEGMENTS_MAX = 4096, CONFIG_FLASH_FILES_MOST = 64 };

enum config_policy { CONFIG_POLICY_TINYLFU, CONFIG_POLICY_LRU, CONFIG_POLICY_NONE };
enum compression_method { COMPRESSION_NONE, COMPRESSION_ZSTD };
enum retention { RETENTION_STRONG, RETENTION_SOFT, RETENTION_WEAK };
enum on_error { ON_ERROR_MISS, ON_ERROR_ERROR };
enum binding { BINDING_AUTO, BINDING_ASCII, BINDING_BINARY };

struct string_list {
    char **items;
    size_t count;
};

/* The settings that [server] and [cache] share. */
struct store_config {
    uint64_t memory;
    uint64_t max_items;
    enum config_policy policy;
    uint64_t segments; /* a power of two, or 0 for automatic */
    uint64_t initial_items;
    int64_t min_age;
};

struct cache_config {
    char *name;
    char *prefix;  /* "" for the default cache, and NULL for one with a pattern */
    char *pattern; /* as it was written; see `keys` */
    /* True if the section sets anything in `store`, or is soft. Otherwise its entries live in the
     * store that [server] describes. */
    bool own_store;
    struct store_config store;
    char *tags; /* templates, separated by commas */
    enum compression_method compression;
    enum retention retention;
    int64_t expire_after_write;
    int64_t expire_after_access;
    bool flash;

    char *follow; /* the source's URL, with `yes` replaced by the upstream's; NULL for `no` */
    char *follow_channel;
    int64_t follow_timeout;

    char *upstream;
    struct string_list headers;
    char *ca_file;
    char *query;
    char *write_query;
    char *delete_query;
    uint64_t flags; /* for loaded values whose upstream has no client flags of its own */
    bool write_through;
    bool delete_through;
    int64_t refresh_after_write;
    int64_t stale_if_error;
    int64_t negative_ttl;
    int64_t load_timeout;
    int64_t load_wait; /* never 0, and never above load_timeout */
    enum on_error on_error;
    uint64_t max_loads;
    uint64_t max_queued_loads;
    uint64_t max_load_size; /* never 0 */
    uint64_t pool_size;     /* connections per worker; 0 leaves it to the driver */
    int64_t max_connection_age;
    uint64_t max_redirects;
    uint64_t breaker_failures;
    int64_t breaker_cooldown;

    struct pattern keys; /* the prefix or the pattern, parsed */
};

struct flash_config {
    struct string_list files; /* see config_flash_file */
    uint64_t size;
    uint64_t min_size;
    int64_t after;
    int64_t timeout;
};

struct tls_config {
    bool enabled;
    char *chain_cert;
    char *key;
    char *ca_cert;
    char *ciphers;
    uint64_t key_format;  /* 1 PEM, 2 DER */
    uint64_t verify_mode; /* 0 none, 1 request, 2 require, 3 require once */
    uint64_t min_version; /* 0 to 3, for TLS 1.0 to 1.3 */
    uint64_t write_buffer_size;
    bool session_cache;
    bool kernel_tls;
};

struct config {
    /* Every path here is absolute. Those from flags and variables were taken from `directory`, the
     * working directory of the first load, and those in the file from the file's folder. */
    char *directory;
    char *file;
    struct string_list listen; /* one address each, as -l takes them; empty means loopback */
    int64_t port;              /* 0 turns TCP off, and -1 picks a free port */
    char *unix_socket;
    uint64_t unix_mask;
    uint64_t backlog;
    char *admin; /* host:port */
    enum binding protocol;
    uint64_t threads;
    uint64_t max_connections;
    uint64_t requests_per_event; /* 0 unless -R is given */
    int64_t idle_timeout;
    bool maxconns_fast;
    bool io_uring;

    struct store_config store;
    enum compression_method compression;
    uint64_t max_item_size;
    char *snapshot;
    struct flash_config flash;
    char *tag_prefix;

    bool cas_enabled;
    bool flush_enabled;
    bool dump_enabled;
    bool watch_enabled;
    bool shutdown_enabled;
    bool track_sizes;
    char *stats_delimiter; /* -D, which also turns `stats detail` on */

    char *auth_file; /* -Y */
    bool sasl;       /* -S */
    char *sasl_file; /* never NULL when `sasl` is set */
    struct tls_config tls;

    char *user;
    char *pid_file;
    char *log_file;
    char *reload_socket;
    bool daemonize;
    bool lock_memory;
    bool core_dumps;
    bool large_pages;
    uint64_t verbosity;

    struct cache_config *caches; /* the first is always "default" */
    size_t cache_count;
    struct string_list notices; /* for the log: options that were accepted and have no effect */
    struct string_list awaiting_restart; /* names of changed settings that a reload held back */
    _Atomic unsigned references;
};

enum config_action {
    CONFIG_RUN,
    CONFIG_CHECK,
    CONFIG_RELOAD,
    CONFIG_HELP,
    CONFIG_VERSION,
    CONFIG_LICENSE
};

/* Returns a config with one reference, or NULL with the cause. It prints nothing, changes neither
 * its arguments nor any global, and may be called again to reload. */
struct config *config_load(int argc, char *const *argv, char *const *environment,
                           enum config_action *action, struct error *error);
/* Calls config_load and then config_keep_fixed. Relative paths start where they did for `running`,
 * even if the process has changed its directory since. */
struct config *config_reload(const struct config *running, int argc, char *const *argv,
                             char *const *environment, struct error *error);
/* Loads `contents` as if it were the file /larder.conf, with no flags. */
struct config *config_parse(struct text contents, char *const *environment, struct error *error);
/* Any thread. */
struct config *config_retain(struct config *config);
/* Accepts NULL. */
void config_release(struct config *config);

/* Prints what CONFIG_HELP, CONFIG_VERSION or CONFIG_LICENSE asks for on standard output. */
void config_print(enum config_action action);

/* Visits each [server] setting under its `stats settings` name. No value is secret or empty. */
typedef void config_visitor(void *context, const char *name, const char *value);
void config_each_setting(const struct config *config, config_visitor *visit, void *context);

struct flash_file_setting {
    struct text path;
    uint64_t size;
};
/* One of `flash.files`. */
struct flash_file_setting config_flash_file(const struct config *config, size_t number);

bool config_cache_equal(const struct cache_config *a, const struct cache_config *b);
/* Gives `fresh`, which is not shared yet, the running value of every setting that only a restart
 * can change, and adds a notice for each that differed. */
bool config_keep_fixed(struct config *fresh, const struct config *running, struct error *error);

/* The memory that must be left outside the caches' own shares, so that two of the largest values
 * can be in flight. The first MiB of each is not counted: it fits in the 16 MiB by which resident
 * memory may exceed the limit. */
static inline int64_t config_room_for_values(const struct config *config) {
    return 2 * ((int64_t)config->max_item_size - (int64_t)MIB);
}
