/* Clocks, page orders and the `name value` lines that the microbenchmarks print. */
#pragma once
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>

#define PAGE ((size_t)4096)
#define MUST(succeeded) ((succeeded) ? (void)0 : (perror(#succeeded), exit(1)))

static inline double clock_ns(clockid_t clock) {
  struct timespec time;
  clock_gettime(clock, &time);
  return time.tv_sec * 1e9 + time.tv_nsec;
}

static inline double now_ns(void) { return clock_ns(CLOCK_MONOTONIC); }

/* Shared memory is not managed, so notes kept there take no part in the measurement. */
static inline void *map_pages(size_t pages, int sharing) {
  void *start = mmap(NULL, pages * PAGE, PROT_READ | PROT_WRITE, sharing | MAP_ANONYMOUS, -1, 0);
  MUST(start != MAP_FAILED);
  return start;
}

static inline void *notes(size_t count, size_t size) {
  return map_pages(count * size / PAGE + 1, MAP_SHARED | MAP_POPULATE);
}

static inline uint32_t *shuffled(size_t count) {
  uint32_t *order = notes(count, sizeof *order);
  for (size_t i = 0; i < count; i++) {
    size_t other = (size_t)rand() % (i + 1);
    order[i] = order[other], order[other] = i;
  }
  return order;
}

static inline int ascending(const void *left, const void *right) {
  return (*(const double *)left > *(const double *)right) -
         (*(const double *)left < *(const double *)right);
}

static inline void print_percentiles(const char *prefix, double *samples_ns, size_t count) {
  qsort(samples_ns, count, sizeof *samples_ns, ascending);
  printf("%sp50 %.0f\n", prefix, samples_ns[count / 2]);
  printf("%sp99 %.0f\n", prefix, samples_ns[count * 99 / 100]);
}
