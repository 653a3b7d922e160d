/* Rewrites and checks 24 MiB, and forks children that check it too, until SIGUSR1 comes.
 * Usage: survivor SEED. It prints "ready" once most of its pages are far, and "ok" at the end. */
#include "check.h"

enum { BLOCKS = 768, BLOCK_BYTES = 8 * 4096, STEPS_PER_FORK = 150 };

static char *heap;
static uint64_t versions[BLOCKS];
static volatile sig_atomic_t done;

static void finish(int signal) { done = signal; }

static void check(size_t block) { CHECK(holds(heap + block * BLOCK_BYTES, BLOCK_BYTES, versions[block])); }

static void rewrite(size_t block) {
    static uint64_t last_version;
    fill(heap + block * BLOCK_BYTES, BLOCK_BYTES, versions[block] = ++last_version);
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    uint64_t state = pattern(atol(argv[1]) + 1, 0);
    signal(SIGUSR1, finish);
    heap = map((size_t)BLOCKS * BLOCK_BYTES);
    for (size_t block = 0; block < BLOCKS; block++) rewrite(block);
    CHECK(dprintf(1, "ready\n") > 0);

    pid_t child = 0;
    for (size_t step = 0; !done; step++) {
        size_t block = next_random(&state) % BLOCKS;
        check(block);
        if (next_random(&state) % 2) rewrite(block);
        if (step % STEPS_PER_FORK == 0) {
            if (child) CHECK_SUCCEEDS(child);
            child = IN_CHILD(for (size_t at = block % 8; at < BLOCKS; at += 8) check(at), usleep(1000));
        }
        /* Leaves the CPUs to the servers. */
        usleep(1000);
    }
    for (size_t block = 0; block < BLOCKS; block++) check(block);
    if (child) CHECK_SUCCEEDS(child);
    puts("ok");
    return 0;
}
