/* misses fetch|clean|dirty|random MIB READ_AHEAD [--no-hints]
 *
 * Times one pass over a region whose pages are mostly far, in nanoseconds a page fetched.
 *   fetch         Reads in order. Give it a budget just over MIB, so that nothing is evicted.
 *   clean, dirty  Reads or writes in order. Give it a small budget: each fetch evicts a page.
 *   random        As clean, in a random order, and times each miss. */
#include "timing.h"
#include <farmem.h>
#include <stdbool.h>
#include <string.h>

static size_t pages;
static int read_ahead;
static bool hinted, writing;

static char *filled(size_t count) {
  char *region = map_pages(count, MAP_PRIVATE);
  for (size_t page = 0; page < count; page++) memset(region + page * PAGE, 1 + page % 255, PAGE);
  return region;
}

static void touch(char *region, size_t page) {
  volatile unsigned char *byte = (unsigned char *)region + page * PAGE;
  if (hinted) hint_fault(region + page * PAGE, .mut = writing, .rdahead = read_ahead);
  if (writing) byte[1] = (unsigned char)now_ns();
  MUST(*byte == 1 + page % 255);
}

static void pass(char *region, const uint32_t *order, double *latencies_ns) {
  for (size_t i = 0; i < pages; i++) {
    double start = order ? now_ns() : 0;
    touch(region, order ? order[i] : i);
    if (order) latencies_ns[i] = now_ns() - start;
  }
}

int main(int argc, char **argv) {
  if (argc < 4) return 2;
  pages = (size_t)atol(argv[2]) << 8, read_ahead = atoi(argv[3]);
  hinted = argc == 4, writing = !strcmp(argv[1], "dirty");
  uint32_t *order = strcmp(argv[1], "random") ? NULL : shuffled(pages);
  double *latencies_ns = notes(pages, sizeof *latencies_ns);
  char *region = filled(pages);
  if (!strcmp(argv[1], "fetch")) {
    munmap(filled(3 * pages), 3 * pages * PAGE); /* Pushes the region out, and leaves room. */
    nanosleep(&(struct timespec){.tv_sec = 1}, NULL); /* The far memory goes back meanwhile. */
  } else {
    pass(region, order, latencies_ns); /* Leaves local the pages that the next pass needs last. */
  }

  double start = now_ns(), cpu_start = clock_ns(CLOCK_PROCESS_CPUTIME_ID);
  uint64_t fetched = farmem_statistic("pages_fetched");
  pass(region, order, latencies_ns);
  double took = now_ns() - start, cpu = clock_ns(CLOCK_PROCESS_CPUTIME_ID) - cpu_start;
  fetched = farmem_statistic("pages_fetched") - fetched;
  double misses = fetched ? fetched : pages; /* Swap keeps no count. */
  printf("page %.0f\ncpu %.0f\nmissed %.3f\n", took / misses, cpu / misses, (double)fetched / pages);
  if (order) print_percentiles("", latencies_ns, pages);
}
