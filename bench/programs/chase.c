/* chase MIB THREADS MISSES
 *
 * Fills a region, and then has threads share some reads of it. Each read's address comes from the word
 * read before, so nothing can be read ahead, and only threads can overlap their misses. */
#include "timing.h"
#include <pthread.h>

enum { PAGE_WORDS = PAGE / sizeof(uint64_t), MAX_THREADS = 4096 };
static uint64_t *region;
static size_t pages, reads;

static uint64_t scramble(uint64_t value) {
  value = (value ^ value >> 31) * 0xBF58476D1CE4E5B9u;
  return value ^ value >> 29;
}

static void *chase(void *start) {
  uint64_t state = (uintptr_t)start;
  for (size_t read = 0; read < reads; read++) {
    size_t page = state % pages;
    uint64_t word = region[page * PAGE_WORDS];
    MUST(word == scramble(page + 1));
    state = scramble(state + word);
  }
  return NULL;
}

int main(int argc, char **argv) {
  if (argc != 4) return 2;
  size_t threads = atol(argv[2]);
  MUST(threads >= 1 && threads <= MAX_THREADS);
  pages = (size_t)atol(argv[1]) << 8, reads = atol(argv[3]) / threads;
  region = map_pages(pages, MAP_PRIVATE);
  double start = now_ns();
  for (size_t page = 0; page < pages; page++) region[page * PAGE_WORDS] = scramble(page + 1);
  printf("fill %.0f\n", (now_ns() - start) / pages);

  start = now_ns();
  for (size_t page = 0; page < pages; page++) MUST(region[page * PAGE_WORDS] == scramble(page + 1));
  printf("scan %.0f\n", (now_ns() - start) / pages);

  static pthread_t started[MAX_THREADS];
  start = now_ns();
  for (size_t i = 0; i < threads; i++) MUST(!pthread_create(&started[i], NULL, chase, (void *)scramble(i + 1)));
  for (size_t i = 0; i < threads; i++) pthread_join(started[i], NULL);
  printf("read %.0f\n", (now_ns() - start) / (reads * threads));
  /* The pager reports its time under locks several times a second. */
  nanosleep(&(struct timespec){.tv_nsec = 300000000}, NULL);
}
