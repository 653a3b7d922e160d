/* Faults on green threads that take turns: half of them hinted, and half not. */
#include "check.h"
#include <farmem_green.h>

/* No inlining, cloning or tail calls, which would change the chains. */
#define FRAME __attribute__((noipa, optimize("no-optimize-sibling-calls")))

enum { PAGES = 8192, THREADS = 16, ROUNDS = 4, TOUCHES = 40 };
static char *table;

static FRAME long touch(uint64_t *state) {
    long sum = 0;
    for (int i = 0; i < TOUCHES; i++) {
        size_t hinted = next_random(state) % PAGES * PAGE, bare = next_random(state) % PAGES * PAGE;
        hint_fault(&table[hinted]); /* site: useful */
        sum += table[hinted];
        sum += table[bare]; /* site: bare */
    }
    return sum;
}

static FRAME void *green_body(void *index) {
    uint64_t state = ((uintptr_t)index + 1) * 0x9e3779b97f4a7c15;
    long sum = 0;
    for (int round = 0; round < ROUNDS; round++, farmem_yield()) sum += touch(&state);
    return (void *)sum;
}

int main(void) {
    table = map(PAGES * PAGE);
    dirty_pages(table, PAGES * PAGE);
    farmem_thread threads[THREADS];
    for (size_t i = 0; i < THREADS; i++) CHECK(farmem_spawn(&threads[i], green_body, (void *)i) == 0);
    for (size_t i = 0; i < THREADS; i++) CHECK((long)farmem_join(threads[i]) == 2 * ROUNDS * TOUCHES);
    return 0;
}
