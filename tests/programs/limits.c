/* Cost follows the pages touched, not the number or size of mappings. */
#include "cases.h"

CASE(twenty_thousand_mappings) {
    static char *mappings[20000];
    for (size_t index = 0; index < COUNT(mappings); index++) {
        mappings[index] = map(2 * PAGE);
        CHECK(mprotect(mappings[index] + PAGE, PAGE, PROT_NONE) == 0);
        if (index % 4 == 0) fill(mappings[index], 64, index + 1);
    }
    make_far(mappings[0], PAGE);
    CHECK_SUCCEEDS(IN_CHILD(CHECK(holds(mappings[0], 64, 1))));
    for (size_t index = 0; index < COUNT(mappings); index++)
        CHECK((index % 4 || holds(mappings[index], 64, index + 1)) && munmap(mappings[index], 2 * PAGE) == 0);
}

static void use_sparsely(size_t bytes, int protection) {
    char *memory = map_as(NULL, bytes, protection, MAP_NORESERVE);
    for (size_t index = 0; index < 64; index++) {
        CHECK(mprotect(memory + bytes / 64 * index, PAGE, READ_WRITE) == 0);
        fill(memory + bytes / 64 * index, PAGE, index + 1);
    }
    make_far(memory, PAGE);
    CHECK_SUCCEEDS(IN_CHILD(CHECK(holds(memory, PAGE, 1) && status_bytes("RssAnon:") < 32 * MIB)));
    for (size_t index = 0; index < 64; index++) CHECK(holds(memory + bytes / 64 * index, PAGE, index + 1));
    CHECK(madvise(memory, bytes, MADV_DONTNEED) == 0 && holds(memory, PAGE, 0));
    CHECK(status_bytes("RssAnon:") < 32 * MIB && status_bytes("VmPTE:") < 4 * MIB && munmap(memory, bytes) == 0);
}

CASE(a_terabyte_used_sparsely) { use_sparsely(1024 * GIB, READ_WRITE); }

CASE(thirty_two_terabytes_reserved) { use_sparsely(32 * 1024 * GIB, PROT_NONE); }

CASE(a_mapping_across_gigabyte_boundaries) {
    char *wide = map_as(NULL, 3 * GIB, READ_WRITE, MAP_NORESERVE);
    char *memory = (char *)(((size_t)wide + 2 * GIB) & -GIB) - MIB;
    fill_far(memory, 2 * MIB, 1);
    CHECK(mremap(memory, 2 * MIB, 2 * MIB, MREMAP_MAYMOVE | MREMAP_FIXED, wide) == wide && holds(wide, 2 * MIB, 1));
}

CASE(low_addresses) {
    char *memory = map_as(NULL, MIB, READ_WRITE, MAP_32BIT);
    CHECK_PAGES_ON(memory, MIB, 0);
}

CASE(an_address_space_limit) {
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){512 * MIB, 512 * MIB}) == 0);
    char *memory = malloc_far(8 * MIB, 1);
    void *volatile refused = malloc(GIB);
    CHECK(!refused && errno == ENOMEM);
    CHECK_FAILS(mmap(NULL, GIB, READ_WRITE, ANONYMOUS, -1, 0), ENOMEM);
    CHECK_SUCCEEDS(IN_CHILD(CHECK_PAGES_ON(memory, 8 * MIB, 1)));
}

CASE(the_kernels_limit_on_mappings) {
    size_t limit, pages = 1 << 18, page = 1;
    CHECK(fscanf(fopen("/proc/sys/vm/max_map_count", "r"), "%zu", &limit) == 1);
    if (limit >= pages) unsupported("vm.max_map_count is too high to reach");
    char *memory = map_far(8 * MIB, 1), *striped = map_as(NULL, pages * PAGE, READ_WRITE, MAP_NORESERVE);
    while (mprotect(striped + page * PAGE, PAGE, PROT_READ) == 0) page += 2;
    CHECK(errno == ENOMEM && page > limit - 1000);
    CHECK_FAILS(munmap(memory + PAGE, PAGE), ENOMEM);
    CHECK(holds(memory, 8 * MIB, 1) && munmap(striped, pages * PAGE) == 0);
    CHECK_PAGES_ON(memory, 8 * MIB, 1);
}
