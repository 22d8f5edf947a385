#include "upstream/http_head.h"

#include <ctype.h>
#include <strings.h>
#include <time.h>

#include "upstream/drivers.h"

static struct text trim(struct text text) {
    while (text.length && isspace((unsigned char)text.data[text.length - 1]))
        text.length--;
    while (text.length && isspace((unsigned char)text.data[0]))
        text = (struct text){text.data + 1, text.length - 1};
    return text;
}

/* Takes what comes before the first separator outside quotes, and drops the separator. */
static struct text take_until(struct text *rest, char separator) {
    size_t length = 0;
    for (bool quoted = false; length < rest->length; length++) {
        char byte = rest->data[length];
        if (byte == separator && !quoted)
            break;
        if (byte == '"')
            quoted = !quoted;
        else if (byte == '\\' && quoted && length + 1 < rest->length)
            length++;
    }
    struct text taken = {rest->data, length};
    length += length < rest->length;
    *rest = (struct text){rest->data + length, rest->length - length};
    return trim(taken);
}

static bool is_named(struct text text, const char *name) {
    return text.length == strlen(name) && strncasecmp(text.data, name, text.length) == 0;
}

/* Stops growing at TTL_SECONDS_MAX. Anything but digits gives 0, which for a lifetime is stale. */
static int64_t parse_number(struct text text) {
    if (text.length >= 2 && text.data[0] == '"' && text.data[text.length - 1] == '"')
        text = (struct text){text.data + 1, text.length - 2};
    int64_t number = 0;
    for (size_t i = 0; i < text.length; i++) {
        if (!isdigit((unsigned char)text.data[i]))
            return 0;
        number = min_i64(number * 10 + (text.data[i] - '0'), TTL_SECONDS_MAX);
    }
    return number;
}

/* Reads the three forms of RFC 9110 5.6.7. Anything else gives HTTP_ABSENT. */
static int64_t parse_date(struct text text) {
    static const char *const formats[] = {
        "%a, %d %b %Y %H:%M:%S gmt",
        "%a, %d-%b-%y %H:%M:%S gmt",
        "%a %b %d %H:%M:%S %Y",
    };
    char lower_case[64];
    if (text.length >= sizeof lower_case)
        return HTTP_ABSENT;
    for (size_t i = 0; i < text.length; i++)
        lower_case[i] = (char)tolower((unsigned char)text.data[i]);
    lower_case[text.length] = '\0';
    for (size_t i = 0; i < COUNT_OF(formats); i++) {
        struct tm parts = {0};
        if (strptime(lower_case, formats[i], &parts) == lower_case + text.length)
            return max_i64(timegm(&parts), 0);
    }
    return HTTP_ABSENT;
}

/* When a limit is given twice, the stricter one holds. */
static void keep_lower(int64_t *limit, int64_t value) {
    *limit = *limit == HTTP_ABSENT ? value : min_i64(*limit, value);
}

static void read_directive(struct http_head *head, struct text name, struct text argument) {
    if (is_named(name, "max-age")) {
        keep_lower(&head->max_age, parse_number(argument));
    } else if (is_named(name, "s-maxage")) {
        keep_lower(&head->shared_max_age, parse_number(argument));
        head->forbids_stale = true; /* it implies proxy-revalidate: RFC 9111 5.2.2.10 */
    } else if (is_named(name, "stale-if-error")) {
        keep_lower(&head->stale_if_error, parse_number(argument));
    } else if (is_named(name, "must-revalidate") || is_named(name, "proxy-revalidate")) {
        head->forbids_stale = true;
    } else if (is_named(name, "no-store")) {
        head->forbids_keeping = true;
    } else if (is_named(name, "no-cache") || is_named(name, "private")) {
        /* With an argument, these two are about header fields, which are never kept. */
        head->forbids_keeping |= !argument.length;
    }
}

static void read_cache_control(struct http_head *head, struct text directives) {
    head->has_cache_control = true;
    while (directives.length) {
        struct text argument = take_until(&directives, ',');
        struct text name = take_until(&argument, '=');
        read_directive(head, name, trim(argument));
    }
}

/* Every request for a key has the same fields, so only "*" can fail to match. */
static void read_vary(struct http_head *head, struct text names) {
    while (names.length)
        head->forbids_keeping |= text_is(take_until(&names, ','), "*");
}

static void read_age(struct http_head *head, struct text value) {
    head->age = max_i64(head->age, parse_number(take_until(&value, ',')));
}

static void read_date(struct http_head *head, struct text value) {
    head->date = parse_date(value);
}

/* What is not a date, such as "0", stands for the past: RFC 9111 5.3. */
static void read_expires(struct http_head *head, struct text value) {
    keep_lower(&head->expires, max_i64(parse_date(value), 0));
}

static void read_retry_after(struct http_head *head, struct text value) {
    head->retry_date = parse_date(value);
    head->retry_delay = parse_number(value);
}

static void read_content_length(struct http_head *head, struct text lengths) {
    while (lengths.length) {
        int64_t length = parse_number(take_until(&lengths, ','));
        if (head->content_length != HTTP_ABSENT && head->content_length != length)
            head->ambiguous_length = true;
        head->content_length = length;
    }
}

static void read_content_encoding(struct http_head *head, struct text codings) {
    while (codings.length) {
        struct text name = take_until(&codings, ',');
        if (!name.length || is_named(name, "identity"))
            continue;
        bool is_gzip = is_named(name, "gzip") || is_named(name, "x-gzip");
        bool is_first = head->coding == HTTP_IDENTITY;
        head->coding = is_gzip && is_first ? HTTP_GZIP : HTTP_OTHER_CODING;
    }
}

/* libcurl removes the chunks. No request offers to take any other transfer coding. */
static void read_transfer_encoding(struct http_head *head, struct text codings) {
    head->has_transfer_encoding = true;
    while (codings.length) {
        struct text name = take_until(&codings, ',');
        if (!is_named(name, "chunked") && !is_named(name, "identity"))
            head->coding = HTTP_OTHER_CODING;
    }
}

bool http_field_is_valid(struct text value) {
    for (size_t i = 0; i < value.length; i++)
        if (iscntrl((unsigned char)value.data[i]))
            return false;
    return value.length > 0 && value.length < VALIDATOR_MAX;
}

static void set_field(struct http_field *field, struct text value) {
    field->length = http_field_is_valid(value) ? value.length : 0;
    memcpy(field->data, value.data, field->length);
}

static void read_etag(struct http_head *head, struct text value) {
    head->has_etag = true;
    set_field(&head->etag, value);
}

static void read_last_modified(struct http_head *head, struct text value) {
    set_field(&head->last_modified, value);
}

static void read_tag_words(struct http_head *head, struct text value) {
    tag_list_read_words(&head->tags, value);
}

static void read_cache_tag(struct http_head *head, struct text value) {
    tag_list_read_commas(&head->tags, value);
}

static void read_cache_groups(struct http_head *head, struct text value) {
    tag_list_read_strings(&head->tags, value);
}

static const struct {
    const char *name;
    void (*read)(struct http_head *head, struct text value);
} fields[] = {
    {"age", read_age},
    {"cache-control", read_cache_control},
    {"cache-groups", read_cache_groups},
    {"cache-tag", read_cache_tag},
    {"content-encoding", read_content_encoding},
    {"content-length", read_content_length},
    {"date", read_date},
    {"etag", read_etag},
    {"expires", read_expires},
    {"last-modified", read_last_modified},
    {"retry-after", read_retry_after},
    {"surrogate-key", read_tag_words},
    {"transfer-encoding", read_transfer_encoding},
    {"vary", read_vary},
    {"xkey", read_tag_words},
};

static void read_pending(struct http_head *head) {
    if (head->pending.read)
        head->pending.read(head, trim((struct text){head->pending.data, head->pending.length}));
    head->pending.length = 0;
}

/* Only a list can usefully be longer than the buffer, and a list can be read a line at a time. */
static void add_to_pending(struct http_head *head, struct text part) {
    if (!head->pending.read)
        return;
    if (head->pending.length + part.length >= sizeof head->pending.data) {
        read_pending(head);
        head->pending.read(head, part);
        return;
    }
    char *end = text_put(head->pending.data + head->pending.length, part);
    *end = ' ';
    head->pending.length += part.length + 1;
}

static void begin_field(struct http_head *head, struct text line) {
    struct text name = take_until(&line, ':');
    for (size_t i = 0; i < COUNT_OF(fields); i++)
        if (is_named(name, fields[i].name))
            head->pending.read = fields[i].read;
    add_to_pending(head, trim(line));
}

/* libcurl finds the body's end from first lines alone, and would miss what is said here. */
static void continue_field(struct http_head *head, struct text line) {
    if (head->pending.read == read_transfer_encoding || head->pending.read == read_content_length)
        head->ambiguous_length = true;
    add_to_pending(head, trim(line));
}

void http_head_init(struct http_head *head) {
    *head = (struct http_head){
        .content_length = HTTP_ABSENT,
        .max_age = HTTP_ABSENT,
        .shared_max_age = HTTP_ABSENT,
        .stale_if_error = HTTP_ABSENT,
        .age = HTTP_ABSENT,
        .date = HTTP_ABSENT,
        .expires = HTTP_ABSENT,
        .retry_delay = HTTP_ABSENT,
        .retry_date = HTTP_ABSENT,
    };
}

void http_head_add(struct http_head *head, struct text line) {
    if (head->complete) /* a trailer */
        return;
    if (line.length && isblank((unsigned char)line.data[0])) {
        continue_field(head, line);
        return;
    }
    read_pending(head);
    head->pending.read = NULL;
    line = trim(line);
    if (!line.length) {
        head->complete = head->status >= 200;
    } else if (head->status < 200 && text_starts_with(line, text_of("HTTP/"))) {
        http_head_init(head);
        text_next_word(&line);
        head->status = (unsigned)min_i64(parse_number(text_next_word(&line)), 999);
    } else {
        begin_field(head, line);
    }
}
