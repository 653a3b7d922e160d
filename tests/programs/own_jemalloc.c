/* A program that links jemalloc and mixes its extended interface with malloc and free. */
#include "cases.h"
#include <malloc.h>

void *mallocx(size_t bytes, int flags);
void *rallocx(void *block, size_t bytes, int flags);
size_t sallocx(const void *block, int flags);
size_t nallocx(size_t bytes, int flags);
void dallocx(void *block, int flags);
void sdallocx(void *block, size_t bytes, int flags);
int mallctl(const char *name, void *old, size_t *old_bytes, void *new, size_t new_bytes);

CASE(blocks_cross_between_the_interfaces) {
    char *block = mallocx(MIB, 0);
    fill_far(block, MIB, 1);
    CHECK(malloc_usable_size(block) == nallocx(MIB, 0));
    CHECK((block = realloc(block, 2 * MIB)) && (block = rallocx(block, 4 * MIB, 0)) && holds(block, MIB, 1));
    free(block);
    block = malloc_far(MIB, 2);
    CHECK(sallocx(block, 0) >= MIB);
    dallocx(block, 0);
    for (size_t bytes = 1; bytes < 100; bytes++) {
        sdallocx(malloc(bytes), bytes, 0);
        block = malloc(bytes);
        CHECK(malloc_usable_size(block) == nallocx(bytes, 0));
    }
}

static size_t allocated(void) {
    size_t epoch = 1, value, bytes = sizeof value;
    CHECK(mallctl("epoch", NULL, NULL, &epoch, sizeof epoch) == 0);
    CHECK(mallctl("stats.allocated", &value, &bytes, NULL, 0) == 0);
    return value;
}

CASE(statistics_count_malloc_and_purging_works) {
    size_t before = allocated();
    char *kept = malloc_far(MIB, 1), *freed = malloc_far(4 * MIB, 2);
    CHECK(allocated() >= before + 5 * MIB);
    free(freed);
    CHECK(mallctl("arena.4096.purge", NULL, NULL, NULL, 0) == 0);
    CHECK(allocated() < before + 2 * MIB && holds(kept, MIB, 1));
}

CASE(background_threads_and_fork) {
    bool on = true;
    CHECK(mallctl("background_thread", NULL, NULL, &on, sizeof on) == 0);
    char *block = malloc_far(MIB, 1);
    free(malloc_far(4 * MIB, 2));
    CHECK_SUCCEEDS(IN_CHILD(CHECK_PAGES_ON(block, MIB, 1), free(block), free(malloc_far(MIB, 3))));
    CHECK(holds(block, MIB, 1));
}
