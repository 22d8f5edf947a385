/* How a cache's keys correspond to those of the source that it follows.
 *
 * The template makes the source's key from the cache's, as it does for a load. A notice needs the
 * way back. With the pattern ":{version}:product:{id}":
 *
 *     app:{key}            app::1:product:42  -->  :1:product:42
 *     p/{id}/{version}     p/42/1             -->  :1:product:42
 *     p/{id}               p/42               -->  unknown, for any version would do
 *
 * Where the way back is unknown, the cache has to be scanned with key_map_forward. */
#pragma once
#include "config/template.h"

enum { SOURCE_KEY_MAX = 4096, KEY_MAP_FOUND_MAX = 4 };

struct key_map {
    const struct pattern *keys;
    struct text template;
    struct text head;  /* what all of the source's keys begin with */
    bool reversible;   /* the template holds every part of the key */
    bool ends_with_id; /* the source's key is `head`, and then what follows the pattern's head */
    char head_bytes[SOURCE_KEY_MAX];
};

/* `keys` and `template` outlive the map, and the template has passed template_check. */
void key_map_init(struct key_map *map, const struct pattern *keys, struct text template);
/* The data is NULL if the key does not match the pattern, or the result would be too long. */
struct text key_map_forward(const struct key_map *map, struct text key, char out[SOURCE_KEY_MAX]);

struct found_keys {
    size_t count;
    struct text keys[KEY_MAP_FOUND_MAX];
    char bytes[KEY_MAP_FOUND_MAX][KEY_MAX];
};

/* Finds every key that leads to `source_key`. Returns false if they cannot be listed. */
bool key_map_back(const struct key_map *map, struct text source_key, struct found_keys *found);
/* A prefix of every key that leads to one with `source_prefix`, which begins with `head`. */
struct text key_map_prefix_back(const struct key_map *map, struct text source_prefix,
                                char out[KEY_MAX]);
