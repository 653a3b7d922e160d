/* Preloaded, it maps more than the budget and touches none of it. The pager then runs, and hints do
 * their whole test, while all of the program's memory stays local. */
#include <stdlib.h>
#include <sys/mman.h>

__attribute__((constructor)) static void map_more_than_any_budget(void) {
    const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    if (mmap(NULL, (size_t)256 << 30, PROT_READ | PROT_WRITE, flags, -1, 0) == MAP_FAILED) abort();
}
