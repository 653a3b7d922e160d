/* Fills 24 MiB, leaves it alone until SIGUSR1 comes, and checks it. Meanwhile a third of it cannot be
 * read, and a scan has stopped half way. It prints "ready" when it sleeps, and "ok" at the end. */
#include "check.h"

enum { THIRD = 8 << 20 };

int main(void) {
    sigset_t awaited;
    sigemptyset(&awaited);
    sigaddset(&awaited, SIGUSR1);
    CHECK(sigprocmask(SIG_BLOCK, &awaited, NULL) == 0);
    char *heap = map(3 * THIRD);
    fill(heap, 3 * THIRD, 1);
    CHECK(holds(heap, THIRD / 2, 1));
    CHECK(mprotect(heap + THIRD, THIRD, PROT_NONE) == 0);
    CHECK(dprintf(1, "ready\n") > 0);
    int signal;
    CHECK(sigwait(&awaited, &signal) == 0);
    CHECK(mprotect(heap + THIRD, THIRD, PROT_READ) == 0);
    CHECK(holds(heap, 3 * THIRD, 1));
    puts("ok");
    return 0;
}
