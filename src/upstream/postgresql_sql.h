/* The little that must be known of a query's text, for one that the server has already accepted. */
#pragma once
#include "base/text.h"

struct sql_outline {
    struct text body;  /* without the comments and semicolons before and after it */
    bool changes_rows; /* it holds an INSERT, UPDATE, DELETE or MERGE */
};

struct sql_outline sql_outline(const char *query);
