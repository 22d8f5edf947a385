/* Linked into build/larder-faults with --wrap. If LARDER_TEST_ADDRESS_FILE is set, "localhost" has
 * the address that the file holds at the time of each lookup, or none while the file is empty. */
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
    char address[INET6_ADDRSTRLEN];
    const char *line = fgets(address, sizeof address, file);
    fclose(file);
    return line ? __real_getaddrinfo(address, service, hints, found) : EAI_AGAIN;
}
