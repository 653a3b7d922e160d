/* The server of event_loop.c, with a green thread for each client instead.
 *
 *   cc -O2 -I hints/include examples/c/green_server.c -o green_server
 *   farmem run --local 16M --server tcp://127.0.0.1:7070 -- ./green_server
 */
#include <farmem_io.h>

#include "table_server.h"

static int receive(int fd, uint64_t *number) {
    for (size_t had = 0; had < sizeof *number;) {
        const ssize_t count = farmem_read(fd, (char *)number + had, sizeof *number - had);
        if (count <= 0) return 0;
        had += (size_t)count;
    }
    return 1;
}

static void *serve(void *argument) {
    const int fd = (int)(intptr_t)argument;
    for (uint64_t number; receive(fd, &number);) {
        hint_fault(&table[number % ROWS]); /* On a miss the other clients are served. */
        const uint64_t row = table[number % ROWS];
        if (farmem_write(fd, &row, sizeof row) != sizeof row) break;
    }
    close(fd);
    return NULL;
}

int main(void) {
    for (const int listener = start();;) {
        const int fd = farmem_accept(listener, NULL, NULL);
        farmem_thread thread;
        if (fd < 0) farmem_sleep_us(100000);
        else if (farmem_spawn(&thread, serve, (void *)(intptr_t)fd) == 0) farmem_detach(thread);
        else close(fd);
    }
}
