/* Heaps larger than the machine's RAM are granted, and absurd ones are not. */
#include "cases.h"
#include <sys/sysinfo.h>

#define ABSURD (64 * 1024 * GIB)

/* Natively such a heap is refused, so that run takes a small one. */
static size_t heap_bytes(void) {
    struct sysinfo machine;
    CHECK(sysinfo(&machine) == 0);
    return under_farmem() ? 2 * (machine.totalram + machine.totalswap) * machine.mem_unit & -MIB : 64 * MIB;
}

static void use_both_ends_and_fork(char *heap, size_t bytes) {
    CHECK(heap && heap != MAP_FAILED);
    fill_far(heap, MIB, 1);
    fill_far(heap + bytes - MIB, MIB, 2);
    CHECK_SUCCEEDS(IN_CHILD(CHECK(holds(heap, MIB, 1) && holds(heap + bytes - MIB, MIB, 2))));
    CHECK(holds(heap, MIB, 1) && holds(heap + bytes - MIB, MIB, 2));
}

CASE(one_mapping) { use_both_ends_and_fork(map(heap_bytes()), heap_bytes()); }

CASE(one_block) { use_both_ends_and_fork(malloc(heap_bytes()), heap_bytes()); }

CASE(a_part_of_a_reservation_from_before_paging) {
    char *heap = map_as(NULL, ABSURD / 2, PROT_NONE, 0);
    CHECK(mprotect(heap, heap_bytes(), READ_WRITE) == 0);
    use_both_ends_and_fork(heap, heap_bytes());
}

CASE(growth_from_before_paging) {
    use_both_ends_and_fork(mremap(map(PAGE), PAGE, heap_bytes(), MREMAP_MAYMOVE), heap_bytes());
}

CASE(small_mappings_that_merge) {
    size_t bytes = heap_bytes() & -(16 * MIB);
    char *heap = map_as(NULL, bytes, PROT_NONE, 0);
    for (size_t at = 0; at < bytes; at += 16 * MIB) map_as(heap + at, 16 * MIB, READ_WRITE, MAP_FIXED);
    use_both_ends_and_fork(heap, bytes);
}

static void require_default_overcommit(void) {
    if (fgetc(fopen("/proc/sys/vm/overcommit_memory", "r")) != '0') unsupported("vm.overcommit_memory is not 0");
}

CASE(absurd_mappings_are_refused) {
    require_default_overcommit();
    char *memory = map_far(MIB, 1), *reserved = map_as(NULL, ABSURD / 2, PROT_NONE, 0);
    CHECK_FAILS(mprotect(reserved, ABSURD / 2, READ_WRITE), ENOMEM);
    CHECK(mprotect(reserved, ABSURD / 2, PROT_READ) == 0 && munmap(reserved, ABSURD / 2) == 0);
    CHECK_FAILS(mmap(NULL, ABSURD / 2, READ_WRITE, ANONYMOUS, -1, 0), ENOMEM);
    CHECK_FAILS(mremap(memory, MIB, ABSURD / 2, MREMAP_MAYMOVE), ENOMEM);
    CHECK_PAGES_ON(memory, MIB, 1);
}

CASE(absurd_blocks_are_refused) {
    require_default_overcommit();
    char *block = malloc_far(MIB, 1);
    void *volatile result = block;
    CHECK(!realloc(result, ABSURD) && errno == ENOMEM && holds(block, MIB, 1));
    CHECK(!(result = malloc(ABSURD)) && errno == ENOMEM);
    CHECK(!(result = calloc(ABSURD / 8, 8)) && errno == ENOMEM);
    CHECK(!(result = aligned_alloc(PAGE, ABSURD)) && errno == ENOMEM);
}

CASE(unreserved_mappings_have_no_bound) {
    require_default_overcommit();
    char *heap = map_as(NULL, ABSURD / 2, READ_WRITE, MAP_NORESERVE);
    CHECK(mprotect(heap, ABSURD / 2, PROT_NONE) == 0 && mprotect(heap, ABSURD / 2, READ_WRITE) == 0);
    use_both_ends_and_fork(heap, ABSURD / 2);
}
