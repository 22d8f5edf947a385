#include "config/host_memory.h"
#include "config_support.h"
#include "suite.h"

/* The flags, then a `stats settings` name and its value. */
static const struct {
    const char *flags[6];
    const char *name, *value;
} settings[] = {
    {{NULL}, "tcpport", "11211"},
    {{NULL}, "udpport", "0"},
    {{NULL}, "inter", "NULL"},
    {{NULL}, "maxconns", "1024"},
    {{NULL}, "num_threads", "4"},
    {{NULL}, "tcp_backlog", "1024"},
    {{NULL}, "umask", "700"},
    {{NULL}, "evictions", "on"},
    {{NULL}, "domain_socket", "NULL"},
    {{NULL}, "binding_protocol", "auto-negotiate"},
    {{NULL}, "auth_enabled_ascii", "no"},
    {{NULL}, "auth_enabled_sasl", "no"},
    {{NULL}, "item_size_max", "1048576"},
    {{NULL}, "shutdown_command", "no"},
    {{NULL}, "stat_key_prefix", ":"},
    {{NULL}, "client_flags_size", "4"},
    {{NULL}, "io_uring", "yes"},
    {{NULL}, "maxconns_fast", "yes"},
    {{NULL}, "ssl_keyformat", "1"},
    {{NULL}, "ssl_wbuf_size", "16384"},
    {{NULL}, "ssl_min_version", "tlsv1.2"},
    {{"-c", "7"}, "maxconns", "7"},
    {{"-c7"}, "maxconns", "7"},
    {{"-c 7"}, "maxconns", "7"},
    {{"-Mc", "7"}, "maxconns", "7"},
    {{"--conn-limit=7"}, "maxconns", "7"},
    {{"--conn-limit", "7"}, "maxconns", "7"},
    {{"--conn-limit 7"}, "maxconns", "7"},
    {{"--max-connections=7"}, "maxconns", "7"},
    {{"--max_connections", "7", ""}, "maxconns", "7"},
    {{"-p", "-1"}, "tcpport", "-1"},
    {{"-p", "-1", "-p", "0", "-U0"}, "tcpport", "0"},
    {{"-l", "127.0.0.1, ::1", "-lnotls:localhost:5"}, "inter", "127.0.0.1,::1,notls:localhost:5"},
    {{"-s", "/run/larder.socket"}, "domain_socket", "/run/larder.socket"},
    {{"-a", "0660"}, "umask", "660"},
    {{"-b", "8675"}, "tcp_backlog", "8675"},
    {{"-B", "ascii"}, "binding_protocol", "ascii"},
    {{"-Y", "/users"}, "binding_protocol", "ascii"},
    {{"-S", "--sasl-file=/users"}, "binding_protocol", "binary"},
    {{"-R", "1"}, "reqs_per_event", "1"},
    {{"-I", "1024"}, "item_size_max", "1024"},
    {{"-I", "512K"}, "item_size_max", "524288"},
    {{"-m", "256", "-I 32m"}, "item_size_max", "33554432"},
    {{"-m", "1"}, "item_size_max", "524288"},
    {{"-M", "-m", "2"}, "evictions", "off"},
    {{"--disable-evictions", "--policy", "lru"}, "policy", "lru"},
    {{"-CFXW"}, "cas_enabled", "no"},
    {{"-CFXW"}, "flush_enabled", "no"},
    {{"-CFXW"}, "dump_enabled", "no"},
    {{"-CFXW"}, "watch_enabled", "no"},
    {{"-A"}, "shutdown_command", "yes"},
    {{"-D/"}, "stat_key_prefix", "/"},
    {{"-e/state"}, "memory_file", "/state"},
    {{"-dkrL"}, "large_pages", "yes"},
    {{"-u 11211"}, "user", "11211"},
    {{"--no-io-uring"}, "io_uring", "no"},
    {{"--io-uring", "off"}, "io_uring", "no"},
    {{"--track-sizes", "-v"}, "track_sizes", "yes"},
    {{"--extended=modern,track_sizes"}, "track_sizes", "yes"},
    {{"-o", "no_maxconns_fast"}, "maxconns_fast", "no"},
    {{"-o", "idle_timeout=3"}, "idle_timeout", "3"},
    {{"--idle-timeout=2m"}, "idle_timeout", "120"},
    {{"-Z", "-ossl_chain_cert=/c,ssl_key=/k"}, "ssl_key", "/k"},
    {{"-o", "ssl_wbuf_size=64"}, "ssl_wbuf_size", "65536"},
    {{"-o", "ssl_min_version=3"}, "ssl_min_version", "tlsv1.3"},
    {{"-o", "ssl_verify_mode=require"}, "ssl_verify_mode", "2"},
    {{"-o", "ssl_keyformat=DER"}, "ssl_keyformat", "2"},
};

START_TEST(flags_show_in_stats_settings) {
    const struct config *config = LOADED(.flags = settings[_i].flags);
    ck_assert_pstr_eq(config_setting(config, settings[_i].name), settings[_i].value);
}
END_TEST

static const struct {
    const char *flags[6];
    const char *cause;
} refusals[] = {
    {{"-c", "0"}, "--max-connections (-c): \"0\" is out of range (1 to 2147483647)"},
    {{"-c", "-1"}, "out of range"},
    {{"-t", "0"}, "out of range (1 to 1024)"},
    {{"-p", "65536"}, "out of range"},
    {{"-p", "18446744073709551617"}, "out of range"},
    {{"-p", "80x"}, "not a whole number"},
    {{"-p"}, "--port (-p): has no value"},
    {{"--config"}, "--config has no value"},
    {{"--config=absent"}, "absent: No such file"},
    {{"--config=."}, "Is a directory"},
    {{"-a", "789"}, "not an octal number"},
    {{"-B", "http"}, "not one of: auto ascii binary"},
    {{"-I", "1000"}, "out of range (1k to 1g)"},
    {{"-I", "33m"}, "at most half of memory, which is 64m"},
    {{"-m", "8g", "-I", "2g"}, "out of range"},
    {{"-m", "0"}, "out of range"},
    {{"-m", "17592186044480"}, "out of range"},
    {{"-m", "101%"}, "not a percentage"},
    {{"-D", "::"}, "longer than 1 byte"},
    {{"-l", "a,,b"}, "empty address"},
    {{"-u", "a\nSTAT b"}, "control character"},
    {{"-U", "11211"}, "larder has no UDP"},
    {{"-N", "2"}, "--napi-ids (-N) is not supported"},
    {{"-o", "modern,ext_path=/disk"}, "-o ext_path needs a size"},
    {{"-o", "proxy_config=routes"}, "-o proxy_config is not supported"},
    {{"-o", "drop_privileges"}, "-o drop_privileges is not supported"},
    {{"-o", "idle_timout=1"}, "did you mean \"idle_timeout\"?"},
    {{"-o", "threads=1"}, "unknown -o option \"threads\""},
    {{"-o", "ssl_key"}, "has no value"},
    {{"-o", "ssl_min_version=4"}, "not one of"},
    {{"--theads=2"}, "unknown flag \"--theads\"; did you mean \"--threads\"?"},
    {{"--load-timeout=1s"}, "set it in a [cache] section"},
    {{"--disable-cas=no"}, "takes no value"},
    {{"-vq"}, "unknown flag \"-q\""},
    {{"-v", "stray"}, "argument 2 is neither"},
    {{"-S"}, "set sasl_file or MEMCACHED_SASL_PWDB"},
    {{"-S", "-B", "auto"}, "must be binary"},
    {{"-S", "-B", "binary", "-B", "ascii"}, "must be binary"},
    {{"-Y", "users", "-B", "binary"}, "must be ascii"},
    {{"-Y", "users", "-S"}, "sasl (-S) needs binary"},
    {{"-Z"}, "set ssl_chain_cert"},
    {{"--segments=3"}, "power of two"},
};

START_TEST(a_bad_flag_is_refused_with_its_cause) {
    REFUSED(refusals[_i].cause, .flags = refusals[_i].flags);
}
END_TEST

START_TEST(live_settings_are_left_to_the_server) {
    const struct config *config = LOADED(.flags = NULL);
    ck_assert_ptr_null(config_setting(config, "verbosity"));
    ck_assert_ptr_null(config_setting(config, "memory"));
}
END_TEST

START_TEST(memory_is_megabytes_a_size_or_a_share) {
    struct host_memory host;
    ck_assert(host_memory_read("", &host));
    ck_assert_uint_eq(LOADED(.flags = NULL)->store.memory, 64 * MIB);
    ck_assert_uint_eq(LOADED(.flags = WORDS("-m 4098"))->store.memory, 4098 * MIB);
    ck_assert_uint_eq(LOADED(.flags = WORDS("--memory=1.5g"))->store.memory, 1536 * MIB);
    ck_assert_uint_eq(LOADED(.flags = WORDS("-m", "12.5%"))->store.memory, host.total / 8);
    ck_assert_uint_eq(LOADED(.flags = WORDS("-m50%", "-m8"))->store.memory, 8 * MIB);
    REFUSED("LARDER_MEMORY: \"64\" needs a unit: add m for megabytes, as in 64m",
            .variables = WORDS("LARDER_MEMORY=64"));
}
END_TEST

START_TEST(verbose_flags_add_up_within_one_source) {
    ck_assert_uint_eq(LOADED(.flags = WORDS("-vv", "--verbose"))->verbosity, 3);
    ck_assert_uint_eq(LOADED(.flags = WORDS("-v"), .file = "-vv")->verbosity, 1);
}
END_TEST

START_TEST(tuning_options_share_one_notice) {
    const struct config *config =
        LOADED(.flags = WORDS("-o", "modern,hashpower=20", "-f1.1", "-omodern"));
    ck_assert_uint_eq(config->notices.count, 1);
    ck_assert_uint_eq(config_notices_with(config, ": modern, hashpower, slab-growth-factor"), 1);
}
END_TEST

START_TEST(security_settings_that_are_off_are_noticed) {
    const struct config *config = LOADED(.flags = WORDS("-ossl_key=key", "--sasl-file=users"));
    ck_assert_uint_eq(config_notices_with(config, "TLS is off"), 1);
    ck_assert_uint_eq(config_notices_with(config, "sasl_file has no effect"), 1);
}
END_TEST

START_TEST(sasl_falls_back_on_memcacheds_variable) {
    const char *const *variables = WORDS("MEMCACHED_SASL_PWDB=users");
    ck_assert_str_eq(LOADED(.flags = WORDS("-S"), .variables = variables)->sasl_file,
                     scratch_path("users"));
    ck_assert_str_eq(
        LOADED(.flags = WORDS("-S", "--sasl-file=/own"), .variables = variables)->sasl_file,
        "/own");
}
END_TEST

static enum config_action action_of(const char *flag, const char *variable) {
    enum config_action action;
    struct error error;
    struct config *config = config_load(2, (char *const *)WORDS("larder", flag),
                                        (char *const *)WORDS(variable), &action, &error);
    ck_assert_msg(config, "%s", error.text);
    config_release(config);
    return action;
}

START_TEST(help_works_even_when_the_file_is_missing) {
    ck_assert_int_eq(action_of("-h", "LARDER_CONFIG=absent"), CONFIG_HELP);
    ck_assert_int_eq(action_of("--version", "LARDER_CONFIG=absent"), CONFIG_VERSION);
    ck_assert_int_eq(action_of("-i", "LARDER_CONFIG=absent"), CONFIG_LICENSE);
    ck_assert_int_eq(action_of("--check-config", NULL), CONFIG_CHECK);
    ck_assert_int_eq(action_of("-v", NULL), CONFIG_RUN);
    REFUSED("cannot read", .flags = WORDS("--check-config"),
            .variables = WORDS("LARDER_CONFIG=absent"));
}
END_TEST

START_TEST(flags_beat_variables_which_beat_the_file) {
    const struct config *config =
        LOADED(.flags = WORDS("-t1", "-l", "flag"),
               .variables = WORDS("LARDER_THREADS=2", "LARDER_PORT=2", "LARDER_LISTEN=a,b",
                                  "LARDER_BACKLOG=", "LARDER_UPSTREAM=redis://variable"),
               .file = "[server]\nthreads=3\nport=3\nbacklog=3\nlisten=file\n"
                       "[cache default]\nupstream=redis://file\nload_timeout=1s");
    ck_assert_uint_eq(config->threads, 1);
    ck_assert_int_eq(config->port, 2);
    ck_assert_uint_eq(config->backlog, 3);
    ck_assert_str_eq(config_setting(config, "inter"), "flag");
    ck_assert_str_eq(config->caches[0].upstream, "redis://variable");
    ck_assert_int_eq(config->caches[0].load_timeout, 1000);
}
END_TEST

START_TEST(an_overridden_value_is_still_checked) {
    REFUSED(":2: threads:", .flags = WORDS("-t1"), .file = "[server]\nthreads = many");
}
END_TEST

START_TEST(a_variable_names_the_file_unless_a_flag_does) {
    scratch_write("other.conf", text_of("-t 9"));
    const char *const *variables = WORDS("LARDER_CONFIG=other.conf");
    ck_assert_uint_eq(LOADED(.variables = variables)->threads, 9);
    ck_assert_uint_eq(LOADED(.variables = variables, .file = "-t 8")->threads, 8);
}
END_TEST

START_TEST(foreign_variables_are_ignored_and_near_misses_noticed) {
    const struct config *config =
        LOADED(.variables =
                   WORDS("LARDER_PORT=tcp://10.0.0.1:11211", "LARDER_SERVICE_HOST=10.0.0.1",
                         "LARDER_PORT_11211_TCP=x", "LARDER_TEST_BUILD=x", "LARDER_USERS=x",
                         "LARDER_MEMROY=1g", "LARDER_LOAD_WAIT=1s"),
               .file = "[server]\nuser = ${LARDER_USERS}");
    ck_assert_int_eq(config->port, 11211);
    ck_assert_uint_eq(config->notices.count, 2);
    ck_assert_uint_eq(config_notices_with(config, "did you mean LARDER_MEMORY?"), 1);
    ck_assert_uint_eq(config_notices_with(config, "LARDER_LOAD_WAIT has no effect"), 1);
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_checked_fixture(tests, scratch_enter, scratch_leave);
    tcase_add_loop_test(tests, flags_show_in_stats_settings, 0, COUNT_OF(settings));
    tcase_add_loop_test(tests, a_bad_flag_is_refused_with_its_cause, 0, COUNT_OF(refusals));
    tcase_add_test(tests, live_settings_are_left_to_the_server);
    tcase_add_test(tests, memory_is_megabytes_a_size_or_a_share);
    tcase_add_test(tests, verbose_flags_add_up_within_one_source);
    tcase_add_test(tests, tuning_options_share_one_notice);
    tcase_add_test(tests, security_settings_that_are_off_are_noticed);
    tcase_add_test(tests, sasl_falls_back_on_memcacheds_variable);
    tcase_add_test(tests, help_works_even_when_the_file_is_missing);
    tcase_add_test(tests, flags_beat_variables_which_beat_the_file);
    tcase_add_test(tests, an_overridden_value_is_still_checked);
    tcase_add_test(tests, a_variable_names_the_file_unless_a_flag_does);
    tcase_add_test(tests, foreign_variables_are_ignored_and_near_misses_noticed);
}
