/* An executable that defines malloc itself, with a lock that it holds across mmap and fork. */
#include "cases.h"
#include <pwd.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static char *next, *end;

static void take_lock(void) { pthread_mutex_lock(&lock); }
static void drop_lock(void) { pthread_mutex_unlock(&lock); }

__attribute__((constructor)) static void guard_forks(void) { pthread_atfork(take_lock, drop_lock, drop_lock); }

/* Never reuses a block, and gives each a page of its own so that each goes far. */
__attribute__((noipa)) void *aligned_alloc(size_t alignment, size_t bytes) {
    size_t total = (bytes + 2 * PAGE - 1) & -PAGE;
    CHECK(alignment <= PAGE);
    take_lock();
    if (total > (size_t)(end - next)) end = (next = map(total + MIB)) + total + MIB;
    char *block = next + PAGE;
    next += total;
    drop_lock();
    ((size_t *)block)[-1] = bytes;
    return block;
}

void *malloc(size_t bytes) { return aligned_alloc(1, bytes); }

void *calloc(size_t count, size_t each_bytes) { return aligned_alloc(1, count * each_bytes); }

void free(void *block) { (void)block; }

void *realloc(void *block, size_t bytes) {
    size_t kept = block ? ((size_t *)block)[-1] : 0;
    return memcpy(aligned_alloc(1, bytes), block ? block : "", kept < bytes ? kept : bytes);
}

CASE(it_is_locked_just_before_paging) { CHECK(holds(malloc_far(16 * MIB, 1), 16 * MIB, 1)); }

static void *idle(void *unused) {
    while (pause()) {}
    return unused;
}

CASE(fork_with_glibcs_records_far) {
    CHECK(getpwuid(0) && tmpfile() && dlopen("libm.so.6", RTLD_NOW));
    start_thread(idle, NULL);
    char *block = malloc_far(MIB, 1);
    press();
    CHECK_SUCCEEDS(IN_CHILD({
        CHECK(getpwuid(0) && dlopen("libm.so.6", RTLD_NOW));
        CHECK_PAGES_ON(block, MIB, 1);
        press();
        CHECK_SUCCEEDS(IN_CHILD(CHECK(holds(block, MIB, 1001))));
    }));
}
