/* The status page: the files in page/ and the figures, joined into one document. */
#pragma once
#include "admin/body.h"
#include "base/error.h"

enum { PAGE_POLICY_MAX = 320 };

/* The Content-Security-Policy, which allows the page's own style and script and no others. */
bool page_policy(char policy[PAGE_POLICY_MAX], struct error *error);
/* The figures go between these two, as JSON. */
void page_begin(struct body *body);
void page_end(struct body *body);
