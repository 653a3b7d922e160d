/* pages scan|random MIB THREADS [--no-hints]
 *
 * Fills a heap block with incompressible words. Then reads it in order four times, or touches 300
 * random words for each MiB, one in four by a write. Threads take equal parts. Prints a digest. */
#include <farmem.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MAX_THREADS = 64, WINDOW_WORDS = 8192, AHEAD_PAGES = 64, TOUCHES_PER_MIB = 300 };
enum { MIB_WORDS = 1 << 17 };

static bool scanning, hinted;

struct part {
  pthread_t thread;
  uint64_t *words, digest;
  size_t count;
};

static void hint_window(uint64_t *window, bool write) {
  if (hinted)
    hint_fault(window, .mut = write, .size = WINDOW_WORDS * sizeof *window, .rdahead = AHEAD_PAGES);
}

static void fill(uint64_t *words, size_t count) {
  for (size_t at = 0; at < count; at += WINDOW_WORDS) {
    hint_window(words + at, true);
    for (size_t i = at; i < at + WINDOW_WORDS; i++) words[i] = (i + 1) * 0x9E3779B97F4A7C15u;
  }
}

static uint64_t scan(uint64_t *words, size_t count) {
  uint64_t digest = 0;
  for (int pass = 0; pass < 4; pass++)
    for (size_t at = 0; at < count; at += WINDOW_WORDS) {
      hint_window(words + at, false);
      for (size_t i = at; i < at + WINDOW_WORDS; i++) digest += words[i] ^ (i + pass);
    }
  return digest;
}

static uint64_t touch_at_random(uint64_t *words, size_t count) {
  uint64_t digest = 0, random = 88172645463325252u;
  for (size_t i = 0; i < count * TOUCHES_PER_MIB / MIB_WORDS; i++) {
    random ^= random << 13, random ^= random >> 7, random ^= random << 17;
    uint64_t *word = words + random % count;
    bool write = i % 4 == 0;
    if (hinted) hint_fault(word, .mut = write);
    digest = digest * 31 + *word;
    if (write) *word = digest;
  }
  return digest;
}

static void *work(void *argument) {
  struct part *part = argument;
  fill(part->words, part->count);
  part->digest = (scanning ? scan : touch_at_random)(part->words, part->count);
  return NULL;
}

int main(int argc, char **argv) {
  static struct part parts[MAX_THREADS];
  int threads = argc >= 4 ? atoi(argv[3]) : 0;
  if (threads < 1 || threads > MAX_THREADS) return 2;
  scanning = !strcmp(argv[1], "scan"), hinted = argc == 4;
  size_t count = (size_t)atol(argv[2]) * MIB_WORDS / threads / WINDOW_WORDS * WINDOW_WORDS;
  uint64_t *words = malloc(threads * count * sizeof *words), digest = 0;
  if (!words) return 1;
  for (int i = 0; i < threads; i++) {
    parts[i] = (struct part){.words = words + i * count, .count = count};
    if (i > 0 && pthread_create(&parts[i].thread, NULL, work, &parts[i])) return 1;
  }
  work(&parts[0]);
  for (int i = 0; i < threads; i++) {
    if (i > 0) pthread_join(parts[i].thread, NULL);
    digest += parts[i].digest;
  }
  printf("%016" PRIx64 "\n", digest);
}
