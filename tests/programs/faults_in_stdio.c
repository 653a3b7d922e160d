/* Reads far memory while it holds libc's lock on the list of streams, which getaddrinfo needs.
 * It prints "ready" once it has the lock, reads after SIGUSR1, and then prints "ok". */
#include "check.h"

enum { BYTES = 24 << 20 };

static char *memory;
static sigset_t go;

static ssize_t flush(void *cookie, const char *bytes, size_t count) {
    (void)cookie, (void)bytes;
    int signal;
    CHECK(write(1, "ready\n", 6) == 6);
    CHECK(sigwait(&go, &signal) == 0);
    CHECK(resident_pages(memory, BYTES) < BYTES / PAGE / 2);
    CHECK(holds(memory, BYTES, 1));
    return count;
}

static void *nothing(void *argument) { return argument; }

int main(void) {
    sigemptyset(&go);
    sigaddset(&go, SIGUSR1);
    CHECK(sigprocmask(SIG_BLOCK, &go, NULL) == 0);
    /* libc locks only once there has been a second thread. */
    join(start_thread(nothing, NULL));
    memory = map_far(BYTES, 1);
    FILE *stream = fopencookie(NULL, "w", (cookie_io_functions_t){.write = flush});
    CHECK(stream && fputc('.', stream) == '.');
    CHECK(fflush(NULL) == 0);
    puts("ok");
    return 0;
}
