#include "admin/page.h"

#include <stdio.h>

#include "base/openssl.h"

/* mk/admin.mk turns each file into a list of bytes that ends in zero. */
static const unsigned char markup[] = {
#include "page/status.html.bytes"
};
static const unsigned char style[] = {
#include "page/status.css.bytes"
};
static const unsigned char script[] = {
#include "page/status.js.bytes"
};

enum { DIGEST_SIZE = TEXT_BASE64_SIZE(SHA256_DIGEST_LENGTH) + 1 };

static bool digest(char out[DIGEST_SIZE], const unsigned char *file) {
    unsigned char bytes[SHA256_DIGEST_LENGTH];
    if (!openssl.SHA256(file, strlen((const char *)file), bytes))
        return false;
    *text_put_base64(out, (struct text){(const char *)bytes, sizeof bytes}) = '\0';
    return true;
}

bool page_policy(char policy[PAGE_POLICY_MAX], struct error *error) {
    char style_digest[DIGEST_SIZE];
    char script_digest[DIGEST_SIZE];
    if (!openssl_load(error))
        return false;
    if (!digest(style_digest, style) || !digest(script_digest, script))
        return error_set(error, "SHA-256 is not available");
    snprintf(policy, PAGE_POLICY_MAX,
             "default-src 'none'; style-src 'sha256-%s'; script-src 'sha256-%s'; img-src data:; "
             "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
             style_digest, script_digest);
    return true;
}

void page_begin(struct body *body) {
    body_print(body, "%s<style>%s</style>\n<script type=\"application/json\" id=\"figures\">",
               markup, style);
}

void page_end(struct body *body) {
    body_print(body, "</script>\n<script>%s</script>\n", script);
}
