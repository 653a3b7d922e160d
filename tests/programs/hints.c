/* The hinted path on OS threads. */
#include "cases.h"

#include <farmem.h>

#define CHECK_COUNT(condition) CHECK(!under_farmem() || (condition))

static uint64_t traps(void) { return statistic("faults_unhinted"); }
static uint64_t fetched(void) { return statistic("pages_fetched"); }
static bool local(const void *memory, size_t bytes) {
    return resident_pages(memory, bytes) == bytes / PAGE;
}

CASE(any_address_is_harmless) {
    char *far = map_far(8 * MIB, 1), *freed = malloc_far(MIB, 2), *unmapped = map_far(MIB, 3);
    char *forbidden = map_far(MIB, 4), *read_only = map_far(MIB, 5), on_stack = 7;
    const uintptr_t addresses[] = {0, 1, (uintptr_t)&on_stack, (uintptr_t)freed, (uintptr_t)unmapped,
                                   (uintptr_t)forbidden, (uintptr_t)read_only, (uintptr_t)"text",
                                   (uintptr_t)far + 8 * MIB - 1, (uintptr_t)far | 1ul << 47,
                                   (1ul << 47) - 1, 1ul << 63, UINTPTR_MAX};
    free(freed);
    CHECK(munmap(unmapped, MIB) == 0 && mprotect(forbidden, MIB, PROT_NONE) == 0);
    CHECK(mprotect(read_only, MIB, PROT_READ) == 0);
    errno = EDOM;
    for (size_t index = 0; index < COUNT(addresses); index++) {
        hint_fault(addresses[index]);
        hint_fault(addresses[index], .mut = 1, .size = 3 * PAGE, .rdahead = INT32_MAX);
        hint_fault(addresses[index], .size = SIZE_MAX, .rdahead = INT32_MIN, .ev_prio = 255);
    }
    farmem_prefetch((const void *const *)addresses, COUNT(addresses));
    CHECK(errno == EDOM && on_stack == 7 && mprotect(forbidden, MIB, PROT_READ) == 0);
    CHECK(holds(far, 8 * MIB, 1) && holds(forbidden, MIB, 4) && holds(read_only, MIB, 5));
    CHECK(holds(map_as(unmapped, MIB, READ_WRITE, 0), MIB, 0));
}

CASE(random_reads_and_writes_do_not_trap) {
    const size_t pages = 4096, rounds = 3 * pages;
    uint64_t *memory = (uint64_t *)map_far(pages * PAGE, 1), state = 1, written = 0;
    const uint64_t before = traps();
    for (size_t round = 0; round < rounds; round++) {
        const size_t word = next_random(&state) % pages * (PAGE / 8);
        const bool write = round % 3 == 0;
        hint_fault(&memory[word], .mut = write);
        CHECK(memory[word] == pattern(1, word * 8));
        if (write) memory[word + 1]++, written++;
    }
    CHECK_COUNT(traps() - before <= rounds / 100 && statistic("faults_hinted") > rounds / 2);
    for (size_t at = 8; at < pages * PAGE; at += PAGE) written -= memory[at / 8] - pattern(1, at);
    CHECK(written == 0);
}

CASE(writes_after_read_hints_soon_stop_trapping) {
    const size_t pages = 4096;
    char *memory = map_far(pages * PAGE, 1);
    const uint64_t before = traps();
    for (size_t step = 0; step < pages; step++) {
        const size_t at = step * 37 % pages * PAGE;
        hint_fault(memory + at);
        CHECK(holds_from(memory + at, PAGE, 1, at));
        memory[at] = 0;
    }
    CHECK_COUNT(traps() - before <= pages / 8);
}

CASE(size_brings_in_the_whole_region) {
    char *memory = map_far(8 * MIB, 1);
    const uint64_t before = traps();
    hint_fault(memory + PAGE - 8, .size = 100 * PAGE + 16);
    CHECK(local(memory, 102 * PAGE) && holds(memory, 102 * PAGE, 1));
    CHECK_COUNT(traps() == before && resident_pages(memory, 8 * MIB) == 102);
}

CASE(a_region_larger_than_the_budget_returns) {
    char *memory = map_far(16 * MIB, 1);
    hint_fault(memory, .size = 16 * MIB, .mut = 1);
    CHECK(local(memory, PAGE) && holds(memory, 16 * MIB, 1));
    CHECK_COUNT(statistic("peak_resident_bytes") <= 4 * MIB);
}

static void scan(int rdahead) {
    const size_t bytes = 8 * MIB, pages = bytes / PAGE;
    char *memory = map_far(bytes, 1);
    const uint64_t blocked = statistic("faults_blocking"), before = traps(), read = fetched();
    for (size_t page = 0; page < pages; page++) {
        const size_t at = (rdahead < 0 ? pages - 1 - page : page) * PAGE;
        hint_fault(memory + at, .rdahead = rdahead, .seq = 1);
        CHECK(holds_from(memory + at, PAGE, 1, at));
    }
    CHECK_COUNT(statistic("faults_blocking") - blocked <= pages / 16 && traps() - before <= 4);
    CHECK_COUNT(fetched() - read <= pages + pages / 8 && statistic("pages_prefetched") > pages / 2);
}

CASE(read_ahead_forwards) { scan(31); }
CASE(read_ahead_backwards) { scan(-31); }

CASE(a_repeated_scan_of_single_pages_keeps_a_part_resident) {
    const size_t bytes = 16 * MIB;
    char *memory = map_far(bytes, 1);
    uint64_t before = 0;
    for (int pass = 0; pass < 3; pass++) {
        before = fetched();
        for (size_t at = 0; at < bytes; at += PAGE) {
            hint_fault(memory + at);
            CHECK(holds_from(memory + at, PAGE, 1, at));
        }
    }
    CHECK_COUNT(fetched() - before <= (bytes - MIB / 2) / PAGE);
}

CASE(untouched_memory_is_mapped_in_batches) {
    const size_t bytes = 16 * MIB;
    char *memory = map(bytes);
    const uint64_t before = traps();
    for (size_t at = 0; at < bytes; at += PAGE) {
        hint_fault(memory + at, .mut = 1);
        CHECK(holds(memory + at, PAGE, 0));
        memory[at] = 1;
    }
    CHECK_COUNT(traps() - before <= 8 && statistic("faults_hinted") <= bytes / PAGE / 4);
}

CASE(prefetch_needs_no_further_call) {
    char *memory = map_far(8 * MIB, 1);
    const void *list[100];
    for (size_t index = 0; index < COUNT(list); index++) list[index] = memory + index * 17 * PAGE;
    const uint64_t before = fetched(), trapped = traps();
    farmem_prefetch(list, COUNT(list));
    while (resident_pages(memory, 8 * MIB) < COUNT(list)) usleep(1000);
    for (size_t index = 0; index < COUNT(list); index++) {
        CHECK(holds_from(list[index], PAGE, 1, index * 17 * PAGE));
    }
    /* From a server, reads that the thread does not collect are stolen, and so made twice. */
    CHECK_COUNT(fetched() - before <= 2 * COUNT(list) && traps() == trapped);
}

enum { RACERS = 4, RACED_PAGES = 200 };
static pthread_barrier_t barrier;

static void *race(void *memory) {
    for (size_t at = 0; at < RACED_PAGES * PAGE; at += PAGE) {
        pthread_barrier_wait(&barrier);
        hint_fault((char *)memory + at);
        CHECK(holds_from((char *)memory + at, PAGE, 1, at));
    }
    return NULL;
}

CASE(concurrent_misses_share_one_fetch) {
    char *memory = map(RACED_PAGES * PAGE);
    pthread_t threads[RACERS - 1];
    CHECK(pthread_barrier_init(&barrier, NULL, RACERS) == 0);
    for (size_t index = 0; index < COUNT(threads); index++) threads[index] = start_thread(race, memory);
    fill_far(memory, RACED_PAGES * PAGE, 1);
    const uint64_t before = fetched();
    race(memory);
    CHECK_COUNT(fetched() - before <= RACED_PAGES + RACED_PAGES / 4);
    for (size_t index = 0; index < COUNT(threads); index++) join(threads[index]);
}

static void *check_hinted(void *memory) {
    for (size_t at = 0; at < MIB; at += PAGE) {
        hint_fault((char *)memory + at, .rdahead = 3);
        CHECK(holds_from((char *)memory + at, PAGE, 1, at));
    }
    return NULL;
}

CASE(threads_come_and_go) {
    char *memory[8];
    for (size_t index = 0; index < COUNT(memory); index++) memory[index] = map_far(MIB, 1);
    for (size_t round = 0; round < 100; round++) join(start_thread(check_hinted, memory[round % 8]));
}

CASE(a_forked_child_hints) {
    char *memory = map_far(MIB, 1);
    hint_fault(memory, .rdahead = 16);
    const pid_t child = IN_CHILD(check_hinted(memory));
    check_hinted(memory);
    CHECK_SUCCEEDS(child);
}

CASE(hints_survive_closed_descriptors) {
    char *memory = map_far(MIB, 1);
    check_hinted(memory);
    make_far(memory, MIB);
    closefrom(3);
    check_hinted(memory);
}

static char *handled_memory;

static void hint_in_handler(int signal) {
    static size_t at;
    at = (at + 37 * PAGE) % (8 * MIB);
    hint_fault(handled_memory + at);
    CHECK(signal == SIGALRM && holds_from(handled_memory + at, 64, 1, at));
}

CASE(a_signal_handler_interrupts_a_hint) {
    handled_memory = map_far(8 * MIB, 1);
    CHECK(signal(SIGALRM, hint_in_handler) != SIG_ERR);
    uint64_t state = 1;
    for (int round = 0; round < 4000; round++) {
        const size_t at = next_random(&state) % (8 * MIB / PAGE) * PAGE;
        if (round % 8 == 0) ualarm(1 + round % 50, 0);
        hint_fault(handled_memory + at);
        CHECK(holds_from(handled_memory + at, 64, 1, at));
    }
    ualarm(0, 0);
}
