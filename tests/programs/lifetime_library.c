/* A library that uses the heap when loaded and unloaded, in its threads and around fork.
 * `lifetime.c` loads it with dlopen, and is also linked against a copy of it. */
#include "check.h"

static char *block;
static __thread char thread_data[MIB] __attribute__((aligned(8)));

/* Registered before a preloaded library's constructor can register its own. */
static void around_fork(void) {
    if (!block) return;
    CHECK(holds(block, MIB, 1));
    void *volatile scratch = malloc(MIB);
    free(scratch);
    CHECK(munmap(map(PAGE), PAGE) == 0);
}

__attribute__((constructor)) static void load(void) {
    CHECK(pthread_atfork(around_fork, around_fork, around_fork) == 0);
    fill(block = malloc(MIB), MIB, 1);
    press();
}

__attribute__((destructor)) static void unload(void) {
    make_far(block, MIB);
    CHECK(holds(block, MIB, 1));
}

char *early_block(void) { return block; }

char *thread_block(void) { return thread_data; }

void release(void *memory) { free(memory); }
