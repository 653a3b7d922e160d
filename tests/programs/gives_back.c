/* Frees its heap but for a page here and there, and waits until the process is small again. */
#include "check.h"
#include <malloc.h>

enum { BYTES = 64 * MIB, KEPT_EVERY = 2 * MIB };

static size_t held_bytes(void) {
    size_t resident;
    FILE *statm = fopen("/proc/self/statm", "r");
    CHECK(fscanf(statm, "%*u %zu", &resident) == 1 && fclose(statm) == 0);
    return resident * PAGE - status_bytes("RssFile:");
}

int main(void) {
    char *memory = map(BYTES);
    fill(memory, BYTES, 1);
    free(malloc_far(BYTES, 2));
    CHECK(held_bytes() > BYTES);
    malloc_trim(0);
    for (size_t at = 0; at < BYTES; at += KEPT_EVERY) CHECK(munmap(memory + at + PAGE, KEPT_EVERY - PAGE) == 0);
    for (int tenths = 0; held_bytes() > 10 * MIB; tenths++, usleep(100000))
        if (tenths == 300) FAIL("%zu bytes stay resident", held_bytes());
    for (size_t at = 0; at < BYTES; at += KEPT_EVERY) CHECK(holds_from(memory + at, PAGE, 1, at));
    puts("ok");
}
