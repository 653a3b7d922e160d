/* Writes a heap, reads it in order, and reads a sixteenth as many pages at random.
 *
 *     scale HEAP_MIB
 *
 * Prints the microseconds per page of each phase, and then the KiB of private memory and page
 * tables that the process holds besides the heap's local pages. */
#include "check.h"
#include <time.h>

static void report_lap(size_t pages) {
    static double previous;
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    double now = time.tv_sec * 1e6 + time.tv_nsec / 1e3;
    if (pages) printf("%f\n", (now - previous) / pages);
    previous = now;
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    size_t pages = atol(argv[1]) * MIB / PAGE;
    char *heap = malloc(pages * PAGE);
    report_lap(0);
    for (size_t page = 0; page < pages; page++) fill(heap + page * PAGE, 8, page + 1);
    report_lap(pages);
    for (size_t page = 0; page < pages; page++) CHECK(holds(heap + page * PAGE, 8, page + 1));
    report_lap(pages);
    for (uint64_t state = 1, count = 0; count < pages / 16; count++) {
        size_t page = next_random(&state) % pages;
        CHECK(holds(heap + page * PAGE, 8, page + 1));
    }
    report_lap(pages / 16);
    usleep(100000); /* Reclaim runs up to its watermark. */
    size_t held = status_bytes("RssAnon:") + status_bytes("VmPTE:");
    printf("%zu\n", (held - resident_pages(heap, pages * PAGE) * PAGE) / 1024);
    return 0;
}
