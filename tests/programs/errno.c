/* A call that succeeds leaves errno alone, whatever failed inside it. */
#include "cases.h"
#include <malloc.h>

#define KEEPS_ERRNO(succeeds)                                                                      \
    (*(volatile int *)&errno = EDOM, CHECK(succeeds), CHECK(*(volatile int *)&errno == EDOM))

/* An allocator's madvise fails on a block with a locked page. */
static void *locked_block(void) {
    CHECK(munlockall() == 0);
    char *block = malloc_far(9 * MIB, 1);
    CHECK(mlock(block + MIB, PAGE) == 0);
    return block;
}

CASE(the_malloc_family) {
    void *volatile block = locked_block();
    KEEPS_ERRNO((free(block), true));
    block = locked_block();
    KEEPS_ERRNO(block = realloc(block, 100));
    block = locked_block();
    KEEPS_ERRNO(block = reallocarray(block, 10, 10));
    block = locked_block();
    KEEPS_ERRNO(!realloc(block, 0));
    KEEPS_ERRNO(block = malloc(9 * MIB));
    KEEPS_ERRNO(block = calloc(9, MIB));
    KEEPS_ERRNO(block = memalign(2 * MIB, MIB));
    KEEPS_ERRNO(malloc_trim(0) >= 0);
}

static void *nothing(void *argument) { return argument; }

CASE(the_other_wrappers) {
    char *memory;
    unsigned char state;
    pthread_t thread;
    pid_t child;
    KEEPS_ERRNO(memory = map(16 * MIB));
    fill_far(memory, 16 * MIB, 1);
    KEEPS_ERRNO(mprotect(memory, MIB, PROT_READ) == 0 && mprotect(memory, MIB, READ_WRITE) == 0);
    KEEPS_ERRNO(mlock(memory, PAGE) == 0 && munlock(memory, PAGE) == 0);
    KEEPS_ERRNO(madvise(memory, MIB, MADV_DONTNEED) == 0 && mincore(memory, PAGE, &state) == 0);
    KEEPS_ERRNO((memory = mremap(memory, 16 * MIB, 32 * MIB, MREMAP_MAYMOVE)) != MAP_FAILED);
    KEEPS_ERRNO(dup2(0, 768) == 768 && close(768) == 0 && close_range(3, ~0U, 0) == 0);
    KEEPS_ERRNO(pthread_create(&thread, NULL, nothing, NULL) == 0);
    KEEPS_ERRNO(setgid(getgid()) == 0);
    KEEPS_ERRNO((child = fork()) >= 0);
    if (child == 0) _exit(0);
    CHECK_SUCCEEDS(child);
    KEEPS_ERRNO(system("true") == 0);
    KEEPS_ERRNO(munmap(memory, 32 * MIB) == 0);
}
