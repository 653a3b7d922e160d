/* Fills new blocks, with no hint, in a heap that is already over its budget. Prints the traps. */
#include "check.h"

int main(void) {
    map_far(8 * MIB, 1);
    const uint64_t before = statistic("faults_first_touch");
    char *blocks[64];
    for (size_t index = 0; index < COUNT(blocks); index++) {
        blocks[index] = index % 2 ? malloc(MIB / 2) : calloc(MIB / 2, 1);
        CHECK(blocks[index] && (index % 2 || holds(blocks[index], MIB / 2, 0)));
        fill(blocks[index], MIB / 2, index + 1);
    }
    printf("%lu\n", statistic("faults_first_touch") - before);
    for (size_t index = 0; index < COUNT(blocks); index++) CHECK(holds(blocks[index], MIB / 2, index + 1));
}
