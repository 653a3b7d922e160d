/* Times passes over 64 MiB, one word a page, for the hints benchmark. The arguments are any of
 * "hinted", "write" and "stream"; the order is random without the last. */
#include "check.h"

#include <farmem.h>
#include <time.h>

enum { PAGES = 16384, PASSES = 2 };
static uint32_t order[PAGES];

static double now_s(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec * 1e-9;
}

static bool given(char **words, const char *word) {
    return *words && (strcmp(*words, word) == 0 || given(words + 1, word));
}

int main(int argc, char **argv) {
    const bool hinted = given(argv, "hinted"), write = given(argv, "write");
    const bool stream = given(argv, "stream");
    const int passes = getenv("PASSES") ? atoi(getenv("PASSES")) : PASSES;
    uint64_t state = argc;
    for (uint32_t page = 0; page < PAGES; page++) {
        const uint32_t other = stream ? page : next_random(&state) % (page + 1);
        order[page] = order[other];
        order[other] = page;
    }
    char *memory = map(PAGES * PAGE);
    fill(memory, PAGES * PAGE, 1);

    double start_s = 0;
    uint64_t fetched = 0;
    for (int pass = 0; pass <= passes; pass++) {
        /* The first pass writes back what `fill` left dirty. */
        if (pass == 1) start_s = now_s(), fetched = farmem_statistic("pages_fetched");
        for (size_t index = 0; index < PAGES; index++) {
            const size_t at = order[index] * PAGE;
            if (hinted) hint_fault(memory + at, .mut = write, .rdahead = stream ? 63 : 0);
            if (write) *(volatile uint64_t *)(memory + at + 8) = pass;
            CHECK(holds_from(memory + at, 8, 1, at));
        }
    }
    printf("seconds %f\npages %d\n", now_s() - start_s, passes * PAGES);
    printf("pages_fetched %lu\n", farmem_statistic("pages_fetched") - fetched);
}
