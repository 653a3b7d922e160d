/* Pages 16 MiB out and back, and then ends as told.
 *
 *     endings return|_exit|exec|abort|segv|bus|wait|pause
 *
 * `wait` prints "far", waits for SIGUSR1 and reads the memory again. `pause` reads it for ever. */
#include "check.h"

/* For a debugger. */
char *heap;

int main(int argc, char **argv) {
    const size_t bytes = 16 * MIB;
    sigset_t go;
    CHECK(argc == 2 && sigemptyset(&go) == 0 && sigaddset(&go, SIGUSR1) == 0 && sigprocmask(SIG_BLOCK, &go, NULL) == 0);
    fill(heap = map(bytes), bytes, 1);
    CHECK(holds(heap, bytes, 1));
    make_far(heap, PAGE);
    CHECK(write(1, "far\n", 4) == 4);

    const char *ending = argv[1];
    if (!strcmp(ending, "_exit")) _exit(3);
    if (!strcmp(ending, "exec")) execl("/bin/true", "true", NULL);
    if (!strcmp(ending, "abort")) abort();
    if (!strcmp(ending, "segv")) dirty_pages(map_as(NULL, PAGE, PROT_NONE, 0), PAGE);
    if (!strcmp(ending, "bus")) dirty_pages(mmap(NULL, PAGE, READ_WRITE, MAP_SHARED, memfd_create("empty", 0), 0), PAGE);
    if (!strcmp(ending, "wait")) CHECK(sigwaitinfo(&go, NULL) == SIGUSR1 && holds(heap, bytes, 1));
    while (!strcmp(ending, "pause")) CHECK(holds(heap, bytes, 1));
    return 0;
}
