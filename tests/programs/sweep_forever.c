/* Fills 32 MiB and checks it again and again, gently, so that there is something to watch. */
#include "check.h"

int main(void) {
  size_t words = 32 * MIB / sizeof(uint64_t);
  volatile uint64_t *heap = malloc(32 * MIB);
  if (!heap) return 1;
  for (size_t i = 0; i < words; i++) heap[i] = i + 1;
  for (int pass = 0;; pass++) {
    for (size_t i = 0; i < words; i += PAGE / sizeof *heap)
      if (heap[i] != i + 1) return 1;
    if (pass == 0) puts("swept"), fflush(stdout);
    usleep(50000);
  }
}
