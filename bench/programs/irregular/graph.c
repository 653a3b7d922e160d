/* graph VERTICES: a breadth-first search of a random graph, until a fifth of it has been reached. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

enum { MAX_DEGREE = 28 };

struct vertex {
  uint32_t distance, degree;
  uint64_t weight;
  uint32_t edges[MAX_DEGREE];
};

int main(int argc, char **argv) {
  size_t count = argc == 2 ? strtoul(argv[1], NULL, 10) : 0, reached = 1;
  struct vertex *vertices = malloc(count * sizeof *vertices);
  uint32_t *queue = calloc(count, sizeof *queue);
  uint64_t random = 1, digest = 0;
  if (!count || !vertices || !queue) return 1;
  for (size_t i = 0; i < count; i++) {
    for (int edge = 0; edge < MAX_DEGREE; edge++) {
      random = random * 0xD1342543DE82EF95u + 1;
      vertices[i].edges[edge] = (random >> 32) * count >> 32;
    }
    vertices[i].distance = i == 0, vertices[i].degree = 4 + (random >> 40) % (MAX_DEGREE - 3);
    vertices[i].weight = random;
  }
  for (size_t next = 0; next < reached && reached < count / 5; next++) {
    struct vertex *from = &vertices[queue[next]];
    for (uint32_t edge = 0; edge < from->degree; edge++) {
      struct vertex *to = &vertices[from->edges[edge]];
      if (to->distance) continue;
      to->distance = from->distance + 1, digest += to->weight * to->distance;
      queue[reached++] = from->edges[edge];
    }
  }
  printf("%zu %016" PRIx64 "\n", reached, digest);
}
