/* A session's reads that wait for the loader or for flash. Each has a placeholder in the output, so
 * that replies keep their order while loads end in any order.
 *
 * A loaded value that waits behind a slower one cannot be evicted, and a cold multi-get may bring
 * more of them than there is memory. So once all sessions together hold half of the reserve's limit
 * in such values, a read is *postponed*: it lets go of its value, and is made again when the
 * replies before it are nearly sent. It then usually hits, and is never postponed twice.
 *
 * A read cannot be made again once its own session has written the key, since it would see that
 * later write. It is then *overtaken*, and keeps its value whatever the memory. Only a few
 * reads can be overtaken at a time; beyond that, the write waits for the read. */
#pragma once
#include "command/session.h"

/* For a read that has missed in a cache with an upstream. */
void waiting_reads_add(struct session *session, struct step *step);
/* For a read that has found a value on flash, and has been counted as a hit. */
void waiting_reads_add_flash(struct session *session, struct step *step, const struct entry *entry,
                             const struct result *result);
/* After the last key of a text get. */
void waiting_reads_end_get(struct session *session);

/* Whether the session waits for a load of this key. It is woken when that ends. */
bool waiting_reads_include(const struct session *session, struct text key);
/* Whether a request must wait for reads from flash, because it may change their keys and they may
 * have to be made again. The session is woken as they end. */
bool waiting_reads_hold_back(const struct session *session, const struct request *request);
/* Before a write. Returns false if the write must wait for reads of its key, in which case the
 * session is woken as they end. */
bool waiting_reads_overtake(struct session *session, struct text key);

/* Counts a large hit whose reply must wait behind pending reads, and so keeps its value in memory.
 * Returns false if too much is held that way already; the session is woken as those reads end. */
bool waiting_reads_admit_hit(struct session *session, size_t length);

/* Makes postponed reads again, as far as there is room for their values. */
void waiting_reads_resume(struct session *session);
/* The rest may be called outside an epoch.
 * After output has been sent. Returns whether the session should run, to resume a read. */
bool waiting_reads_note_sent(struct session *session, size_t bytes);
void waiting_reads_abandon(struct session *session);
