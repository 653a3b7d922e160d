/* Reads a hot 2 MiB again and again, among reads that stream through 16 MiB with a higher eviction
 * priority. Prints how many hot pages were missing when they were wanted. */
#include "check.h"

#include <farmem.h>

int main(void) {
    const size_t hot_pages = 512, cold_pages = 4096;
    char *hot = map_far(hot_pages * PAGE, 1), *cold = map_far(cold_pages * PAGE, 2);
    size_t missing = 0;
    for (size_t step = 0; step < 4 * cold_pages; step++) {
        for (size_t part = 0; part < 4; part++) {
            const size_t at = (step * 4 + part) * 37 % hot_pages * PAGE;
            const uint64_t before = farmem_statistic("faults_hinted");
            hint_fault(hot + at);
            missing += farmem_statistic("faults_hinted") - before;
            CHECK(holds_from(hot + at, 64, 1, at));
        }
        const size_t at = step * 37 % cold_pages * PAGE;
        hint_fault(cold + at, .ev_prio = 1);
        CHECK(holds_from(cold + at, 64, 2, at));
    }
    printf("%zu\n", missing);
}
