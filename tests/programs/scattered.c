/* Reading ahead where the pages are not evenly spaced: along arrays of addresses, and down columns. */
#include "cases.h"

enum { OBJECTS = 8192, ROWS = 4096, ROW_BYTES = 24000 };
#define BYTES (OBJECTS * PAGE)

static char *memory;

static void visit(const char *object, size_t bytes) { CHECK(holds_from(object, bytes, 1, object - memory)); }

/* Runs the statements, which touch about `pages` far pages. */
#define CHECK_READ_AHEAD(pages, ...)                                                               \
    ({                                                                                             \
        uint64_t faults = statistic("faults_blocking");                                            \
        CHECK_AT_MOST(RAISES("pages_fetched", __VA_ARGS__), (pages) * 5 / 4);                      \
        faults = statistic("faults_blocking") - faults;                                            \
        CHECK_AT_MOST(faults, (pages) / 4);                                                        \
    })

/* A far array with the address of an object at `offset` in each page, `step` words apart. */
static char **shuffled_addresses(size_t step, size_t offset) {
    memory = map_far(BYTES + PAGE, 1);
    const size_t bytes = OBJECTS * step * sizeof(char *);
    char **array = (char **)map(bytes);
    uint64_t state = 1;
    for (size_t count = 0; count < OBJECTS; count++) {
        const size_t other = next_random(&state) % (count + 1);
        array[count * step] = array[other * step];
        array[other * step] = memory + count * PAGE + offset;
    }
    make_far(array, bytes);
    return array;
}

CASE(an_array_forward) {
    char **array = shuffled_addresses(1, 128);
    CHECK_READ_AHEAD(OBJECTS, for (size_t at = 0; at < OBJECTS; at++) visit(array[at] + 64, 64));
}

CASE(an_array_of_records_backward) {
    char **array = shuffled_addresses(5, 0);
    CHECK_READ_AHEAD(OBJECTS, for (size_t at = OBJECTS; at-- > 0;) visit(array[at * 5], 64));
}

CASE(objects_that_straddle_pages) {
    char **array = shuffled_addresses(1, PAGE - 256);
    CHECK_READ_AHEAD(2 * OBJECTS, for (size_t at = 0; at < OBJECTS; at++) visit(array[at], 512));
}

CASE(two_arrays_at_once) {
    char **array = shuffled_addresses(2, 0);
    size_t next[] = {0, OBJECTS / 2};
    uint64_t state = 2;
    CHECK_READ_AHEAD(OBJECTS, while (next[0] < OBJECTS / 2 && next[1] < OBJECTS)
                                  visit(array[2 * next[next_random(&state) >> 20 & 1]++], 64));
}

CASE(an_array_in_random_order_is_not_followed) {
    char **array = shuffled_addresses(1, 0);
    uint64_t state = 3;
    CHECK_AT_MOST(RAISES("pages_prefetched", for (int count = 0; count < 5000; count++)
                                                 visit(array[next_random(&state) % OBJECTS], 64)),
                  500);
}

CASE(addresses_that_the_program_skips_do_no_harm) {
    char *forbidden = map_far(MIB, 2), *untouched = map(MIB), *unmapped = map_far(MIB, 3);
    char **array = shuffled_addresses(1, 0);
    CHECK(mprotect(forbidden, MIB, PROT_NONE) == 0 && munmap(unmapped, MIB) == 0);
    char *const wild[] = {forbidden, untouched, unmapped, NULL, (char *)-1, (char *)((size_t)1 << 47)};
    for (size_t at = 0; at < OBJECTS; at += 8) array[at] = wild[at / 8 % COUNT(wild)];
    CHECK_READ_AHEAD(OBJECTS, for (size_t at = 0; at < OBJECTS; at++) if (at % 8) visit(array[at], 64));
    CHECK(mprotect(forbidden, MIB, PROT_READ) == 0);
    CHECK(holds(forbidden, MIB, 2) && holds(untouched, MIB, 0));
}

CASE(a_column) {
    memory = map_far(ROWS * ROW_BYTES, 1);
    CHECK_READ_AHEAD(ROWS, for (size_t row = 0; row < ROWS; row++) visit(memory + row * ROW_BYTES + 800, 8));
}

CASE(a_tile_upward) {
    memory = map_far(ROWS * ROW_BYTES, 1);
    CHECK_READ_AHEAD(ROWS * 3 / 2, for (size_t row = ROWS; row-- > 0;) visit(memory + row * ROW_BYTES, PAGE / 2));
}

/* As in transposing a sparse matrix. The rows' cursors fit in the budget, with little to spare. */
CASE(rows_in_random_order_are_not_followed) {
    const size_t rows = 640, needed_pages = rows * ROW_BYTES / PAGE;
    memory = map_far(ROWS * ROW_BYTES, 1);
    char *matrix = memory + (ROWS - rows) / 2 * ROW_BYTES;
    uint64_t state = 4;
    CHECK_AT_MOST(RAISES("pages_fetched", for (size_t at = 0; at < ROW_BYTES; at += 64)
                                              for (size_t count = 0; count < rows; count++)
                                                  visit(matrix + next_random(&state) % rows * ROW_BYTES + at, 8)),
                  8 * needed_pages);
}
