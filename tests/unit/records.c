#include "records.h"

#include "base/hash.h"

/* One of 300 words, which differ from kind to kind. */
static char *put_word(char *out, enum record_kind kind, uint64_t *random) {
    uint64_t letters = hash_remix(random_next(random) % 300 + (uint64_t)kind * 1000 + 1);
    for (unsigned length = 0; length < 12; length++, letters /= 26)
        *out++ = (char)('a' + letters % 26);
    return out;
}

struct text record_make(char out[RECORD_MOST], enum record_kind kind, uint64_t number) {
    static const char *const shapes[] = {
        [RECORD_USER] = "{\"id\":#,\"name\":\"@\",\"town\":\"@\",\"active\":true,\"roles\":[\"@\"],"
                        "\"settings\":{\"theme\":\"@\",\"newsletter\":false,\"visits\":#}}",
        [RECORD_PAGE] = "<div class=\"card\"><h2><a href=\"/articles/#\">@ @</a></h2><p>@ @ @ @</p>"
                        "<ul class=\"tags\"><li>@</li><li>@</li></ul><footer>by @</footer></div>",
        [RECORD_LOG] = "LEVEL=WARNING HOST=@ PID=# MESSAGE='REQUEST TIMED OUT AFTER # MS' "
                       "TRACE=@.@.@ RETRY=NEVER REGION=NORTH-WEST SERVICE=@",
    };
    uint64_t random = hash_remix(number + 1);
    char *at = out;
    if (kind == RECORD_RANDOM) {
        while (at < out + 400)
            *at++ = (char)random_next(&random);
        return (struct text){out, (size_t)(at - out)};
    }
    for (const char *shape = shapes[kind]; *shape; shape++) {
        if (*shape == '@')
            at = put_word(at, kind, &random);
        else if (*shape == '#')
            at = text_put_u64(at, random_next(&random) % 10000);
        else
            *at++ = *shape;
    }
    return (struct text){out, (size_t)(at - out)};
}
