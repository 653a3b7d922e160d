/* Pages, gives up the right to open anything, and then forks or fills its server. */
#include "check.h"

int main(int argc, char **argv) {
    char *memory = map(MIB);
    fill(memory, MIB, 1), dirty_pages(map(4 * MIB), 4 * MIB);
    CHECK(argc == 2 && setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, 0}) == 0);
    if (strcmp(argv[1], "fill") == 0) return fill(map(16 * MIB), 16 * MIB, 2), 0;
    CHECK(WEXITSTATUS(wait_for(IN_CHILD())) == 125);
    CHECK_PAGES_ON(memory, MIB, 1);
    return 0;
}
