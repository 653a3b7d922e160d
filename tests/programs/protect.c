/* Protections hold on far pages, and pages of every protection can be evicted. */
#include "cases.h"
#include <setjmp.h>

static sigjmp_buf recovery;

static void recover(int signal) { siglongjmp(recovery, signal); }

static bool traps(volatile char *address, bool write) {
    signal(SIGSEGV, recover);
    if (sigsetjmp(recovery, 1)) return true;
    char value = *address;
    if (write) *address = value;
    return false;
}

CASE(reserve_then_commit) {
    char *memory = map_as(NULL, GIB, PROT_NONE, MAP_NORESERVE);
    for (size_t index = 0; index < 12; index++) {
        CHECK(mprotect(memory + index * 2 * MIB, MIB, READ_WRITE) == 0);
        fill(memory + index * 2 * MIB, MIB, index + 1);
    }
    CHECK(!under_farmem() || resident_pages(memory, 24 * MIB) * PAGE < 6 * MIB);
    for (size_t index = 0; index < 12; index++)
        CHECK(holds(memory + index * 2 * MIB, MIB, index + 1) && traps(memory + index * 2 * MIB + MIB, false));
}

CASE(read_only_pages_go_far_and_stay_read_only) {
    char *memory = map(MIB);
    fill(memory, MIB, 1);
    CHECK(mprotect(memory, MIB, PROT_READ) == 0);
    for (int round = 0; round < 2; round++) {
        make_far(memory, MIB);
        CHECK(traps(memory + 5 * PAGE, true) && holds(memory, MIB, 1) && traps(memory, true));
    }
    CHECK(mprotect(memory, MIB, READ_WRITE) == 0);
    CHECK_PAGES_ON(memory, MIB, 1);
}

CASE(inaccessible_pages_keep_their_contents) {
    char *memory = map_far(MIB, 1);
    fill(memory, MIB / 2, 1);
    CHECK(mprotect(memory, MIB, PROT_NONE) == 0);
    press();
    CHECK(traps(memory, false) && traps(memory + MIB - 1, false));
    CHECK_SUCCEEDS(IN_CHILD(CHECK(mprotect(memory, MIB, PROT_READ) == 0 && holds(memory, MIB, 1))));
    CHECK(mprotect(memory, MIB, READ_WRITE) == 0);
    make_far(memory, MIB);
    CHECK_PAGES_ON(memory, MIB, 1);
}

CASE(protections_alternate_page_by_page) {
    const int protections[] = {PROT_NONE, PROT_READ, READ_WRITE, PROT_READ | PROT_EXEC, PROT_WRITE, PROT_EXEC};
    char *memory = map(2 * MIB);
    fill(memory, 2 * MIB, 1);
    for (size_t page = 0; page < 512; page++) CHECK(mprotect(memory + page * PAGE, PAGE, protections[page % 6]) == 0);
    press();
    for (size_t page = 0; page < 512; page++)
        if (protections[page % 6] & READ_WRITE) CHECK(holds_from(memory + page * PAGE, PAGE, 1, page * PAGE));
    press();
    CHECK(mprotect(memory, 2 * MIB, READ_WRITE) == 0);
    CHECK_PAGES_ON(memory, 2 * MIB, 1);
}

static void check_code(int protection) {
    unsigned char *code = (unsigned char *)map(MIB);
    for (int generation = 0; generation < 2; generation++) {
        CHECK(mprotect(code, MIB, protection & PROT_WRITE ? protection : READ_WRITE) == 0);
        /* mov eax, value; ret */
        for (int page = 0; page < 256; page++) memcpy(code + page * PAGE, (unsigned char[]){0xb8, page, generation, 0, 0, 0xc3}, 6);
        CHECK(mprotect(code, MIB, protection) == 0);
        make_far(code, MIB);
        for (int page = 0; page < 256; page++) CHECK(((int (*)(void))(code + page * PAGE))() == page + 256 * generation);
    }
}

CASE(far_code_runs) { check_code(PROT_READ | PROT_EXEC); }

CASE(far_writable_code_runs) { check_code(READ_WRITE | PROT_EXEC); }

static size_t barrier_hits;

static void open_page(int signal, siginfo_t *fault, void *context) {
    (void)signal, (void)context;
    barrier_hits++;
    CHECK(fault->si_code == SEGV_ACCERR && mprotect((void *)((size_t)fault->si_addr & -PAGE), PAGE, READ_WRITE) == 0);
}

CASE(a_collectors_write_barrier) {
    char *memory = map_far(6 * MIB, 1);
    CHECK(sigaction(SIGSEGV, &(struct sigaction){.sa_sigaction = open_page, .sa_flags = SA_SIGINFO}, NULL) == 0);
    CHECK(mprotect(memory, 6 * MIB, PROT_READ) == 0);
    fill_far(memory, 6 * MIB, 2);
    CHECK(barrier_hits == 6 * MIB / PAGE && holds(memory, 6 * MIB, 2));
}

CASE(a_heap_block_with_a_guard_page) {
    char *block = aligned_alloc(PAGE, MIB);
    fill_far(block, MIB, 1);
    CHECK(mprotect(block + PAGE, PAGE, PROT_NONE) == 0 && holds(block, PAGE, 1) && traps(block + PAGE, false));
    press();
    CHECK(mprotect(block + PAGE, PAGE, READ_WRITE) == 0 && holds(block, MIB, 1));
    free(block);
}

CASE(protection_changes_up_to_a_hole) {
    char *memory = map(MIB);
    fill(memory, MIB, 1);
    CHECK(munmap(memory + MIB / 2, PAGE) == 0);
    CHECK_FAILS(mprotect(memory, MIB, PROT_NONE), ENOMEM);
    press();
    CHECK(traps(memory, false) && !traps(memory + MIB - 1, true));
    CHECK(mprotect(memory, MIB / 2, READ_WRITE) == 0);
    CHECK_PAGES_ON(memory, MIB / 2, 1);
}

CASE(protection_keys) {
    char *memory = map_far(MIB, 1);
    int key = pkey_alloc(0, 0);
    if (key < 0) unsupported("no protection keys");
    CHECK(pkey_mprotect(memory, MIB, READ_WRITE, key) == 0 && holds(memory, MIB, 1));
    fill(memory, MIB, 2);
    press();
    CHECK(holds(memory, MIB, 2) && pkey_set(key, PKEY_DISABLE_ACCESS) == 0 && traps(memory, false));
}

/* Collectors skip or zero the pages that mincore calls absent. */
CASE(mincore_counts_far_pages_as_present) {
    unsigned char *states = (unsigned char *)map_far(PAGE, 2);
    char *memory = map_far(MIB, 1);
    CHECK(madvise(memory, MIB / 2, MADV_DONTNEED) == 0 && mincore(memory, MIB, states) == 0);
    for (size_t page = 0; page < 256; page++) CHECK((states[page] & 1) == (page >= 128));
    CHECK(munmap(memory, PAGE) == 0);
    CHECK_FAILS(mincore(memory, MIB, states), ENOMEM);
}

CASE(populated_mappings_respect_the_budget) {
    for (int round = 0; round < 2; round++) {
        char *memory = map_as(NULL, 16 * MIB, READ_WRITE, MAP_POPULATE);
        CHECK(!under_farmem() || resident_pages(memory, 16 * MIB) * PAGE < 6 * MIB);
        CHECK_PAGES_ON(memory, MIB, 0);
    }
}
