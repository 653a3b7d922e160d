/* What event_loop.c and green_server.c share: a table of 64 MiB, and a port on loopback. */
#pragma once
#include <arpa/inet.h>
#include <farmem.h>
#include <stdio.h>
#include <stdlib.h>

enum { ROWS = 1 << 23 };

static uint64_t *table;

/* Fills the table, prints where clients can connect, and returns the listener. */
static int start(void) {
    if (!(table = malloc(ROWS * sizeof *table))) perror("malloc"), exit(1);
    for (uint64_t row = 0; row < ROWS; row++) {
        hint_fault(&table[row], .mut = 1, .seq = 1, .rdahead = 64);
        table[row] = row * row + 1;
    }
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t length = sizeof address;
    const int listener = socket(AF_INET, SOCK_STREAM, 0);
    if (bind(listener, (struct sockaddr *)&address, length) || listen(listener, SOMAXCONN) ||
        getsockname(listener, (struct sockaddr *)&address, &length)) {
        perror("listen"), exit(1);
    }
    printf("listening on 127.0.0.1:%d\n", ntohs(address.sin_port));
    fflush(stdout);
    return listener;
}
