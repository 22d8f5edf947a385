#include "loader/key_map.h"

#include "config/scan.h"

/* The search is bounded, as a key can be divided among adjacent placeholders in very many ways. */
enum { SEARCH_STEPS_MAX = 2048, SEARCH_DEPTH_MAX = 2 * PATTERN_PARTS_MAX };
enum { WHOLE_KEY = PATTERN_PARTS_MAX };

/* The number of the part that a placeholder stands for, or WHOLE_KEY. */
static size_t part_named(const struct pattern *keys, struct text name) {
    if (text_is(name, "key"))
        return WHOLE_KEY;
    for (size_t i = 0; i < keys->part_count; i++)
        if (text_equal(keys->parts[i].name, name))
            return i;
    return 0; /* {id} stands for the only part */
}

static bool holds_every_part(const struct pattern *keys, struct text template) {
    uint32_t missing = (1U << keys->part_count) - 1;
    while (template.length) {
        struct text name;
        pattern_next_name(&template, &name);
        if (text_is(name, "key"))
            return true;
        if (name.length)
            missing &= ~(1U << part_named(keys, name));
    }
    return !missing;
}

void key_map_init(struct key_map *map, const struct pattern *keys, struct text template) {
    *map = (struct key_map){
        .keys = keys, .template = template, .reversible = holds_every_part(keys, template)};
    struct text name;
    struct text literal = pattern_next_name(&template, &name);
    INVARIANT(literal.length + keys->head.length <= sizeof map->head_bytes);
    char *end = map->head_bytes;
    while (literal.length)
        *end++ = template_take_decoded(&literal);
    size_t part = part_named(keys, name);
    if (part == WHOLE_KEY)
        end = text_put(end, keys->head);
    map->head = (struct text){map->head_bytes, (size_t)(end - map->head_bytes)};
    map->ends_with_id = !template.length && (part == WHOLE_KEY || part == 0);
}

struct text key_map_forward(const struct key_map *map, struct text key, char out[SOURCE_KEY_MAX]) {
    if (!pattern_matches(map->keys, key))
        return (struct text){0};
    struct key_parts parts = pattern_take_apart(map->keys, key);
    return template_fill(out, SOURCE_KEY_MAX, map->template, &parts, TEMPLATE_DECODE_TEXT);
}

/* Tries every way to share out the source's key among the template's placeholders. */
struct search {
    const struct key_map *map;
    struct text source_key;
    struct found_keys *found;
    unsigned steps;
    struct text values[PATTERN_PARTS_MAX + 1];
};

/* The key that the values make. It is empty if it would be too long. */
static struct text assemble(const struct search *search, char out[KEY_MAX]) {
    if (search->values[WHOLE_KEY].data)
        return search->values[WHOLE_KEY];
    const struct pattern *keys = search->map->keys;
    size_t length = keys->literal_length;
    for (size_t i = 0; i < keys->part_count; i++)
        length += search->values[i].length;
    if (length > KEY_MAX)
        return text_of("");
    char *end = text_put(out, keys->head);
    for (size_t i = 0; i < keys->part_count; i++)
        end = text_put(text_put(end, search->values[i]), keys->parts[i].after);
    return (struct text){out, length};
}

/* Keeps the key that the values make, if it really leads to the source's. False if out of room. */
static bool consider(struct search *search) {
    char bytes[KEY_MAX];
    char forward_bytes[SOURCE_KEY_MAX];
    struct text key = assemble(search, bytes);
    if (!key.length)
        return true;
    struct text forward = key_map_forward(search->map, key, forward_bytes);
    if (!forward.data || !text_equal(forward, search->source_key))
        return true;
    struct found_keys *found = search->found;
    for (size_t i = 0; i < found->count; i++)
        if (text_equal(found->keys[i], key))
            return true;
    if (found->count == KEY_MAP_FOUND_MAX)
        return false;
    text_put(found->bytes[found->count], key);
    found->keys[found->count] = (struct text){found->bytes[found->count], key.length};
    found->count++;
    return true;
}

/* Takes the template's literal text off the front of `rest`, if it is there. */
static bool take_literal(struct text *rest, struct text literal) {
    while (literal.length) {
        if (!rest->length || rest->data[0] != template_take_decoded(&literal))
            return false;
        *rest = scan_skip(*rest, 1);
    }
    return true;
}

/* Matches what is left of the source's key with what is left of the template. Returns false to
 * give the search up. */
/* NOLINTNEXTLINE(misc-no-recursion): SEARCH_DEPTH_MAX bounds it. */
static bool match(struct search *search, struct text template, struct text rest, unsigned depth) {
    if (++search->steps > SEARCH_STEPS_MAX || depth > SEARCH_DEPTH_MAX)
        return false;
    struct text name;
    if (!take_literal(&rest, pattern_next_name(&template, &name)))
        return true;
    if (!name.length)
        return rest.length > 0 || consider(search);
    size_t shortest = template.length ? 0 : rest.length;
    for (size_t length = shortest; length <= min_u64(rest.length, KEY_MAX); length++) {
        search->values[part_named(search->map->keys, name)] = scan_first(rest, length);
        if (!match(search, template, scan_skip(rest, length), depth + 1))
            return false;
    }
    return true;
}

bool key_map_back(const struct key_map *map, struct text source_key, struct found_keys *found) {
    found->count = 0;
    if (!text_starts_with(source_key, map->head))
        return true;
    struct search search = {.map = map, .source_key = source_key, .found = found};
    for (size_t i = 0; i < PATTERN_PARTS_MAX; i++)
        search.values[i] = text_of("");
    return map->reversible && match(&search, map->template, source_key, 0);
}

struct text key_map_prefix_back(const struct key_map *map, struct text source_prefix,
                                char out[KEY_MAX]) {
    struct text head = map->keys->head;
    if (!map->ends_with_id)
        return head;
    struct text rest = scan_skip(source_prefix, map->head.length);
    rest = scan_first(rest, min_u64(rest.length, KEY_MAX - head.length));
    text_put(text_put(out, head), rest);
    return (struct text){out, head.length + rest.length};
}
