#include "protocol/request.h"

#include <stdlib.h>

#include "memory/reserve.h"

enum { BINARY_SET = 0x01, BINARY_SET_QUIETLY = 0x11 };

bool request_discards_old_value(const struct request *request) {
    if (request->dialect == DIALECT_BINARY)
        return request->opcode == BINARY_SET || request->opcode == BINARY_SET_QUIETLY;
    return request->dialect == DIALECT_META || request->mode == MODE_SET;
}

bool request_add_tags(const struct request *request, struct tag_set *set) {
    struct text words = request->words;
    for (struct text word; (word = text_next_word(&words)).length;) {
        if (tags_take_flag(&word, REQUEST_TAGS_FLAG))
            return tag_set_add_list(set, word, ',');
        if (tags_take_flag(&word, TAGS_HASHES_FLAG))
            return tag_set_add_hashes(set, word);
    }
    return true;
}

static size_t held_size(const struct request *request) {
    return sizeof *request + request->key.length + request->words.length;
}

struct request *request_hold(const struct request *request) {
    struct request *held = malloc(held_size(request));
    if (!held)
        return NULL;
    *held = *request;
    held->claim = NULL;
    if (request->blob) {
        blob_retain(held->blob);
    } else if (request->value.data) {
        held->blob = blob_copy(request->value.data, request->value.length);
        if (!held->blob) {
            free(held);
            return NULL;
        }
        held->value.data = held->blob->data;
    }
    held->key.data = (char *)(held + 1);
    char *words = text_put((char *)(held + 1), request->key);
    held->words.data = words;
    if (request->words.length)
        text_put(words, request->words);
    reserve_charge(held_size(held));
    return held;
}

void request_release(struct request *request) {
    if (!request)
        return;
    blob_release(request->blob);
    reserve_release(held_size(request));
    free(request);
}
