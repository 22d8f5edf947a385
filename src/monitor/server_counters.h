/* The counters that belong to no one cache. */
#pragma once
#include "base/counters.h"

/* X(constant, name, kind, help). `stats` and /metrics follow from this. */
#define SERVER_COUNTERS(X)                                                                         \
    X(TOTAL_CONNECTIONS, "total_connections", TOTAL, "Connections accepted")                       \
    X(REJECTED_CONNECTIONS, "rejected_connections", TOTAL, "Connections refused at the limit")     \
    X(SHED_CONNECTIONS, "shed_connections", TOTAL, "Stalled connections closed to free memory")    \
    X(IDLE_KICKS, "idle_kicks", TOTAL, "Connections closed for being idle")                        \
    X(CONN_YIELDS, "conn_yields", TOTAL, "Times that a busy connection let others go first")       \
    X(LISTEN_DISABLED_NUM, "listen_disabled_num", TOTAL, "Times that accepting was paused")        \
    X(LISTEN_DISABLED_US, "time_in_listen_disabled_us", TOTAL, "Microseconds of those pauses")     \
    X(BYTES_READ, "bytes_read", TOTAL, "Bytes received from clients")                              \
    X(BYTES_WRITTEN, "bytes_written", TOTAL, "Bytes sent to clients")                              \
    X(CMD_FLUSH, "cmd_flush", TOTAL, "Flush commands")                                             \
    X(TAG_PURGES, "tag_purges", TOTAL, "Tags purged by clients")                                   \
    X(TAG_PURGE_WAITS, "tag_purge_waits", TOTAL, "Purges that waited for the sweep")               \
    X(CMD_META, "cmd_meta", TOTAL, "Meta debug (me) commands")                                     \
    X(AUTH_CMDS, "auth_cmds", TOTAL, "Logins tried")                                               \
    X(AUTH_ERRORS, "auth_errors", TOTAL, "Logins refused")                                         \
    X(SSL_HANDSHAKE_ERRORS, "ssl_handshake_errors", TOTAL, "TLS handshakes that failed")           \
    X(SSL_NEW_SESSIONS, "ssl_new_sessions", TOTAL, "TLS handshakes that resumed no session")       \
    X(WATCHER_SENT, "log_watcher_sent", TOTAL, "Lines queued for watchers")                        \
    X(WATCHER_SKIPPED, "log_watcher_skipped", TOTAL, "Lines dropped for slow watchers")

enum server_counter {
#define X(constant, name, kind, help) SERVER_##constant,
    SERVER_COUNTERS(X)
#undef X
        SERVER_COUNTER_NAMES,
};
extern const struct counter_info server_counter_info[SERVER_COUNTER_NAMES];
