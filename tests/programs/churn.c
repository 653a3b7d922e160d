/* Replaces random blocks of a live heap of about 24 MiB, by malloc and by mmap.
 *
 *     churn STEPS [PAUSE_US]
 *
 * Every block is checked before it is freed. A few stay for good, to fragment the rest. Prints the
 * address space in use, in KiB, after each quarter of the steps. */
#include "check.h"

enum { BLOCKS = 512, KEPT_BLOCKS = 64 };

static struct block {
    char *memory;
    size_t bytes;
    uint64_t seed;
    bool mapped;
} blocks[BLOCKS];

static void replace(struct block *block, uint64_t *state) {
    if (block->memory) {
        CHECK(holds(block->memory, 64, block->seed));
        CHECK(holds_from(block->memory + block->bytes - 8, 8, block->seed, block->bytes - 8));
        block->mapped ? CHECK(munmap(block->memory, block->bytes) == 0) : free(block->memory);
    }
    size_t scale = (size_t)64 << next_random(state) % 13;
    block->bytes = scale + next_random(state) % scale / 8 * 8;
    block->seed = next_random(state) >> 44 | 1;
    block->mapped = next_random(state) % 4 == 0;
    CHECK((block->memory = block->mapped ? map(block->bytes) : malloc(block->bytes)));
    fill(block->memory, block->bytes, block->seed);
}

int main(int argc, char **argv) {
    CHECK(argc > 1);
    size_t steps = atol(argv[1]), pause_us = argc > 2 ? atol(argv[2]) : 0;
    uint64_t state = 0x9e3779b97f4a7c15;
    for (size_t index = 0; index < BLOCKS; index++) replace(&blocks[index], &state);
    for (size_t step = 1; step <= steps; step++) {
        size_t kept = step * KEPT_BLOCKS / steps;
        replace(&blocks[kept + next_random(&state) % (BLOCKS - kept)], &state);
        if (step % (steps / 4) == 0) dprintf(1, "%zu\n", status_bytes("VmSize:") / 1024);
        if (pause_us) usleep(pause_us);
    }
    return 0;
}
