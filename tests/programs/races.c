/* Threads fault on the same pages at once, and next to mappings that are changing. */
#include "cases.h"

enum { THREADS = 6 };
static char *memory;
static pthread_barrier_t barrier;
static atomic_bool stop;

static void run_threads(void *(*body)(void *), void (*meanwhile)(void)) {
    pthread_t threads[THREADS];
    pthread_barrier_init(&barrier, NULL, THREADS);
    for (size_t index = 0; index < THREADS; index++) threads[index] = start_thread(body, (void *)index);
    if (meanwhile) meanwhile();
    stop = true;
    for (size_t index = 0; index < THREADS; index++) join(threads[index]);
}

static void *read_all(void *unused) {
    pthread_barrier_wait(&barrier);
    CHECK(holds(memory, 2 * MIB, 1));
    return unused;
}

CASE(each_page_is_fetched_once) {
    memory = map_far(2 * MIB, 1);
    uint64_t before = statistic("pages_fetched");
    run_threads(read_all, NULL);
    CHECK(statistic("pages_fetched") - before < 2 * MIB / PAGE + 128);
}

static void *add_to_all(void *unused) {
    for (int round = 0; round < 3; round++) {
        pthread_barrier_wait(&barrier);
        for (size_t at = 0; at < 8 * MIB; at += PAGE) atomic_fetch_add((atomic_long *)(memory + at), 1);
    }
    return unused;
}

CASE(first_touches_and_writes_collide) {
    memory = map(8 * MIB);
    run_threads(add_to_all, NULL);
    for (size_t at = 0; at < 8 * MIB; at += PAGE) CHECK(*(long *)(memory + at) == 3 * THREADS);
}

static void *write_one_page(void *unused) {
    volatile long *counter = (long *)memory + (size_t)unused;
    for (long expected = 0; !stop; *counter = ++expected) CHECK(*counter == expected);
    return unused;
}

static void press_often(void) {
    for (int round = 0; round < 3; round++) press();
}

CASE(a_page_is_written_while_it_is_evicted) {
    memory = map(PAGE);
    run_threads(write_one_page, press_often);
}

/* Reads ahead run from the stable half into the changing one. */
static void *read_up_to_the_middle(void *unused) {
    while (!stop) CHECK(holds(memory, 5 * MIB, 1));
    return unused;
}

static void change_the_upper_half(void) {
    char *upper = memory + 5 * MIB, *elsewhere = map(MIB);
    for (uint64_t round = 0; round < 24; round++) {
        fill(upper, MIB, round + 2);
        CHECK(mprotect(memory + round * 16 * PAGE, 8 * PAGE, PROT_READ) == 0);
        if (round % 4 == 0) make_far(upper, MIB);
        if (round % 3 == 0) {
            CHECK(madvise(upper, MIB, MADV_DONTNEED) == 0);
        } else if (round % 3 == 1) {
            map_as(upper, MIB, READ_WRITE, MAP_FIXED);
        } else {
            CHECK(mremap(upper, MIB, MIB, MREMAP_MAYMOVE | MREMAP_FIXED | MREMAP_DONTUNMAP, elsewhere) == elsewhere);
            CHECK(holds(elsewhere, MIB, round + 2));
        }
        CHECK(holds(upper, MIB, 0));
    }
}

CASE(mappings_change_beside_a_stream) {
    memory = map_far(6 * MIB, 1);
    run_threads(read_up_to_the_middle, change_the_upper_half);
}

static void *read_old_or_zero(void *argument) {
    for (uint64_t state = (size_t)argument + 1; !stop;) {
        size_t at = next_random(&state) % (8 * MIB) & -8;
        uint64_t found = *(volatile uint64_t *)(memory + at);
        CHECK(found == 0 || found == pattern(1, at));
    }
    return NULL;
}

static void discard_piece_by_piece(void) {
    for (size_t at = 0; at < 8 * MIB; at += 16 * PAGE) {
        CHECK(holds_from(memory + at, PAGE, 1, at));
        if (at & 16 * PAGE) CHECK(madvise(memory + at, 16 * PAGE, MADV_DONTNEED) == 0);
        else map_as(memory + at, 16 * PAGE, READ_WRITE, MAP_FIXED);
        CHECK(holds(memory + at, 16 * PAGE, 0));
    }
}

CASE(pages_are_discarded_while_they_are_fetched) {
    memory = map_far(8 * MIB, 1);
    run_threads(read_old_or_zero, discard_piece_by_piece);
    CHECK(holds(memory, 8 * MIB, 0));
}

static void *map_use_and_unmap(void *argument) {
    for (uint64_t round = 1, state = (size_t)argument + 1; round < 16; round++) {
        size_t bytes = (next_random(&state) % 400 + 1) * PAGE;
        char *own = map(bytes);
        CHECK(holds(own, PAGE, 0));
        fill(own, bytes, state >> 44 | 1);
        CHECK((own = mremap(own, bytes, 2 * bytes, MREMAP_MAYMOVE)) != MAP_FAILED);
        CHECK(holds(own, bytes, state >> 44 | 1) && holds(own + bytes, PAGE, 0) && munmap(own, 2 * bytes) == 0);
    }
    return NULL;
}

CASE(threads_reuse_each_others_addresses) { run_threads(map_use_and_unmap, NULL); }

static void *count_in_own_pages(void *argument) {
    for (uint64_t rounds = 0; !stop; rounds++)
        for (size_t at = (size_t)argument * 8; at < MIB / 4; at += PAGE) CHECK((*(volatile uint64_t *)(memory + at))++ == rounds);
    return NULL;
}

CASE(threads_write_from_before_paging) {
    memory = map(MIB / 4);
    run_threads(count_in_own_pages, press);
}
