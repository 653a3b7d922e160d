/* mremap, in all its modes, carries far, clean and dirty pages along. */
#include "cases.h"

/* A mapping with pages in every state, and `room` free bytes after it. */
static char *mixed(size_t room) {
    char *memory = map_as(NULL, MIB + room + PAGE, PROT_NONE, 0);
    map_as(memory, MIB, READ_WRITE, MAP_FIXED);
    fill_far(memory, MIB, 1);
    fill(memory, 8 * PAGE, 1);
    CHECK(holds_from(memory + MIB / 2, 8 * PAGE, 1, MIB / 2));
    if (room) CHECK(munmap(memory + MIB, room) == 0);
    return memory;
}

static bool is_mapped(void *address) { return msync(address, PAGE, MS_ASYNC) == 0; }

static void check_grown(char *memory) {
    CHECK(memory != MAP_FAILED);
    /* A write to a clean page must still be noticed. */
    memory[MIB / 2]++;
    make_far(memory, MIB);
    memory[MIB / 2]--;
    CHECK_SUCCEEDS(IN_CHILD(CHECK(holds(memory, MIB, 1))));
    CHECK_PAGES_ON(memory, MIB, 1);
    CHECK_PAGES_ON(memory + MIB, MIB, 0);
}

CASE(grow_in_place) {
    char *memory = mixed(MIB);
    CHECK(mremap(memory, MIB, 2 * MIB, 0) == memory);
    check_grown(memory);
}

CASE(grow_by_moving) {
    char *memory = mixed(0), *moved = mremap(memory, MIB, 2 * MIB, MREMAP_MAYMOVE);
    CHECK(moved != memory);
    map_as(memory, MIB, READ_WRITE, MAP_FIXED_NOREPLACE);
    check_grown(moved);
    CHECK_PAGES_ON(memory, MIB, 0);
}

CASE(grow_through_syscall) { check_grown((char *)syscall(SYS_mremap, mixed(0), MIB, 2 * MIB, MREMAP_MAYMOVE)); }

CASE(move_onto_far_pages) {
    char *target = map_far(2 * MIB, 2);
    CHECK(mremap(mixed(0), MIB, 2 * MIB, MREMAP_MAYMOVE | MREMAP_FIXED, target) == target);
    check_grown(target);
}

CASE(moving_fetches_nothing) {
    char *memory = map_far(16 * MIB, 1), *target = map(16 * MIB);
    uint64_t before = statistic("pages_fetched");
    CHECK(mremap(memory, 16 * MIB, 16 * MIB, MREMAP_MAYMOVE | MREMAP_FIXED, target) == target);
    CHECK(statistic("pages_fetched") - before < 64 && holds(target, 16 * MIB, 1));
}

/* With one thread, nothing else should map memory meanwhile. */
CASE(an_unmapped_range_stays_free) {
    char *memory = map(64 * MIB), *hole = map_as(NULL, 256 * MIB, PROT_NONE, 0);
    CHECK(munmap(hole, 256 * MIB) == 0);
    fill(memory, 64 * MIB, 1);
    CHECK(map_as(hole, 256 * MIB, READ_WRITE, MAP_FIXED_NOREPLACE) == hole && holds(memory, 64 * MIB, 1));
}

static void *idle(void *unused) {
    pause();
    return unused;
}

CASE(moving_into_a_hole_fetches_nothing_despite_threads) {
    start_thread(idle, NULL);
    char *memory = map_far(16 * MIB, 1), *target = map_as(NULL, 16 * MIB, PROT_NONE, 0);
    uint64_t before = statistic("pages_fetched");
    CHECK(munmap(target + MIB, 15 * MIB) == 0);
    CHECK(mremap(memory, 16 * MIB, 16 * MIB, MREMAP_MAYMOVE | MREMAP_FIXED, target) == target);
    CHECK(statistic("pages_fetched") - before < 64 && holds(target, 16 * MIB, 1));
}

CASE(move_and_leave_the_source_mapped) {
    char *memory = mixed(0), *moved = mremap(memory, MIB, MIB, MREMAP_MAYMOVE | MREMAP_DONTUNMAP, NULL);
    CHECK(moved != MAP_FAILED);
    CHECK_PAGES_ON(memory, MIB, 0);
    CHECK_PAGES_ON(moved, MIB, 1);
}

CASE(move_the_middle_and_shrink_it) {
    char *memory = map_far(4 * MIB, 1), *target = map(MIB);
    CHECK(mremap(memory + MIB, 2 * MIB, MIB, MREMAP_MAYMOVE | MREMAP_FIXED, target) == target);
    CHECK(!is_mapped(memory + MIB) && !is_mapped(memory + 2 * MIB));
    CHECK(holds(memory, MIB, 1) && holds_from(target, MIB, 1, MIB) && holds_from(memory + 3 * MIB, MIB, 1, 3 * MIB));
}

static void move_away_and_back(char *memory) {
    char *away = map(MIB);
    CHECK(mremap(memory, MIB, MIB, MREMAP_MAYMOVE | MREMAP_FIXED, away) == away);
    CHECK(mremap(away, MIB, MIB, MREMAP_MAYMOVE | MREMAP_FIXED, memory) == memory);
}

/* The kernel would merge the three, and stop watching them all. */
CASE(move_back_between_far_neighbours) {
    char *memory = map_far(3 * MIB, 1);
    move_away_and_back(memory + MIB);
    CHECK_PAGES_ON(memory, 3 * MIB, 1);
}

static void *read_thrice(void *memory) {
    for (int round = 0; round < 3; round++) CHECK(holds(memory, 16 * MIB, 1));
    return NULL;
}

CASE(move_beside_pages_that_a_thread_is_reading) {
    char *memory = map_far(18 * MIB, 1);
    pthread_t reader = start_thread(read_thrice, memory);
    do move_away_and_back(memory + 16 * MIB);
    while (pthread_tryjoin_np(reader, NULL) != 0);
}

static atomic_bool replaced;
static atomic_int reads;

static void *read_until_replaced(void *table) {
    for (uint64_t state = 1; !replaced; reads++) {
        size_t at = next_random(&state) % 64 * PAGE;
        CHECK(holds_from((char *)table + at, 8, 1, at));
    }
    return NULL;
}

CASE(replace_pages_that_a_thread_is_reading_by_equal_ones) {
    char *table = map_far(8 * MIB, 1);
    for (int round = 0; round < 10; round++) {
        char *copy = map_far(8 * MIB, 1);
        replaced = false;
        reads = 0;
        pthread_t reader = start_thread(read_until_replaced, table);
        while (reads < 10000) sched_yield();
        CHECK(mremap(copy, 8 * MIB, 8 * MIB, MREMAP_MAYMOVE | MREMAP_FIXED, table) == table);
        replaced = true;
        join(reader);
        CHECK(holds(table, 8 * MIB, 1));
    }
}

/* Moves 3 MiB that are not one mapping, which takes Linux 6.17. */
static void move_several(char *source, char *target) {
    char *moved = mremap(source, 3 * MIB, 3 * MIB, MREMAP_MAYMOVE | MREMAP_FIXED, target);
    if (moved == MAP_FAILED && errno == EFAULT && !under_farmem()) unsupported("mremap moves one mapping at a time");
    CHECK(moved == target && !is_mapped(source));
}

CASE(the_target_stays_opposite_a_hole) {
    char *target = map_far(3 * MIB, 1), *source = map_far(3 * MIB, 2);
    CHECK(mmap(source, MIB, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS | MAP_FIXED, -1, 0) == source);
    CHECK(munmap(source + MIB, MIB) == 0);
    move_several(source, target);
    press();
    CHECK(holds(target, MIB, 0) && holds_from(target + MIB, MIB, 1, MIB) && holds_from(target + 2 * MIB, MIB, 2, 2 * MIB));
}

CASE(several_mappings_move_in_one_call) {
    char *source = map_far(3 * MIB, 1), *target = map(3 * MIB);
    /* farmem keeps track of the first difference, and only the kernel of the second. */
    CHECK(mprotect(source, PAGE, PROT_READ) == 0 && madvise(source + MIB + PAGE, MIB, MADV_DONTDUMP) == 0);
    move_several(source, target);
    CHECK(mprotect(target, PAGE, READ_WRITE) == 0);
    CHECK_PAGES_ON(target, 3 * MIB, 1);
}

CASE(shrink_and_grow_again) {
    char *memory = map_far(2 * MIB, 1);
    CHECK(mremap(memory, 2 * MIB, MIB - 5, 0) == memory && !is_mapped(memory + MIB));
    check_grown(mremap(memory, MIB - 5, 2 * MIB, 0));
}

CASE(growth_from_before_paging) {
    char *memory = map(PAGE);
    fill(memory, PAGE, 1);
    CHECK((memory = mremap(memory, PAGE, 32 * MIB, MREMAP_MAYMOVE)) != MAP_FAILED);
    dirty_pages(memory + PAGE, 32 * MIB - PAGE);
    CHECK(!under_farmem() || resident_pages(memory, 32 * MIB) * PAGE <= budget_bytes());
    CHECK(holds(memory, PAGE, 1));
}

/* Maps a MiB in four calls, each of which the kernel merges with the last. */
static char *in_quarters(char *memory, int flags) {
    for (size_t at = 0; at < MIB; at += MIB / 4) {
        map_as(memory + at, MIB / 4, READ_WRITE, MAP_FIXED | flags);
        fill_far(memory, at + MIB / 4, 1);
    }
    return memory;
}

CASE(neighbours_merge_into_one_mapping) {
    check_grown(mremap(in_quarters(map_as(NULL, MIB, PROT_NONE, 0), 0), MIB, 2 * MIB, MREMAP_MAYMOVE));
}

/* The last quarter could merge with the next MiB too, which is like the loader's: written, and unseen. */
static char *beside_unmanaged_memory(int flags) {
    char *memory = map_as(NULL, 2 * MIB, PROT_NONE, 0);
    CHECK(raw(SYS_mmap, (long)memory + MIB, MIB, READ_WRITE, ANONYMOUS | MAP_FIXED | flags, -1, 0) > 0);
    fill(memory + MIB, MIB, 2);
    return in_quarters(memory, flags);
}

CASE(pieces_beside_unmanaged_memory_grow_by_moving) {
    for (int flags = 0; flags <= MAP_NORESERVE; flags += MAP_NORESERVE) {
        char *memory = beside_unmanaged_memory(flags);
        CHECK_FAILS(mremap(memory, MIB, 2 * MIB, 0), ENOMEM);
        char *moved = mremap(memory, MIB, 2 * MIB, MREMAP_MAYMOVE);
        CHECK(!is_mapped(memory) && !is_mapped(memory + MIB - PAGE) && holds(memory + MIB, MIB, 2));
        check_grown(moved);
    }
}

CASE(pieces_beside_unmanaged_memory_grow_in_place) {
    char *memory = beside_unmanaged_memory(MAP_NORESERVE);
    CHECK(munmap(memory + MIB, MIB) == 0 && mremap(memory, MIB, 2 * MIB, 0) == memory);
    check_grown(memory);
}

CASE(pieces_beside_unmanaged_memory_shrink_onto_a_target) {
    char *memory = beside_unmanaged_memory(MAP_NORESERVE), *target = map_far(MIB, 3);
    CHECK(mremap(memory, MIB, MIB - PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, target) == target);
    CHECK(!is_mapped(memory + MIB - PAGE) && holds_from(target + MIB - PAGE, PAGE, 3, MIB - PAGE));
    CHECK_PAGES_ON(target, MIB - PAGE, 1);
}

CASE(a_shared_mapping_moves_onto_far_pages) {
    char *target = mixed(0), *shared = mmap(NULL, MIB, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    fill(shared, MIB, 2);
    CHECK(mremap(shared, 0, MIB, MREMAP_MAYMOVE | MREMAP_FIXED, target) == target);
    press();
    CHECK(holds(target, MIB, 2));
}

CASE(protection_and_advice_move_too) {
    char *memory = mixed(0);
    CHECK(madvise(memory, MIB, MADV_WIPEONFORK) == 0 && mprotect(memory, MIB, PROT_READ) == 0);
    CHECK((memory = mremap(memory, MIB, 2 * MIB, MREMAP_MAYMOVE)) != MAP_FAILED);
    CHECK(WTERMSIG(wait_for(IN_CHILD(CHECK(holds(memory, MIB, 0)), dirty_pages(memory + MIB, PAGE)))) == SIGSEGV);
    CHECK(holds(memory, MIB, 1));
}

CASE(refused_calls_change_nothing) {
    char *memory = mixed(0), *target = map_far(MIB, 2);
    CHECK_FAILS(mremap(memory, MIB, 2 * MIB, 0), ENOMEM);
    CHECK_FAILS(mremap(memory, MIB, 0, MREMAP_MAYMOVE), EINVAL);
    CHECK_FAILS(mremap(memory + 1, MIB, MIB, MREMAP_MAYMOVE), EINVAL);
    CHECK_FAILS(mremap(memory, MIB, MIB, MREMAP_FIXED, target), EINVAL);
    CHECK_FAILS(mremap(memory, MIB, MIB, MREMAP_MAYMOVE | MREMAP_FIXED, memory + PAGE), EINVAL);
    CHECK_FAILS(mremap(memory, MIB + PAGE, 4 * MIB, MREMAP_MAYMOVE), EFAULT);
    CHECK_PAGES_ON(memory, MIB, 1);
    CHECK_PAGES_ON(target, MIB, 2);
}
