/* Linked into build/larder-faults with --wrap. If LARDER_TEST_ADDRESS_FILE is set, "localhost" has
 * the addresses that the file holds at the time of each lookup, in that order, with spaces between
 * them. It has none while the file is empty. */
#include <netdb.h>
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int __real_getaddrinfo(const char *name, const char *service, const struct addrinfo *hints,
                       struct addrinfo **found);
int __wrap_getaddrinfo(const char *name, const char *service, const struct addrinfo *hints,
                       struct addrinfo **found);

int __wrap_getaddrinfo(const char *name, const char *service, const struct addrinfo *hints,
                       struct addrinfo **found) {
    const char *path = getenv("LARDER_TEST_ADDRESS_FILE");
    if (!path || !name || strcmp(name, "localhost") != 0)
        return __real_getaddrinfo(name, service, hints, found);
    FILE *file = fopen(path, "re");
    if (!file)
        return EAI_AGAIN;
    char text[4 * INET6_ADDRSTRLEN] = "";
    char *line = fgets(text, sizeof text, file);
    fclose(file);

    /* The C library frees an answer one node at a time, so answers may be joined. */
    *found = NULL;
    struct addrinfo **end = found;
    for (const char *address; (address = strsep(&line, " "));) {
        if (__real_getaddrinfo(address, service, hints, end) != 0)
            abort();
        while (*end)
            end = &(*end)->ai_next;
    }
    return *found ? 0 : EAI_AGAIN;
}
