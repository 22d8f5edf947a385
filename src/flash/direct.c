#include "flash/direct.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "flash/record.h"

#define LENGTH_LEAST (256 * KIB)

void direct_open(struct flash_file *file) {
    /* The path may name another file by now. */
    char path[64];
    snprintf(path, sizeof path, "/proc/self/fd/%d", file->descriptor);
    file->direct_descriptor = open(path, O_RDONLY | O_DIRECT | O_NOATIME | O_CLOEXEC);
}

static bool may_be_direct(const struct flash_file *file, size_t length) {
    return length >= LENGTH_LEAST && file->direct_descriptor >= 0;
}

size_t direct_room_for(const struct flash_file *file, size_t length) {
    /* Up to three more pages: one to align the memory, and one at each end to read whole pages. */
    return may_be_direct(file, length) ? length + RECORD_HEAD_MOST + (size_t)3 * DISK_PAGE : length;
}

/* Also true if the kernel will not say. */
static bool is_in_page_cache(const struct flash_file *file, uint64_t position) {
    uint64_t page = (uint64_t)sysconf(_SC_PAGESIZE);
    void *mapped =
        mmap(NULL, 1, PROT_NONE, MAP_SHARED, file->descriptor, (off_t)(position / page * page));
    if (mapped == MAP_FAILED)
        return true;
    unsigned char state = 0;
    bool cached = mincore(mapped, 1, &state) != 0 || state & 1;
    munmap(mapped, 1);
    return cached;
}

struct direct_read direct_plan(const struct flash_file *file, uint64_t position, size_t head,
                               size_t length, char *room) {
    /* The middle page is tested, because the first and last may be cached for other records. */
    if (!may_be_direct(file, length) || is_in_page_cache(file, position + length / 2))
        return (struct direct_read){0};
    char *pages = room + -(uintptr_t)room % DISK_PAGE;
    size_t before = position % DISK_PAGE;
    size_t size = (before + head + length + DISK_PAGE - 1) / DISK_PAGE * DISK_PAGE;
    return (struct direct_read){{pages, size}, position - before, pages + before};
}
