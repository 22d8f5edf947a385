/* What a result from PostgreSQL means to the loader. A reply's cause may point into `error`. */
#pragma once
#include "upstream/postgresql_statement.h"
#include "upstream/tag_lists.h"

/* Whether the result is an error whose SQLSTATE starts with `prefix`. */
bool result_has_state(const PGresult *result, const char *prefix);
/* For an error in parsing or describing a query, which no key is to blame for. */
struct upstream_reply result_of_bad_query(const PGresult *result, enum upstream_operation operation,
                                          struct error *error);
/* For the result of running a statement. The caller owns the reply's value, and its tags point
 * into `tags`. */
struct upstream_reply result_of_statement(const PGresult *result, const struct statement *statement,
                                          const struct upstream_request *request,
                                          uint64_t max_load_size, struct tag_list *tags,
                                          struct error *error);
/* For an error in running a statement, or in committing it. */
struct upstream_reply result_of_error(const PGresult *result, enum upstream_operation operation,
                                      struct error *error);
