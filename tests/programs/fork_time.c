/* Times forks of a full heap.
 *
 *     fork_time HEAP_MIB
 *
 * Prints, for each of 9 forks, the milliseconds until both sides run and the child has read a page. */
#include "check.h"
#include <time.h>

static double now_ms(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e3 + time.tv_nsec / 1e6;
}

int main(int argc, char **argv) {
    int running[2], done[2];
    CHECK(argc == 2 && pipe(running) == 0 && pipe(done) == 0);
    size_t bytes = atol(argv[1]) * MIB;
    char *heap = malloc(bytes);
    for (size_t at = 0; at < bytes; at += PAGE) fill(heap + at, 8, 1);
    for (int round = 0; round < 9; round++) {
        double started = now_ms();
        pid_t child = IN_CHILD(CHECK(holds(heap, 8, 1)), post(running), await(done));
        await(running);
        dprintf(1, "%f\n", now_ms() - started);
        post(done);
        CHECK_SUCCEEDS(child);
    }
    return 0;
}
