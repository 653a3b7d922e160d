/* Faults on known lines in known proportions. Usage: fltrace_planted ROUNDS [scan|wait|crash]
 *
 * A round makes 10 random accesses: 6 reads, 3 copies and a store. */
#include "check.h"

enum { PAGES = 16384 };
static uint64_t state = 88172645463325252;
static volatile size_t copied_bytes = 256;

static size_t random_offset(void) { return next_random(&state) % PAGES * PAGE; }

static inline __attribute__((always_inline)) long lookup(const char *table, size_t at) {
    return table[at]; /* site: lookup */
}

static __attribute__((noinline)) long play_round(char *table) {
    char row[PAGE];
    long sum = 0;
    for (int i = 0; i < 6; i++) sum += lookup(table, random_offset());
    for (int i = 0; i < 3; i++) {
        size_t at = random_offset(), bytes = copied_bytes;
        memcpy(row, table + at, bytes); /* site: copy */
        sum += row[0];
    }
    size_t at = random_offset();
    table[at] = (char)sum; /* site: store */
    return sum;
}

static __attribute__((noinline)) long scan_backward(const char *table) {
    long sum = 0;
    for (size_t at = PAGES * PAGE; at > 0; at -= PAGE)
        sum += table[at - PAGE]; /* site: backward */
    return sum;
}

int main(int argc, char **argv) {
    const char *ending = argc > 2 ? argv[2] : "";
    char *table = map(PAGES * PAGE);
    for (size_t at = 0; at < PAGES * PAGE; at += PAGE)
        table[at] = (char)(at / PAGE); /* site: fill */
    long sum = 0;
    for (long round = atol(argv[1]); round > 0; round--) sum += play_round(table);
    for (int pass = strcmp(ending, "scan") == 0 ? 20 : 1; pass > 0; pass--) {
        sum += scan_backward(table);
        __asm__ volatile("" : : : "memory");
    }
    dprintf(1, "sum %ld\n", sum);
    if (strcmp(ending, "wait") == 0) pause();
    if (strcmp(ending, "crash") == 0) raise(SIGSEGV);
    return 0;
}
