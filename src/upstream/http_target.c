#include "upstream/http_target.h"

#include "upstream/url.h"

/* Servers such as nginx decode %2F before they resolve dot segments, and some take \ for /. */
static size_t separator_length(const char *at) {
    if (*at == '/')
        return 1;
    return *at == '%' && (strncmp(at, "%2F", 3) == 0 || strncmp(at, "%5C", 3) == 0) ? 3 : 0;
}

static bool has_dot_segment(const char *path) {
    for (const char *at = path; *at && *at != '?'; at++) {
        const char *segment = at + separator_length(at);
        if (segment == at || *segment != '.')
            continue;
        const char *end = segment + (segment[1] == '.' ? 2 : 1);
        if (!*end || *end == '?' || separator_length(end))
            return true;
    }
    return false;
}

const char *http_target(char *out, const char *template, const struct upstream_request *request) {
    if (!url_expand(out, HTTP_TARGET_SIZE, text_of(template), request, URL_ENCODED).data)
        return "the key makes the URL too long";
    if (url_path_loses_a_value(template, request) || has_dot_segment(out))
        return "the key would change the URL's path";
    return NULL;
}
