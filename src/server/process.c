#include "server/process.h"

#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <pwd.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/log.h"

enum { DESCRIPTORS_PER_THREAD = 4, DESCRIPTORS_SPARE = 32 };

static bool is_root(void) {
    return getuid() == 0 || geteuid() == 0;
}

/* A number that names no user stands for that user and group, as in a container. */
static bool find_user(const char *name, uid_t *user, gid_t *group) {
    uint32_t number = 0;
    bool numeric = text_to_u32(text_of(name), &number);
    const struct passwd *found = getpwnam(name);
    if (!found && numeric)
        found = getpwuid(number);
    *user = found ? found->pw_uid : number;
    *group = found ? found->pw_gid : number;
    return found || (numeric && number != UINT32_MAX);
}

bool process_check_user(const struct config *config, struct error *error) {
    uid_t user = 0;
    gid_t group = 0;
    if (!is_root())
        return true;
    if (!config->user)
        return error_set(error, "will not run as root without -u; name a user, as in -u nobody");
    return find_user(config->user, &user, &group) ||
           error_set(error, "cannot become %s: no such user", config->user);
}

bool process_open_log(const struct config *config, struct error *error) {
    if (!config->log_file)
        return true;
    int descriptor = open(config->log_file, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0640);
    if (descriptor < 0)
        return error_set(error, "cannot open the log file %s: %s", config->log_file,
                         strerror(errno));
    dup2(descriptor, STDERR_FILENO);
    close(descriptor);
    return true;
}

_Noreturn static void await_child(pid_t child, int pipe_end) {
    char ready = 0;
    int status = 0;
    if (read(pipe_end, &ready, 1) == 1)
        _exit(EXIT_SUCCESS);
    waitpid(child, &status, 0);
    _exit(WIFEXITED(status) ? WEXITSTATUS(status) : EXIT_FAILURE);
}

static bool detach(struct process *process, struct error *error) {
    int ends[2];
    pid_t child = pipe2(ends, O_CLOEXEC) == 0 ? fork() : -1;
    if (child < 0)
        return error_set(error, "cannot run in the background: %s", strerror(errno));
    close(ends[child ? 1 : 0]);
    if (child)
        await_child(child, ends[0]);
    process->parent = ends[1];
    setsid();
    return true;
}

static void raise_descriptor_limit(const struct config *config) {
    rlim_t needed =
        config->max_connections + config->threads * DESCRIPTORS_PER_THREAD + DESCRIPTORS_SPARE;
    rlim_t wanted = needed;
    for (size_t i = 0; i < config->cache_count; i++)
        wanted += config->caches[i].upstream ? config->caches[i].max_loads * config->threads : 0;
    struct rlimit limit;
    getrlimit(RLIMIT_NOFILE, &limit);
    if (limit.rlim_max < wanted && setrlimit(RLIMIT_NOFILE, &(struct rlimit){wanted, wanted}) == 0)
        return;
    limit.rlim_cur = limit.rlim_max;
    setrlimit(RLIMIT_NOFILE, &limit);
    if (limit.rlim_max < needed)
        log_line(LOG_ALWAYS, "only %llu files may be open, too few for %llu connections",
                 (unsigned long long)limit.rlim_max, (unsigned long long)config->max_connections);
}

static bool raise_to_most(unsigned resource) {
    struct rlimit limit = {RLIM_INFINITY, RLIM_INFINITY};
    if (setrlimit(resource, &limit) == 0)
        return true;
    getrlimit(resource, &limit);
    limit.rlim_cur = limit.rlim_max;
    setrlimit(resource, &limit);
    return limit.rlim_max == RLIM_INFINITY;
}

/* Under a finite limit, locking future memory would make allocations fail later. */
static void lock_memory(void) {
    if (!raise_to_most(RLIMIT_MEMLOCK))
        log_line(LOG_ALWAYS, "memory is not locked: -k needs an unlimited RLIMIT_MEMLOCK");
    else if (mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) != 0)
        log_line(LOG_ALWAYS, "memory is not locked: %s", strerror(errno));
}

bool process_begin(struct process *process, const struct config *config, struct error *error) {
    *process = (struct process){.parent = -1};
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    log_set_verbosity((unsigned)config->verbosity);
    if (config->daemonize && !detach(process, error))
        return false;
    raise_descriptor_limit(config);
    if (config->core_dumps)
        raise_to_most(RLIMIT_CORE);
    if (config->lock_memory)
        lock_memory();
    return process_open_log(config, error);
}

/* The environment from before adopt_account changed it. The strings are not copied: setenv leaves
 * those that the process started with alone. */
static char **first_environment;

char *const *process_environment(void) {
    return first_environment ? first_environment : environ;
}

static bool remember_environment(void) {
    size_t count = 0;
    while (environ[count])
        count++;
    first_environment = (char **)calloc(count + 1, sizeof *first_environment);
    for (size_t i = 0; first_environment && i < count; i++)
        first_environment[i] = environ[i];
    return first_environment != NULL;
}

static bool set_variable(const char *name, const char *value) {
    return (value ? setenv(name, value, 1) : unsetenv(name)) == 0;
}

/* Libraries look in HOME for certificates and passwords, and fail if it is still root's. A HOME
 * that belongs to the new user was chosen on purpose, and stays. */
static bool adopt_account(const char *name, uid_t user) {
    const struct passwd *account = getpwnam(name);
    if (!account)
        account = getpwuid(user);
    const char *home = getenv("HOME");
    struct stat status;
    bool home_is_own = home && stat(home, &status) == 0 && status.st_uid == user;
    const char *login = account ? account->pw_name : NULL;
    return remember_environment() && set_variable("USER", login) &&
           set_variable("LOGNAME", login) &&
           (home_is_own || set_variable("HOME", account ? account->pw_dir : NULL));
}

bool process_drop_root(const struct config *config, struct error *error) {
    uid_t user = 0;
    gid_t group = 0;
    if (!is_root() || !find_user(config->user, &user, &group) || user == 0)
        return true;
    /* In a user namespace, the groups may be fixed. */
    if ((setgroups(0, NULL) != 0 && errno != EPERM) || setgid(group) != 0 || setuid(user) != 0 ||
        !adopt_account(config->user, user))
        return error_set(error, "cannot become %s: %s", config->user, strerror(errno));
    if (config->core_dumps)
        prctl(PR_SET_DUMPABLE, 1);
    return true;
}

bool process_write_pid_file(struct process *process, const struct config *config,
                            struct error *error) {
    if (!config->pid_file)
        return true;
    FILE *file = fopen(config->pid_file, "we");
    if (file)
        fprintf(file, "%ld\n", (long)getpid());
    process->wrote_pid_file = file && fclose(file) == 0;
    return process->wrote_pid_file ||
           error_set(error, "cannot write the pid file %s: %s", config->pid_file, strerror(errno));
}

void process_ready(struct process *process, const struct config *config) {
    process_notify("READY=1");
    if (process->parent < 0)
        return;
    int nowhere = open("/dev/null", O_RDWR | O_CLOEXEC);
    if (nowhere >= 0) {
        dup2(nowhere, STDIN_FILENO);
        dup2(nowhere, STDOUT_FILENO);
        if (!config->log_file && !config->verbosity)
            dup2(nowhere, STDERR_FILENO);
        close(nowhere);
    }
    if ((!config->core_dumps && chdir("/") != 0) || write(process->parent, "", 1) != 1)
        log_line(LOG_ALWAYS, "while detaching: %s", strerror(errno));
    close(process->parent);
}

void process_end(struct process *process, const struct config *config) {
    if (process->wrote_pid_file)
        unlink(config->pid_file);
}

void process_notify(const char *state) {
    const char *path = getenv("NOTIFY_SOCKET");
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (!path || (path[0] != '/' && path[0] != '@') || strlen(path) > sizeof address.sun_path)
        return;
    text_put(address.sun_path, text_of(path));
    if (path[0] == '@')
        address.sun_path[0] = '\0';
    int descriptor = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    socklen_t length = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + strlen(path));
    if (descriptor < 0 || sendto(descriptor, state, strlen(state), MSG_DONTWAIT,
                                 (const struct sockaddr *)&address, length) < 0)
        log_line(LOG_ALWAYS, "cannot notify systemd at %s: %s", path, strerror(errno));
    if (descriptor >= 0)
        close(descriptor);
}
