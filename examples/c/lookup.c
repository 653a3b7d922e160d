/* Random lookups in a large table, from green threads, with three hints.
 *
 *   cc -O2 -I hints/include examples/c/lookup.c -o lookup
 *   farmem run --local 16M -- ./lookup
 */
#include <farmem_green.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

enum { ROWS = 1 << 23, THREADS = 32, LOOKUPS = 2000 };

static uint64_t *table;

static uint64_t value_of(uint64_t row) { return row * row + 1; }

/* Returns null if every lookup was right. */
static void *look_up(void *argument) {
    uint64_t state = (uintptr_t)argument;
    for (int done = 0; done < LOOKUPS; done++) {
        state = state * 6364136223846793005u + 1442695040888963407u;
        const uint64_t row = (state >> 32) % ROWS;
        hint_fault(&table[row]); /* On a miss the other threads run, and queue their reads too. */
        if (table[row] != value_of(row)) return &table[row];
    }
    return NULL;
}

int main(void) {
    table = malloc(ROWS * sizeof *table);
    if (!table) return perror("malloc"), 1;
    for (uint64_t row = 0; row < ROWS; row++) {
        hint_fault(&table[row], .mut = 1, .seq = 1, .rdahead = 64);
        table[row] = value_of(row);
    }

    farmem_thread threads[THREADS];
    for (uintptr_t index = 0; index < THREADS; index++) {
        errno = farmem_spawn(&threads[index], look_up, (void *)index);
        if (errno) return perror("farmem_spawn"), 1;
    }
    int wrong = 0;
    for (int index = 0; index < THREADS; index++) wrong += farmem_join(threads[index]) != NULL;

    for (uint64_t row = ROWS; row-- > 0;) {
        hint_fault(&table[row], .seq = 1, .rdahead = -64);
        wrong += table[row] != value_of(row);
    }
    printf("%s: %" PRIu64 " misses caught by hints, %" PRIu64 " faults\n", wrong ? "wrong" : "ok",
           farmem_statistic("faults_hinted"), farmem_statistic("faults_unhinted"));
    free(table);
    return wrong != 0;
}
