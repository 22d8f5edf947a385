#include "values.h"

#include "../common/data.h"
#include "../common/tool.h"

#include <errno.h>
#include <stdio.h>

static struct listed_value *values;
static uint32_t value_count;

void values_read(const char *path) {
    FILE *file = fopen(path, "re");
    if (!file)
        tool_fail("cannot open %s: %s", path, strerror(errno));
    size_t capacity = 0;
    for (uint32_t size; fread(&size, sizeof size, 1, file) == 1; value_count++) {
        size = le32toh(size);
        if (size > DATA_VALUE_MAX)
            tool_fail("%s has a value of over %d bytes", path, DATA_VALUE_MAX);
        if (value_count == capacity) {
            capacity = 2 * capacity + KIB;
            values = tool_resize(values, capacity, sizeof *values);
        }
        char *data = tool_allocate(size + 1, 1);
        values[value_count] = (struct listed_value){data, size};
        if (fread(data, 1, size, file) != size)
            tool_fail("%s ends within a value", path);
    }
    if (ferror(file) || !value_count)
        tool_fail("%s is empty or unreadable", path);
    fclose(file);
}

struct listed_value values_of_key(uint32_t number) {
    return value_count ? values[number % value_count] : (struct listed_value){0};
}
