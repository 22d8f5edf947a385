/* The flags that are not settings. */
#pragma once
#include "config/options.h"

enum flag_kind {
    FLAG_ACTION,
    FLAG_CONFIG,
    FLAG_RELOAD,
    FLAG_EXTENDED,
    FLAG_UDP,
    FLAG_TUNING,
    FLAG_REFUSED
};

struct flag {
    char letter;
    const char *name;
    const char *value; /* what --help calls its value; NULL if it takes none */
    enum flag_kind kind;
    enum config_action action;
    const char *description;
};

/* Ends with a row that has no name. */
extern const struct flag flag_table[];
