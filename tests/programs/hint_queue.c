/* hint_try and its descriptor. The cases expect a store on the network. */
#include "cases.h"

#include <farmem_queue.h>
#include <poll.h>

static farmem_queue queue;

static bool is_readable(int timeout_ms) {
    return poll(&(struct pollfd){farmem_queue_fd(&queue), POLLIN, 0}, 1, timeout_ms) == 1;
}

static void await_pages(void) {
    CHECK(is_readable(30000));
    farmem_queue_collect(&queue);
}

CASE(a_try_does_not_wait_and_the_descriptor_tells_of_the_page) {
    char *memory = map_far(8 * MIB, 1);
    CHECK(farmem_queue_open(&queue) == 0 && !is_readable(0));
    int refused = 0;
    for (size_t at = 0; at < 8 * MIB; at += 64 * PAGE) {
        errno = EDOM;
        const bool was_there = hint_try(&queue, memory + at, .mut = 1, .size = 2 * PAGE);
        CHECK(errno == EDOM);
        refused += !was_there;
        while (!hint_try(&queue, memory + at, .mut = 1, .size = 2 * PAGE)) await_pages();
        CHECK(holds_from(memory + at, 2 * PAGE, 1, at));
    }
    CHECK(under_farmem() ? refused > 16 : refused == 0);
    CHECK_AT_MOST(statistic("faults_hinted"), 40);
    farmem_queue_collect(&queue);
    CHECK(!is_readable(20));
    farmem_queue_close(&queue);
}

CASE(more_requests_than_the_budget_holds_all_get_their_turn) {
    enum { PAGES = 4096 };
    static size_t waiting[PAGES];
    char *memory = map_far(PAGES * PAGE, 1);
    CHECK(farmem_queue_open(&queue) == 0);
    size_t count = PAGES;
    for (size_t index = 0; index < PAGES; index++) waiting[index] = index * 37 % PAGES * PAGE;
    const uint64_t fetched = RAISES("pages_fetched", {
        while (count > 0) {
            size_t kept = 0;
            for (size_t index = 0; index < count; index++) {
                const size_t at = waiting[index];
                if (hint_try(&queue, memory + at)) CHECK(holds_from(memory + at, PAGE, 1, at));
                else waiting[kept++] = at;
            }
            if ((count = kept) > 0) await_pages();
        }
    });
    CHECK_AT_MOST(fetched, 3 * PAGES);
}

static void *hint_the_page(void *page) {
    hint_fault(page);
    return NULL;
}

CASE(a_page_that_another_thread_collects_is_told_of_too) {
    char *memory = map_far(8 * MIB, 1);
    CHECK(farmem_queue_open(&queue) == 0);
    for (size_t at = 0; at < 8 * MIB; at += 64 * PAGE) {
        if (hint_try(&queue, memory + at)) continue;
        await_pages();
        if (hint_try(&queue, memory + at)) continue;
        join(start_thread(hint_the_page, memory + at));
        await_pages();
    }
}

CASE(any_address_is_harmless) {
    char *memory = map_far(8 * MIB, 1);
    CHECK(farmem_queue_open(&queue) == 0);
    CHECK(hint_try(&queue, 0) && hint_try(&queue, UINTPTR_MAX, .size = SIZE_MAX) && hint_try(&queue, &queue));
    while (!hint_try(&queue, memory, .size = SIZE_MAX)) await_pages();
    const bool was_there = hint_try(&queue, memory + 7 * MIB);
    CHECK(munmap(memory, 8 * MIB) == 0);
    if (!was_there) await_pages();
    CHECK(hint_try(&queue, memory + 7 * MIB));
    farmem_queue_close(&queue);
}

CASE(no_descriptor_means_no_queue) {
    CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){3, 3}) == 0);
    CHECK_FAILS(farmem_queue_open(&queue), EMFILE);
}
