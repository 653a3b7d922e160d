/* What the pager does, and avoids doing, for each pattern of access. Judged by its statistics. */
#include "cases.h"
#include <time.h>

enum { BUDGET_PAGES = 1024, PAGES = 8192 };
#define BYTES (PAGES * PAGE)

static char *memory;

static void visit(size_t page) { CHECK(holds_from(memory + page * PAGE, 64, 1, page * PAGE)); }

static void *dirty_and_count(void *argument) {
    for (size_t at = (size_t)argument * MIB / 4; at < BYTES; at += MIB) {
        dirty_pages(memory + at, MIB / 4);
        /* The count is no snapshot: it may see a page, and later the one that replaced it. */
        if (argument == 0 && at % (4 * MIB) == 0) CHECK_AT_MOST(resident_pages(memory, BYTES), 2 * BUDGET_PAGES);
    }
    return NULL;
}

CASE(the_budget_holds_against_writing_threads) {
    pthread_t threads[4];
    memory = map(BYTES);
    for (size_t index = 0; index < 4; index++) threads[index] = start_thread(dirty_and_count, (void *)index);
    for (size_t index = 0; index < 4; index++) join(threads[index]);
    CHECK_AT_MOST(resident_pages(memory, BYTES), BUDGET_PAGES);
    CHECK_AT_MOST(statistic("peak_resident_bytes"), BUDGET_PAGES * PAGE);
    CHECK_AT_MOST(status_bytes("RssAnon:"), BUDGET_PAGES * PAGE + 5 * MIB);
}

static void read_at_random(size_t count) {
    for (uint64_t state = 1; count > 0; count--) visit(next_random(&state) % PAGES);
}

CASE(clean_pages_are_not_written) {
    memory = map_far(BYTES, 1);
    CHECK_AT_MOST(RAISES("pages_written", CHECK(holds(memory, BYTES, 1) && holds(memory, BYTES, 1))), PAGES / 16);
    CHECK_AT_MOST(RAISES("pages_written", read_at_random(3000)), 100);
}

CASE(zero_pages_are_not_stored) {
    memory = map(BYTES);
    CHECK_AT_MOST(RAISES("pages_written", CHECK(holds(memory, BYTES, 0)), fill(memory, BYTES, 0)), 100);
    CHECK_AT_MOST(RAISES("pages_fetched", CHECK(holds(memory, BYTES, 0))), 100);
    CHECK_AT_MOST(resident_pages(memory, BYTES), BUDGET_PAGES);
}

CASE(pages_that_become_zero_come_back_zero) {
    memory = map_far(BYTES / 4, 1);
    fill_far(memory, BYTES / 4, 0);
    CHECK_AT_MOST(RAISES("pages_fetched", CHECK(holds(memory, BYTES / 4, 0))), 100);
}

CASE(first_touches_are_batched) {
    memory = map(BYTES);
    CHECK_AT_MOST(RAISES("faults_unhinted", dirty_pages(memory, BYTES)), PAGES / 8);
}

CASE(sparse_first_touches_are_not) {
    memory = map(BYTES);
    for (uint64_t state = 1, count = 0; count < 100; count++) dirty_pages(memory + next_random(&state) % PAGES * PAGE, PAGE);
    CHECK_AT_MOST(resident_pages(memory, BYTES), 300);
}

static void check_streams(size_t streams, long stride) {
    memory = map_far(BYTES, 1);
    size_t span = PAGES / streams, steps = span / labs(stride), fetched = statistic("pages_fetched");
    size_t blocking = statistic("faults_blocking");
    for (size_t step = 0; step < steps; step++)
        for (size_t stream = 0; stream < streams; stream++) visit(stream * span + (stride < 0 ? span - 1 : 0) + step * stride);
    CHECK_AT_MOST(statistic("faults_blocking") - blocking, streams * steps / 5);
    CHECK_AT_MOST(statistic("pages_fetched") - fetched, streams * steps * 5 / 4);
}

CASE(read_ahead_forward) { check_streams(1, 1); }

CASE(read_ahead_backward) { check_streams(1, -1); }

CASE(read_ahead_strided) { check_streams(1, 7); }

CASE(read_ahead_strided_backward) { check_streams(1, -5); }

CASE(read_ahead_on_four_streams) { check_streams(4, 1); }

CASE(read_ahead_stops_on_random_access) {
    memory = map_far(BYTES, 1);
    CHECK(holds(memory, BYTES, 1));
    read_at_random(500);
    /* A few reads ahead go on, as probes for a pattern that returns. */
    CHECK_AT_MOST(RAISES("pages_prefetched", read_at_random(2000)), 200);
}

CASE(a_repeated_scan_keeps_a_part_resident) {
    memory = map_far(BYTES / 2, 1);
    for (int pass = 0; pass < 2; pass++) CHECK(holds(memory, BYTES / 2, 1));
    CHECK_AT_MOST(RAISES("pages_fetched", CHECK(holds(memory, BYTES / 2, 1))), PAGES / 2 - BUDGET_PAGES / 8);
}

CASE(a_scan_that_looks_back_keeps_its_window) {
    memory = map_far(BYTES, 1);
    /* The pager's buffers and the store's sockets take a part of the budget too. */
    CHECK(holds(memory, BYTES, 1));
    const size_t lag = resident_pages(memory, BYTES) * 3 / 8;
    CHECK(lag > BUDGET_PAGES / 5);
    size_t fetched = statistic("pages_fetched");
    for (size_t page = lag; page < PAGES; page++) visit(page), visit(page - lag);
    CHECK_AT_MOST(statistic("pages_fetched") - fetched, PAGES * 5 / 4);
}

static uint64_t cpu_us(void) {
    struct timespec time;
    CHECK(clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &time) == 0);
    return time.tv_sec * 1000000 + time.tv_nsec / 1000;
}

CASE(an_idle_pager_takes_under_a_hundredth_of_a_cpu) {
    memory = map_far(8 * MIB, 1);
    CHECK(holds(memory, 8 * MIB, 1));
    if (!under_farmem()) return;
    usleep(200000); /* Reclaim runs up to its watermark. */
    uint64_t before = cpu_us();
    sleep(1);
    CHECK_AT_MOST(cpu_us() - before, 10000);
}
