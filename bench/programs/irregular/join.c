/* join ROWS: a hash join with chained buckets. Prints a digest of the matches. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

struct row {
  struct row *next;
  uint64_t key, payload[12];
};

static uint64_t hash(uint64_t key) {
  key *= 0x9E3779B97F4A7C15u;
  return (key ^ key >> 32) * 0xD6E8FEB86659FD93u >> 20;
}

int main(int argc, char **argv) {
  size_t rows = argc == 2 ? strtoul(argv[1], NULL, 10) : 0, probes = rows / 10;
  struct row **buckets = calloc(rows, sizeof *buckets), *table = malloc(rows * sizeof *table);
  uint64_t *keys = malloc(probes * sizeof *keys), digest = 0;
  if (!rows || !buckets || !table || !keys) return 1;
  for (size_t i = 0; i < rows; i++) {
    struct row **bucket = &buckets[hash(3 * i) % rows];
    table[i] = (struct row){*bucket, 3 * i, {hash(i), hash(i + 1)}};
    *bucket = &table[i];
  }
  for (size_t i = 0; i < probes; i++) keys[i] = hash(~i) % rows * 3 + (i % 8 == 0);
  for (size_t i = 0; i < probes; i++)
    for (struct row *row = buckets[hash(keys[i]) % rows]; row; row = row->next)
      if (row->key == keys[i]) digest += row->payload[0] ^ row->payload[1];
  printf("%016" PRIx64 "\n", digest);
}
