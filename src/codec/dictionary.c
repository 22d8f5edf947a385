#include "codec/dictionary.h"

#include <pthread.h>

#include "codec/charged.h"
#include "memory/epoch.h"

struct dictionary {
    /* Writers change this all the time, so the padding keeps it off the line that readers use. */
    _Atomic uint64_t references;
    char padding[CACHE_LINE];
    struct frame_expander *expander;
    struct retired retired;
    uint16_t number;
    uint16_t owner;
    size_t length;
    char content[];
};

static struct dictionary *_Atomic table[DICTIONARY_NUMBERS];
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER; /* for changing the table or walking it */
static unsigned numbers_used;                            /* no slot from here on was ever filled */

static struct dictionary *find(uint16_t number) {
    struct dictionary *dictionary = LOAD_ACQUIRE(&table[number]);
    INVARIANT(dictionary);
    return dictionary;
}

static void destroy(struct dictionary *dictionary) {
    frame_expander_destroy(dictionary->expander);
    charged_free(dictionary);
}

/* Gives it the first free number from `first` to `last`. */
static uint16_t create_between(unsigned first, unsigned last, struct text content, uint16_t owner) {
    struct dictionary *dictionary = charged_allocate(sizeof *dictionary + content.length);
    if (!dictionary)
        return 0;
    *dictionary = (struct dictionary){.references = 1, .owner = owner, .length = content.length};
    text_put(dictionary->content, content);
    dictionary->expander =
        frame_expander_create((struct text){dictionary->content, content.length});
    pthread_mutex_lock(&lock);
    unsigned number = first;
    while (number <= last && LOAD_RELAXED(&table[number]))
        number++;
    bool usable = number <= last && dictionary->expander;
    if (usable) {
        dictionary->number = (uint16_t)number;
        numbers_used = (unsigned)max_u64(numbers_used, number + 1);
        STORE_RELEASE(&table[number], dictionary);
    }
    pthread_mutex_unlock(&lock);
    if (usable)
        return (uint16_t)number;
    destroy(dictionary);
    return 0;
}

uint16_t dictionary_create(struct text content, uint16_t owner) {
    return create_between(1, DICTIONARY_NUMBERS - 1, content, owner);
}

bool dictionary_restore(uint16_t number, struct text content, uint16_t owner) {
    return number && number < DICTIONARY_NUMBERS && content.length <= DICTIONARY_SIZE_MOST &&
           create_between(number, number, content, owner);
}

void dictionary_retain(uint16_t number) {
    INVARIANT(atomic_fetch_add_explicit(&find(number)->references, 1, memory_order_relaxed) > 0);
}

void dictionary_retain_found(uint16_t number) {
    struct dictionary *dictionary = find(number);
    uint64_t references = LOAD_RELAXED(&dictionary->references);
    /* At zero it is already queued for dispose. The count then becomes 2: one for the caller, and
     * one for dispose to release, so that it cannot be queued twice. */
    while (!atomic_compare_exchange_weak(&dictionary->references, &references,
                                         references ? references + 1 : 2)) {
    }
}

static void dispose(struct retired *retired) {
    struct dictionary *dictionary = CONTAINER_OF(retired, struct dictionary, retired);
    if (dictionary->references) {
        dictionary_release(dictionary->number);
        return;
    }
    pthread_mutex_lock(&lock);
    STORE_RELAXED(&table[dictionary->number], NULL);
    pthread_mutex_unlock(&lock);
    destroy(dictionary);
}

void dictionary_release(uint16_t number) {
    struct dictionary *dictionary = find(number);
    if (atomic_fetch_sub(&dictionary->references, 1) == 1)
        epoch_retire(&dictionary->retired, dictionary->length, dispose);
}

bool dictionary_expand(uint16_t number, struct text frame, char *plain, size_t length) {
    return frame_expand(find(number)->expander, frame, plain, length);
}

struct text dictionary_content(uint16_t number) {
    const struct dictionary *dictionary = find(number);
    return (struct text){dictionary->content, dictionary->length};
}

const struct frame_expander *dictionary_expander(uint16_t number) {
    return find(number)->expander;
}

unsigned dictionary_count(uint16_t owner) {
    unsigned count = 0;
    pthread_mutex_lock(&lock);
    for (unsigned number = 1; number < numbers_used; number++) {
        const struct dictionary *dictionary = LOAD_RELAXED(&table[number]);
        if (dictionary && dictionary->owner == owner && dictionary->references)
            count++;
    }
    pthread_mutex_unlock(&lock);
    return count;
}
