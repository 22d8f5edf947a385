/* The functions of libpq that the driver calls, once libpq_load has succeeded. */
#pragma once
#include <libpq-fe.h>

#include "base/error.h"

#define LIBPQ_FUNCTIONS(X)                                                                         \
    X(clear)                                                                                       \
    X(cmdTuples)                                                                                   \
    X(connectPoll)                                                                                 \
    X(connectStartParams)                                                                          \
    X(conninfo)                                                                                    \
    X(conninfoFree)                                                                                \
    X(conninfoParse)                                                                               \
    X(consumeInput)                                                                                \
    X(enterPipelineMode)                                                                           \
    X(errorMessage)                                                                                \
    X(finish)                                                                                      \
    X(flush)                                                                                       \
    X(fname)                                                                                       \
    X(freemem)                                                                                     \
    X(ftype)                                                                                       \
    X(getResult)                                                                                   \
    X(getisnull)                                                                                   \
    X(getlength)                                                                                   \
    X(getvalue)                                                                                    \
    X(isBusy)                                                                                      \
    X(nfields)                                                                                     \
    X(notifies)                                                                                    \
    X(nparams)                                                                                     \
    X(ntuples)                                                                                     \
    X(parameterStatus)                                                                             \
    X(paramtype)                                                                                   \
    X(pipelineSync)                                                                                \
    X(resultErrorField)                                                                            \
    X(resultMemorySize)                                                                            \
    X(resultStatus)                                                                                \
    X(sendDescribePrepared)                                                                        \
    X(sendFlushRequest)                                                                            \
    X(sendPrepare)                                                                                 \
    X(sendQuery)                                                                                   \
    X(sendQueryPrepared)                                                                           \
    X(setNoticeProcessor)                                                                          \
    X(setnonblocking)                                                                              \
    X(socket)                                                                                      \
    X(sslStruct)                                                                                   \
    X(status)                                                                                      \
    X(unescapeBytea)

extern struct libpq {
#define X(name) __typeof__(PQ##name) *(name);
    LIBPQ_FUNCTIONS(X)
#undef X
} libpq;

/* Main thread only. Harmless to repeat. */
bool libpq_load(struct error *error);
/* The first line of the connection's latest error. Accepts NULL, which means out of memory. */
void libpq_last_error(const PGconn *server, struct error *error);
