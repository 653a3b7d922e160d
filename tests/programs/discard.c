/* Pages that are discarded or unmapped never come back, and their neighbours stay. */
#include "cases.h"
#include <sys/shm.h>
#include <sys/uio.h>

/* Discards the middle of a mapping whose pages are far, clean and dirty. */
static void check_discard(void (*discard)(char *, size_t)) {
    char *memory = map_far(3 * MIB, 1), *middle = memory + MIB;
    CHECK(holds_from(middle + 64 * PAGE, 8 * PAGE, 1, MIB + 64 * PAGE));
    fill(middle + 128 * PAGE, 8 * PAGE, 2);
    discard(middle, MIB);
    CHECK(holds(middle, MIB / 2, 0));
    press();
    CHECK_SUCCEEDS(IN_CHILD(CHECK(holds(middle, MIB, 0))));
    CHECK(holds(middle, MIB, 0));
    fill(middle, MIB, 3);
    press();
    CHECK(holds(memory, MIB, 1) && holds(middle, MIB, 3) && holds_from(middle + MIB, MIB, 1, 2 * MIB));
}

#define DISCARD(name, ...)                                                                         \
    static void name(char *at, size_t bytes) { __VA_ARGS__; }                                      \
    CASE(name) { check_discard(name); }

DISCARD(dont_need, CHECK(madvise(at, bytes, MADV_DONTNEED) == 0))
DISCARD(dont_need_rounds_up, CHECK(madvise(at, bytes - PAGE + 1, MADV_DONTNEED) == 0))
DISCARD(dont_need_locked, CHECK(madvise(at, bytes, MADV_DONTNEED_LOCKED) == 0))
DISCARD(dont_need_through_syscall, CHECK(syscall(SYS_madvise, at, bytes, MADV_DONTNEED) == 0))
DISCARD(map_again, CHECK(munmap(at, bytes) == 0); map_as(at, bytes, READ_WRITE, MAP_FIXED_NOREPLACE))
DISCARD(map_over, map_as(at, bytes, READ_WRITE, MAP_FIXED))
DISCARD(map_over_through_syscall, CHECK(syscall(SYS_mmap, at, bytes, READ_WRITE, ANONYMOUS | MAP_FIXED, -1, 0) == (long)at))
DISCARD(map_a_stack_over, map_as(at, bytes, READ_WRITE, MAP_FIXED | MAP_STACK))
DISCARD(map_dev_zero_over, CHECK(mmap(at, bytes, READ_WRITE, MAP_PRIVATE | MAP_FIXED, open("/dev/zero", O_RDWR), 0) == at))
DISCARD(decommit_and_commit, map_as(at, bytes, PROT_NONE, MAP_FIXED | MAP_NORESERVE); CHECK(mprotect(at, bytes, READ_WRITE) == 0))

static void attach_over(char *at, size_t bytes) {
    int segment = shmget(IPC_PRIVATE, bytes, 0600);
    CHECK(shmat(segment, at, SHM_REMAP) == at && shmctl(segment, IPC_RMID, NULL) == 0);
}

DISCARD(attach_shared_memory_over, attach_over(at, bytes))

static void advise_self(char *at, size_t bytes) {
    struct iovec range = {at, bytes};
    if (process_madvise(syscall(SYS_pidfd_open, getpid(), 0), &range, 1, MADV_DONTNEED, 0) == (ssize_t)bytes) return;
    CHECK(errno == EINVAL); /* Before Linux 6.13. */
    dont_need(at, bytes);
}

DISCARD(dont_need_through_process_madvise, advise_self(at, bytes))

CASE(free_gives_old_or_zero_pages_and_keeps_later_writes) {
    char *memory = map_far(2 * MIB, 1);
    CHECK(holds(memory, MIB / 4, 1) && madvise(memory, 2 * MIB, MADV_FREE) == 0);
    fill_far(memory + MIB, MIB, 2);
    for (size_t at = 0; at < MIB; at += PAGE) CHECK(holds_from(memory + at, PAGE, memory[at] ? 1 : 0, at));
    CHECK(holds(memory + MIB, MIB, 2));
}

CASE(advice_across_a_hole_applies_and_fails) {
    char *memory = map_far(3 * PAGE, 1);
    CHECK(munmap(memory + PAGE, PAGE) == 0);
    CHECK_FAILS(madvise(memory, 3 * PAGE, MADV_DONTNEED), ENOMEM);
    CHECK(holds(memory, PAGE, 0) && holds(memory + 2 * PAGE, PAGE, 0));
}

CASE(refused_calls_discard_nothing) {
    char *memory = map_far(MIB, 1);
    CHECK_FAILS(madvise(memory + 1, PAGE, MADV_DONTNEED), EINVAL);
    CHECK_FAILS(madvise(memory, SIZE_MAX, MADV_DONTNEED), EINVAL);
    CHECK_FAILS(madvise(memory, MIB, MADV_REMOVE), EINVAL);
    CHECK_FAILS(madvise(memory, MIB, 9999), EINVAL);
    CHECK_FAILS(munmap(memory + 1, PAGE), EINVAL);
    CHECK_FAILS(munmap(memory, 0), EINVAL);
    CHECK_FAILS(munmap(memory, SIZE_MAX - MIB), EINVAL);
    CHECK_FAILS(mmap(memory, MIB, READ_WRITE, MAP_PRIVATE | MAP_FIXED, -1, 0), EBADF);
    CHECK_FAILS(mmap(memory, MIB, READ_WRITE, ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0), EEXIST);
    CHECK_FAILS(mmap(NULL, SIZE_MAX, READ_WRITE, ANONYMOUS, -1, 0), ENOMEM);
    CHECK(madvise(memory, 0, MADV_DONTNEED) == 0);
    CHECK_PAGES_ON(memory, MIB, 1);
}

CASE(other_advice_keeps_the_contents) {
    const int advice[] = {MADV_NORMAL, MADV_RANDOM, MADV_SEQUENTIAL, MADV_WILLNEED, MADV_COLD, MADV_PAGEOUT,
                          MADV_DONTDUMP, MADV_DODUMP, MADV_POPULATE_READ, MADV_POPULATE_WRITE};
    char *memory = map_far(MIB, 1);
    for (size_t index = 0; index < COUNT(advice); index++) {
        CHECK(madvise(memory + PAGE, MIB / 2, advice[index]) == 0 && holds(memory, MIB, 1));
        make_far(memory, MIB);
    }
    CHECK(posix_madvise(memory, MIB, POSIX_MADV_DONTNEED) == 0);
    CHECK_PAGES_ON(memory, MIB, 1);
}

CASE(guard_pages_discard) {
    enum { GUARD_INSTALL = 102, GUARD_REMOVE = 103 };
    char *memory = map_far(MIB, 1);
    if (madvise(memory, 8 * PAGE, GUARD_INSTALL) != 0) unsupported("guard regions need Linux 6.13");
    CHECK(holds_from(memory + 8 * PAGE, MIB - 8 * PAGE, 1, 8 * PAGE));
    make_far(memory, MIB);
    for (size_t at = MIB; at > 8 * PAGE; at -= PAGE) CHECK(holds_from(memory + at - PAGE, PAGE, 1, at - PAGE));
    CHECK(WTERMSIG(wait_for(IN_CHILD(dirty_pages(memory, PAGE)))) == SIGSEGV);
    CHECK(madvise(memory, MIB, GUARD_REMOVE) == 0 && holds_from(memory + 8 * PAGE, PAGE, 1, 8 * PAGE));
    CHECK_PAGES_ON(memory, 8 * PAGE, 0);
}

CASE(a_file_mapped_over_far_pages_is_left_alone) {
    char *memory = map_far(MIB, 1), *source = map_far(MIB, 2);
    int file = fileno(tmpfile());
    CHECK(write(file, source, MIB) == MIB && holds(memory, MIB / 2, 1));
    CHECK(mmap(memory, MIB, READ_WRITE, MAP_PRIVATE | MAP_FIXED, file, 0) == memory && holds(memory, MIB, 2));
    fill(memory, MIB, 3);
    press();
    CHECK(holds(memory, MIB, 3) && madvise(memory, MIB, MADV_DONTNEED) == 0 && holds(memory, MIB, 2));
}
