/* Locked pages stay local, unlocked ones leave again, and huge-page advice stops nothing. */
#include "cases.h"

static void check_stays(char *memory, size_t bytes, uint64_t seed) {
    CHECK(resident_pages(memory, bytes) == bytes / PAGE);
    press();
    CHECK(resident_pages(memory, bytes) == bytes / PAGE && holds(memory, bytes, seed));
}

static void lock_all(int flags) {
    if (geteuid() != 0) unsupported("mlockall needs CAP_IPC_LOCK");
    CHECK(mlockall(flags) == 0);
}

CASE(lock_far_pages_and_unlock_them) {
    char *memory = map_far(2 * MIB, 1);
    CHECK(mlock(memory + 100, MIB - 200) == 0);
    check_stays(memory, MIB, 1);
    CHECK_FAILS(madvise(memory, MIB, MADV_DONTNEED), EINVAL);
    CHECK(holds(memory, 2 * MIB, 1));
    fill(memory, 2 * MIB, 2);
    CHECK(munlock(memory, MIB) == 0);
    make_far(memory, 2 * MIB);
    CHECK(holds(memory, 2 * MIB, 2));
}

CASE(lock_before_paging) {
    char *memory = map(MIB / 4);
    fill(memory, MIB / 4, 1);
    CHECK(mlock(memory, MIB / 4) == 0);
    check_stays(memory, MIB / 4, 1);
}

CASE(lock_more_than_the_budget) {
    char *memory = map_far(6 * MIB, 1), *other = map_far(MIB, 2);
    CHECK(mlock(memory, 6 * MIB) == 0);
    check_stays(memory, 6 * MIB, 1);
    CHECK_PAGES_ON(other, MIB, 2);
}

CASE(lock_on_fault) {
    char *memory = map_far(MIB, 1);
    CHECK(mlock2(memory, MIB, MLOCK_ONFAULT) == 0 && holds(memory, MIB, 1));
    check_stays(memory, MIB, 1);
}

CASE(lock_inline) {
    char *memory = map_far(MIB, 1);
    CHECK(raw(SYS_mlock, (long)memory, MIB, 0, 0, 0, 0) == 0 && holds(memory, MIB, 1));
    fill(memory, MIB, 2);
    check_stays(memory, MIB, 2);
}

CASE(map_locked) {
    press();
    char *memory = map_as(NULL, MIB, READ_WRITE, MAP_LOCKED);
    fill(memory, MIB, 1);
    check_stays(memory, MIB, 1);
}

CASE(locked_pages_grow_and_move) {
    char *memory = map_far(MIB, 1);
    CHECK(mlock(memory, MIB) == 0 && (memory = mremap(memory, MIB, 2 * MIB, MREMAP_MAYMOVE)) != MAP_FAILED);
    check_stays(memory, MIB, 1);
    check_stays(memory + MIB, MIB, 0);
}

CASE(a_child_inherits_no_lock) {
    char *memory = map_far(MIB, 1);
    CHECK(mlock(memory, MIB) == 0);
    CHECK_SUCCEEDS(IN_CHILD(make_far(memory, MIB), CHECK(holds(memory, MIB, 1))));
    check_stays(memory, MIB, 1);
}

CASE(a_refused_lock_leaves_pages_evictable) {
    char *memory = map_far(MIB, 1);
    CHECK(setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){PAGE, PAGE}) == 0 && (geteuid() != 0 || setuid(65534) == 0));
    CHECK_FAILS(mlock(memory, MIB), ENOMEM);
    CHECK_PAGES_ON(memory, MIB, 1);
}

static void check_little_is_resident(void) {
    struct rusage usage;
    CHECK(getrusage(RUSAGE_SELF, &usage) == 0 && usage.ru_maxrss < 96 * 1024);
}

CASE(lock_everything_and_unlock_it) {
    char *memory = map_far(2 * MIB, 1);
    lock_all(MCL_CURRENT | MCL_FUTURE);
    char *later = map(MIB);
    fill(later, MIB, 2);
    check_stays(memory, 2 * MIB, 1);
    check_stays(later, MIB, 2);
    check_little_is_resident();
    CHECK(munlockall() == 0);
    make_far(memory, 2 * MIB), make_far(later, MIB);
    CHECK(holds(memory, 2 * MIB, 1) && holds(later, MIB, 2));
}

CASE(lock_what_is_mapped_now) {
    char *memory = map_far(MIB, 1);
    lock_all(MCL_CURRENT);
    CHECK(holds(map_far(8 * MIB, 2), 8 * MIB, 2));
    check_stays(memory, MIB, 1);
}

CASE(lock_the_future_before_paging) {
    lock_all(MCL_CURRENT | MCL_FUTURE);
    char *memory = map(8 * MIB);
    check_stays(memory, 8 * MIB, 0);
    fill(memory, 8 * MIB, 1);
    check_little_is_resident();
    CHECK_SUCCEEDS(IN_CHILD(CHECK_PAGES_ON(memory, 8 * MIB, 1)));
}

static char *huge_aligned(size_t bytes) { return (char *)(((size_t)map(bytes + 2 * MIB) + 2 * MIB - 1) & -(2 * MIB)); }

CASE(huge_page_advice) {
    char *memory = huge_aligned(8 * MIB);
    if (madvise(memory, 8 * MIB, MADV_HUGEPAGE) != 0) unsupported("no transparent huge pages");
    fill_far(memory, 8 * MIB, 1);
    CHECK_PAGES_ON(memory, 8 * MIB, 1);
}

CASE(a_huge_page_from_before_paging) {
    char *memory = map_as((void *)(1024 * GIB), 2 * MIB, READ_WRITE, 0);
    if (madvise(memory, 2 * MIB, MADV_HUGEPAGE) != 0) unsupported("no transparent huge pages");
    fill_far(memory, 2 * MIB, 1);
    CHECK(holds(memory, 2 * MIB, 1));
}

CASE(collapsing_keeps_far_pages) {
    enum { COLLAPSE = 25 };
    char *memory = huge_aligned(2 * MIB);
    fill_far(memory, 2 * MIB, 1);
    fill(memory, 8 * PAGE, 1);
    madvise(memory, 2 * MIB, COLLAPSE);
    CHECK_PAGES_ON(memory, 2 * MIB, 1);
}
