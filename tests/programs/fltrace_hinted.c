/* One hint that catches misses, one that never does, and an access that has none. */
#include "check.h"
#include <farmem.h>

enum { PAGES = 8192 };

int main(void) {
    char *table = map(PAGES * PAGE);
    dirty_pages(table, PAGES * PAGE);
    uint64_t state = 1;
    long sum = 0;
    for (int i = 0; i < 2000; i++) {
        size_t hinted = next_random(&state) % PAGES * PAGE, bare = next_random(&state) % PAGES * PAGE;
        hint_fault(&table[hinted]); /* site: useful */
        sum += table[hinted];       /* site: covered */
        hint_fault(&sum);           /* site: idle */
        sum += table[bare];         /* site: bare */
    }
    return sum != 4000;
}
