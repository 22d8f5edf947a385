#include "codec/frame.h"

#ifdef HAVE_ZSTD
/* For allocators of our own, dictionaries that are not copied, and training in little memory. */
#define ZSTD_STATIC_LINKING_ONLY
#define ZDICT_STATIC_LINKING_ONLY
#include <pthread.h>
#include <zdict.h>
#include <zstd.h>

#include "codec/charged.h"
#include "memory/reserve.h"

enum {
    LEVEL = 3,
    USUAL_LENGTH = 513, /* what libzstd assumes of a value when it sizes a dictionary's tables */
    FRAME_HEADER = 6,
    HEADERS = FRAME_HEADER + 3,
    LAST_COMPRESSED_BLOCK = 5, /* the low three bits of a block's header; its length is above */
};

/* What zstd's trainer allocates for itself, with the parameters in frame_train. */
#define TRAINER_MEMORY (1536 * KIB)

/* The magic number, no optional fields, and a window of 1 MiB (RFC 8878, section 3.1.1). */
static const unsigned char frame_header[FRAME_HEADER] = {0x28, 0xb5, 0x2f, 0xfd, 0x00, 0x50};

static void *allocate(UNUSED void *opaque, size_t size) {
    return charged_allocate(size);
}

static void release(UNUSED void *opaque, void *memory) {
    charged_free(memory);
}

static const ZSTD_customMem charged = {allocate, release, NULL};

static _Thread_local ZSTD_CCtx *compressing;
static _Thread_local ZSTD_DCtx *expanding;
static pthread_key_t exit_key;
static pthread_once_t exit_key_once = PTHREAD_ONCE_INIT;

void frame_rest(void) {
    ZSTD_freeCCtx(compressing);
    compressing = NULL;
}

static void free_contexts(UNUSED void *context) {
    frame_rest();
    ZSTD_freeDCtx(expanding);
    expanding = NULL;
}

static void create_exit_key(void) {
    INVARIANT(pthread_key_create(&exit_key, free_contexts) == 0);
}

static void free_contexts_at_exit(void) {
    pthread_once(&exit_key_once, create_exit_key);
    pthread_setspecific(exit_key, &exit_key);
}

/* It is built in memory of our own, because libzstd 1.5.4 crashes if it cannot allocate one. */
struct frame_compressor {
    const ZSTD_CDict *tables;
    _Alignas(max_align_t) char workspace[];
};

struct frame_compressor *frame_compressor_create(struct text content) {
    /* Level 3, with tables of half its usual size. */
    ZSTD_compressionParameters parameters = {.windowLog = 17,
                                             .chainLog = 14,
                                             .hashLog = 15,
                                             .searchLog = 1,
                                             .minMatch = 5,
                                             .strategy = ZSTD_dfast};
    parameters = ZSTD_adjustCParams(parameters, USUAL_LENGTH, content.length);
    size_t size = ZSTD_estimateCDictSize_advanced(content.length, parameters, ZSTD_dlm_byRef);
    struct frame_compressor *compressor = charged_allocate(sizeof *compressor + size);
    if (!compressor)
        return NULL;
    /* Some versions leave the level unset, and 0 means that the parameters above apply. */
    memset(compressor->workspace, 0, size);
    compressor->tables =
        ZSTD_initStaticCDict(compressor->workspace, size, content.data, content.length,
                             ZSTD_dlm_byRef, ZSTD_dct_auto, parameters);
    if (compressor->tables)
        return compressor;
    charged_free(compressor);
    return NULL;
}

void frame_compressor_destroy(struct frame_compressor *compressor) {
    charged_free(compressor);
}

struct frame_expander *frame_expander_create(struct text content) {
    return (struct frame_expander *)ZSTD_createDDict_advanced(
        content.data, content.length, ZSTD_dlm_byRef, ZSTD_dct_auto, charged);
}

void frame_expander_destroy(struct frame_expander *expander) {
    ZSTD_freeDDict((ZSTD_DDict *)expander);
}

size_t frame_footprint(const struct frame_compressor *compressor,
                       const struct frame_expander *expander) {
    return ZSTD_sizeof_CDict(compressor->tables) + ZSTD_sizeof_DDict((const ZSTD_DDict *)expander);
}

static bool prepare_to_compress(void) {
    if (LIKELY(compressing))
        return true;
    compressing = ZSTD_createCCtx_advanced(charged);
    if (!compressing)
        return false;
    free_contexts_at_exit();
    ZSTD_CCtx_setParameter(compressing, ZSTD_c_contentSizeFlag, 0);
    ZSTD_CCtx_setParameter(compressing, ZSTD_c_dictIDFlag, 0);
    return true;
}

/* A frame is kept without its headers exactly when the value is short and the frame is shorter. */
static bool lacks_headers(size_t frame_length, size_t plain_length) {
    return plain_length <= FRAME_SHORT_MOST && frame_length < plain_length;
}

static void put_block_header(char *out, size_t body_length) {
    size_t header = body_length << 3 | LAST_COMPRESSED_BLOCK;
    for (size_t i = 0; i < HEADERS - FRAME_HEADER; i++)
        out[i] = (char)(header >> (8 * i));
}

static bool is_one_compressed_block(struct text whole) {
    char expected[HEADERS - FRAME_HEADER];
    put_block_header(expected, whole.length - HEADERS);
    return memcmp(whole.data + FRAME_HEADER, expected, sizeof expected) == 0;
}

struct text frame_compress(const struct frame_compressor *compressor, struct text plain,
                           char *room) {
    if (!prepare_to_compress())
        return (struct text){0};
    ZSTD_CCtx_reset(compressing, ZSTD_reset_session_only);
    ZSTD_CCtx_refCDict(compressing, compressor->tables);
    size_t length =
        ZSTD_compress2(compressing, room, FRAME_ROOM(plain.length), plain.data, plain.length);
    if (ZSTD_isError(length))
        return (struct text){0};
    struct text whole = {room, length};
    if (lacks_headers(length - HEADERS, plain.length) && is_one_compressed_block(whole))
        return (struct text){room + HEADERS, length - HEADERS};
    /* A libzstd that cut a short value into several blocks would make a frame we cannot mark. */
    return lacks_headers(length, plain.length) ? (struct text){0} : whole;
}

bool frame_expand(const struct frame_expander *expander, struct text frame, char *plain,
                  size_t length) {
    if (UNLIKELY(!expanding)) {
        expanding = ZSTD_createDCtx_advanced(charged);
        if (!expanding)
            return false;
        free_contexts_at_exit();
    }
    char whole[HEADERS + FRAME_SHORT_MOST];
    if (lacks_headers(frame.length, length)) {
        memcpy(whole, frame_header, FRAME_HEADER);
        put_block_header(whole + FRAME_HEADER, frame.length);
        memcpy(whole + HEADERS, frame.data, frame.length);
        frame = (struct text){whole, HEADERS + frame.length};
    }
    return ZSTD_decompress_usingDDict(expanding, plain, length, frame.data, frame.length,
                                      (const ZSTD_DDict *)expander) == length;
}

size_t frame_train(char *content, size_t capacity, const char *values, const size_t *lengths,
                   unsigned count) {
    /* Pieces of 1,000 bytes, chosen by their 8-byte strings, which are counted in 2^17 slots.
     * zstd's default searches for the best size of piece in ten times the memory, and gains 1%. */
    ZDICT_fastCover_params_t parameters = {.k = (unsigned)min_u64(1000, capacity),
                                           .d = 8,
                                           .f = 17,
                                           .accel = 1,
                                           .zParams.compressionLevel = LEVEL};
    reserve_charge_standing(TRAINER_MEMORY);
    size_t length =
        ZDICT_trainFromBuffer_fastCover(content, capacity, values, lengths, count, parameters);
    reserve_release_standing(TRAINER_MEMORY);
    return ZDICT_isError(length) ? 0 : length;
}
#else
struct frame_compressor *frame_compressor_create(UNUSED struct text content) {
    return NULL;
}

void frame_compressor_destroy(UNUSED struct frame_compressor *compressor) {}

struct frame_expander *frame_expander_create(UNUSED struct text content) {
    return NULL;
}

void frame_expander_destroy(UNUSED struct frame_expander *expander) {}

size_t frame_footprint(UNUSED const struct frame_compressor *compressor,
                       UNUSED const struct frame_expander *expander) {
    return 0;
}

struct text frame_compress(UNUSED const struct frame_compressor *compressor,
                           UNUSED struct text plain, UNUSED char *room) {
    return (struct text){0};
}

bool frame_expand(UNUSED const struct frame_expander *expander, UNUSED struct text frame,
                  UNUSED char *plain, UNUSED size_t length) {
    return false;
}

void frame_rest(void) {}

size_t frame_train(UNUSED char *content, UNUSED size_t capacity, UNUSED const char *values,
                   UNUSED const size_t *lengths, UNUSED unsigned count) {
    return 0;
}
#endif
