/* A request and its result, the same whichever protocol they travel in. */
#pragma once
#include "base/clock.h"
#include "base/tags.h"
#include "memory/blob.h"

enum dialect { DIALECT_TEXT, DIALECT_META, DIALECT_BINARY };

enum operation {
    /* These name one key. A get of many is as many requests. */
    OP_GET,
    OP_STORE,
    OP_DELETE,
    OP_ARITHMETIC,
    OP_TOUCH,
    OP_INSPECT,

    OP_NOTHING, /* bytes that were skipped */
    OP_INVALID, /* refused by the parser: `refusal` and `words` say how to answer */
    OP_NOOP,
    OP_VERSION,
    OP_QUIT,
    OP_FLUSH,
    OP_STATS,      /* `words` are the arguments */
    OP_MECHANISMS, /* which ways there are to log in */
    OP_LOGIN,      /* `key` is the user and `value` the password */
    OP_CONTROL,    /* any other text command: `key` is its name and `words` its arguments */
};

enum store_mode { MODE_SET, MODE_ADD, MODE_REPLACE, MODE_APPEND, MODE_PREPEND, MODE_CAS };

enum request_option {
    WITH_QUIET = 1 << 0,
    WITH_VALUE = 1 << 1, /* meta: reply with the value */
    WITH_CAS = 1 << 2,   /* text: reply with the CAS value */
    WITH_END = 1 << 3,   /* text: the last key of a get */
    WITH_BASE64 = 1 << 4,
    WITH_TOUCH = 1 << 5,      /* `exptime` replaces the lifetime of what is there */
    WITH_VIVIFY = 1 << 6,     /* a miss creates an entry that lives for `vivify_exptime` */
    WITH_RECACHE = 1 << 7,    /* win the lease if less than `recache` remains */
    WITH_COMPARE = 1 << 8,    /* only if the CAS value is `compare_cas` */
    WITH_INVALIDATE = 1 << 9, /* mark as stale instead of removing or refusing */
    WITH_EMPTY = 1 << 10,     /* remove the value and keep the entry */
    WITH_DECREMENT = 1 << 11,
    WITH_NO_USE = 1 << 12,       /* not an access */
    WITH_PEEK = 1 << 13,         /* never load */
    WITH_BODY_TO_COME = 1 << 14, /* `value` has a length and no data; the body follows unparsed */
    WITH_CLOSE = 1 << 15,        /* of OP_INVALID: the stream cannot be followed any further */
    WITH_KEY = 1 << 16,          /* binary: reply with the key */
    WITH_TOUCH_FIRST = 1 << 17,  /* `recache` is compared with the lifetime that `exptime` gives */
    WITH_TAGS = 1 << 18,         /* a store has tags (request_add_tags), or a get wants them */
};

enum status {
    STATUS_OK,
    STATUS_NOT_FOUND,
    STATUS_NOT_STORED,
    STATUS_EXISTS,
    STATUS_NOT_A_NUMBER,
    STATUS_TOO_LARGE,
    STATUS_NO_MEMORY,
    STATUS_UPSTREAM_FAILED,
    STATUS_FORBIDDEN,
    STATUS_LOGIN_FAILED,
    STATUS_UNKNOWN_COMMAND,
    STATUS_MALFORMED,
};

/* Its texts point into the input, or into the parser's key buffer. Times are as the client gave
 * them: 0 for never, up to 30 days in seconds, or else a Unix time. */
struct request {
    uint8_t operation, dialect, mode, opcode;
    uint32_t options;
    struct text key;
    struct text value;
    struct text words; /* for a meta command, its flags, which the reply answers in order */
    uint32_t flags, opaque;
    int64_t exptime;
    uint64_t compare_cas;
    uint64_t new_cas; /* 0 to have one assigned */
    int64_t vivify_exptime, recache;
    uint64_t delta, initial;
    struct blob *blob; /* holds `value`, or is NULL */
    uint64_t stamp; /* when it began, if that was before it is carried out; see catalog/purges.h */
    struct reserve_claim *claim; /* memory set aside for a value that it has to make, or NULL */
    enum status refusal;
};

static inline bool request_names_key(const struct request *request) {
    return request->operation <= OP_INSPECT;
}

#define REQUEST_TAGS_FLAG "Ltags="
/* Adds the tags that a store WITH_TAGS has among its words. False if that makes too many. */
bool request_add_tags(const struct request *request, struct tag_set *set);
/* Whether the reply to a read has the value's bytes. */
static inline bool request_reads_value(const struct request *request) {
    return request->dialect != DIALECT_META || request->options & WITH_VALUE;
}

/* Whether a store that is refused removes the key's old value, as it does in memcached. */
bool request_discards_old_value(const struct request *request);

/* A copy that owns its key and words, and shares nothing with the input. `value` goes into a
 * blob unless it is in one or is still to come. Counted against the reserve; NULL on failure. */
struct request *request_hold(const struct request *request);
void request_release(struct request *request);

struct result {
    enum status status;
    uint32_t flags;
    struct text value;
    struct blob *blob;
    uint64_t cas;
    uint64_t number; /* after arithmetic */
    int64_t now, deadline, accessed;
    int64_t old_deadline; /* before the request changed it */
    uint32_t size;
    bool fetched, stale, created;
    bool leased, won; /* another client has the lease; this one has just got it */
};
