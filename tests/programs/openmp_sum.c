// Sums 64 MiB four times, with the schedule that OMP_SCHEDULE names.
#include <stdio.h>
#include <stdlib.h>

enum { WORDS = 8 << 20, PASSES = 4 };

int main(void) {
    long total = 0, *words = malloc(WORDS * sizeof *words);
    if (!words) return 1;
    for (long i = 0; i < WORDS; i++) words[i] = i ^ 5;
    for (int pass = 0; pass < PASSES; pass++) {
#pragma omp parallel for reduction(+ : total) schedule(runtime) num_threads(2)
        for (long i = 0; i < WORDS; i++) total += words[i];
    }
    printf("%ld\n", total);
}
