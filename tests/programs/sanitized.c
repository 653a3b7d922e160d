/* Fills and checks 16 MiB, prints its arguments, and ends with status 3. With MISTAKE set, it then makes
 * one mistake for each sanitizer. */
#include <limits.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static volatile int shared;

static void *race(void *unused) {
    shared++;
    return unused;
}

static __attribute__((noinline)) void make_mistakes(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, race, NULL);
    shared++;
    pthread_join(thread, NULL);
    for (int count = 0; count < 100; count++) {
        int *volatile leaked = malloc(8);
        if (leaked[count == 99 ? 2 : 0] == 12345) shared++;
    }
    shared = INT_MAX;
    shared = shared + 1;
}

int main(int argc, char **argv) {
    const size_t bytes = 16 << 20;
    char *volatile block = malloc(bytes);
    memset(block, 1, bytes);
    for (size_t at = 0; at < bytes; at += 4096)
        if (block[at] != 1) abort();
    free(block);
    for (int index = 1; index < argc; index++) printf("[%s]", argv[index]);
    fflush(stdout);
    if (getenv("MISTAKE")) make_mistakes();
    return 3;
}
