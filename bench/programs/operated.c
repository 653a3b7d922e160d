/* A program whose servers are operated on. Usage: operated MIB THREADS.
 *
 * It fills MIB MiB, scans them twice and prints "ready". Each thread then checks and rewrites pages at
 * random, until SIGUSR1 comes. SIGUSR2 forgets the stalls so far. */
#define _GNU_SOURCE
#include "timing.h"
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>

enum { WORDS = PAGE / 8, MAX_THREADS = 64 };

static uint64_t *heap;
static uint32_t *versions;
static size_t pages, threads;
static atomic_bool done;
static _Atomic uint64_t longest_ns, accesses;

static void check(size_t page) {
  volatile uint64_t *words = heap + page * WORDS;
  MUST(words[0] == versions[page] && words[WORDS - 1] == page + 1);
}

static void *work(void *argument) {
  size_t rank = (size_t)argument;
  unsigned state = rank;
  while (!done) {
    size_t page = (size_t)rand_r(&state) % (pages / threads) * threads + rank;
    double start = now_ns();
    check(page);
    if (rand_r(&state) % 2) heap[page * WORDS] = ++versions[page];
    uint64_t took = now_ns() - start, longest = longest_ns;
    while (took > longest && !atomic_compare_exchange_weak(&longest_ns, &longest, took)) continue;
    accesses++;
  }
  return NULL;
}

int main(int argc, char **argv) {
  MUST(argc == 3);
  pages = (size_t)atol(argv[1]) << 8, threads = atol(argv[2]);
  MUST(threads <= MAX_THREADS);
  sigset_t awaited;
  sigemptyset(&awaited), sigaddset(&awaited, SIGUSR1), sigaddset(&awaited, SIGUSR2);
  sigprocmask(SIG_BLOCK, &awaited, NULL);
  heap = map_pages(pages, MAP_PRIVATE), versions = notes(pages, sizeof *versions);
  for (size_t page = 0; page < pages; page++) heap[page * WORDS + WORDS - 1] = page + 1;
  /* The first scan also writes back what is left of the filling. */
  for (int scan = 0; scan < 2; scan++) {
    double start = now_ns();
    for (size_t page = 0; page < pages; page++) check(page);
    if (scan == 1) printf("scan_mib_per_second %.0f\n", (pages >> 8) / (now_ns() - start) * 1e9);
  }
  pthread_t workers[MAX_THREADS];
  for (size_t rank = 0; rank < threads; rank++) MUST(pthread_create(&workers[rank], NULL, work, (void *)rank) == 0);
  puts("ready"), fflush(stdout);
  for (int signal; sigwait(&awaited, &signal) == 0 && signal == SIGUSR2;) longest_ns = 0;
  done = 1;
  for (size_t rank = 0; rank < threads; rank++) pthread_join(workers[rank], NULL);
  for (size_t page = 0; page < pages; page++) check(page);
  printf("longest_stall_ns %lu\naccesses %lu\n", longest_ns, accesses);
  return 0;
}
