/* Threads check and advance per-page counters while the pages are evicted under them.
 *
 *     counters [HEAP_MIB [THREADS [STEPS [SEED]]]]        (16 4 5000 1)
 *
 * Each thread has a column in every page, and keeps what it should hold in static memory, which is
 * never far. All threads share all pages, so a lost write, a stale fetch or a misplaced page shows
 * at the next visit. Visits mix reads and writes, hot pages, random pages and runs in both
 * directions. Prints "ok". */
#include "check.h"

enum { MAX_THREADS = 16, MAX_PAGES = 1 << 18, HOT_PAGES = 8 };

struct page {
    uint64_t head[MAX_THREADS];
    uint64_t identity[PAGE / 8 - 2 * MAX_THREADS];
    uint64_t tail[MAX_THREADS];
};

static volatile struct page *heap;
static uint32_t expected[MAX_THREADS][MAX_PAGES];
static size_t pages, steps, seed;

static void visit(size_t thread, size_t index, bool write) {
    volatile struct page *page = &heap[index];
    uint64_t want = expected[thread][index];
    /* Writing first makes the fault a write fault; the reads below then check the old value. */
    uint64_t head = write ? __atomic_fetch_add(&page->head[thread], 1, __ATOMIC_RELAXED) : page->head[thread];
    uint64_t tail = page->tail[thread], identity = page->identity[want % COUNT(page->identity)];
    if (head != want || tail != want || identity != index + 1)
        FAIL("page %zu, thread %zu: counters %lu and %lu, not %lu; contents of page %ld", index, thread,
             head, tail, want, identity - 1);
    if (write) page->tail[thread] = ++expected[thread][index];
}

static void *work(void *argument) {
    size_t thread = (size_t)argument;
    uint64_t state = pattern(seed, thread);
    for (size_t step = 0; step < steps;) {
        uint64_t choice = next_random(&state);
        size_t index = next_random(&state) % pages, run = choice % 64 == 0 ? 48 : 1;
        size_t stride = choice & 64 ? 1 : pages - 1;
        if (choice % 4 == 1) index %= HOT_PAGES;
        for (; run > 0; run--, step++, index = (index + stride) % pages) {
            visit(thread, index, choice & 128);
            if (choice % 4 == 2) visit(thread, index, true);
        }
    }
    return NULL;
}

int main(int argc, char **argv) {
    pages = (argc > 1 ? atol(argv[1]) : 16) * MIB / PAGE;
    size_t threads = argc > 2 ? atol(argv[2]) : 4;
    steps = argc > 3 ? atol(argv[3]) : 5000;
    seed = argc > 4 ? atol(argv[4]) : 1;
    CHECK(pages >= HOT_PAGES && pages <= MAX_PAGES && threads <= MAX_THREADS && seed > 0);

    heap = (struct page *)map(pages * PAGE);
    for (size_t index = 0; index < pages; index++)
        for (size_t word = 0; word < COUNT(heap->identity); word++) heap[index].identity[word] = index + 1;

    pthread_t workers[MAX_THREADS];
    for (size_t thread = 0; thread < threads; thread++) workers[thread] = start_thread(work, (void *)thread);
    for (size_t thread = 0; thread < threads; thread++) join(workers[thread]);
    for (size_t index = 0; index < pages; index++)
        for (size_t thread = 0; thread < threads; thread++) visit(thread, index, false);
    puts("ok");
    return 0;
}
