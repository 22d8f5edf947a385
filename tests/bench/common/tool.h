/* What the benchmark's small programs share. Any failure ends the program with its cause. */
#pragma once
#include "base/common.h"

#define NANOSECONDS 1000000000ULL

_Noreturn void tool_fail(const char *format, ...) PRINTF_LIKE(1, 2);
/* Zeroed. */
void *tool_allocate(size_t count, size_t size);
void *tool_resize(void *memory, size_t count, size_t size);
uint32_t tool_number(const char *name, const char *text, uint32_t least, uint32_t most);
void tool_send_at_once(int descriptor);
