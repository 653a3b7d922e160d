/* A parent, its child and its grandchild each check and rewrite the same heap at once.
 *
 *     fork_heap [HEAP_MIB]        (16)
 *
 * Each must see the heap as it was at its own fork. Prints "ok". */
#include "check.h"

static void descend(char *heap, size_t bytes, uint64_t seed, int generations) {
    pid_t child = generations > 0 ? IN_CHILD(descend(heap, bytes, seed, generations - 1)) : 0;
    CHECK(holds(heap, bytes, seed));
    fill(heap, bytes, 100 + generations);
    if (child) CHECK_SUCCEEDS(child);
    CHECK(holds(heap, bytes, 100 + generations));
}

int main(int argc, char **argv) {
    size_t bytes = (argc > 1 ? atol(argv[1]) : 16) * MIB;
    char *heap = malloc(bytes);
    CHECK(heap);
    fill(heap, bytes, 1);
    descend(heap, bytes, 1, 2);
    puts("ok");
    return 0;
}
