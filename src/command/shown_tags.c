#include "command/shown_tags.h"

#include "catalog/validity.h"

struct text shown_tags(struct tag_set *set, const struct cache *cache, struct text key,
                       struct text own) {
    set->count = 0;
    bool known = !tags_are_unknown(own) && tag_set_add_packed(set, own) &&
                 validity_add_key_tags(set, cache, key);
    return known ? tag_set_packed(set) : TAGS_UNKNOWN;
}

void shown_tags_reply(struct executor *executor, struct output *output,
                      const struct request *request, const struct result *result, struct text own) {
    if (!(request->options & WITH_TAGS)) {
        protocol_reply(output, request, result);
        return;
    }
    const struct cache *cache = catalog_route(executor->engine->catalog, request->key);
    struct tag_set set;
    protocol_reply_with_tags(output, request, result, shown_tags(&set, cache, request->key, own));
}
