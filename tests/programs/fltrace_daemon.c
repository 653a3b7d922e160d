/* Does what servers do before they touch their memory: closes every descriptor, gives up root, forks. */
#include "check.h"

enum { PAGES = 8192, NOBODY = 65534 };

static __attribute__((noipa)) long serve(const char *table) {
    uint64_t state = 1;
    long sum = 0;
    for (int i = 0; i < 3000; i++) {
        size_t at = next_random(&state) % PAGES * PAGE;
        sum += table[at]; /* site: serve */
    }
    return sum;
}

int main(void) {
    closefrom(3);
    CHECK(chdir("/") == 0);
    if (getuid() == 0) CHECK(setgid(NOBODY) == 0 && setuid(NOBODY) == 0);
    CHECK_SUCCEEDS(IN_CHILD(char *table = map(PAGES * PAGE); dirty_pages(table, PAGES * PAGE);
                            CHECK(serve(table) == 3000)));
    return 0;
}
