/* The kernel holds on to frames for a device or a pipe, while the pager wants them gone. */
#include "cases.h"
#include <linux/aio_abi.h>
#include <linux/io_uring.h>
#include <sys/uio.h>
#include <sys/utsname.h>

/* Only UFFDIO_MOVE (Linux 6.8) tells of a pin. Without it, the manual says to lock the buffer. */
static char *for_a_device(char *buffer, size_t bytes) {
    struct utsname system;
    const char *disabled = getenv("FARMEM_DISABLE");
    CHECK(uname(&system) == 0);
    if (strverscmp(system.release, "6.8") < 0 || (disabled && strstr(disabled, "move"))) CHECK(mlock(buffer, bytes) == 0);
    return buffer;
}

/* A file of `bytes` filled with seed 1, opened with `flags`. */
static int filled_file(size_t bytes, int flags) {
    int file = open(".", O_TMPFILE | O_RDWR | flags, 0600);
    if (file < 0 && errno == EINVAL) unsupported("this file system has no O_DIRECT");
    char *source = map_far(bytes, 1);
    CHECK(write(file, source, bytes) == (ssize_t)bytes && munmap(source, bytes) == 0);
    return file;
}

static atomic_bool stop;

static void *keep_pressing(void *unused) {
    while (!stop) press();
    return unused;
}

CASE(direct_reads_under_eviction) {
    int file = filled_file(8 * MIB, O_DIRECT);
    char *target = for_a_device(map(8 * MIB), 8 * MIB);
    pthread_t presser = start_thread(keep_pressing, NULL);
    for (int round = 0; round < 3; round++) {
        fill(target, 8 * MIB, 2);
        CHECK(pread(file, target, 8 * MIB, 0) == 8 * MIB && holds(target, 8 * MIB, 1));
    }
    stop = true;
    join(presser);
}

CASE(asynchronous_direct_reads) {
    int file = filled_file(8 * MIB, O_DIRECT);
    char *target = for_a_device(map_far(8 * MIB, 2), 8 * MIB);
    aio_context_t context = 0;
    struct iocb requests[32];
    struct io_event results[32];
    CHECK(syscall(SYS_io_setup, 32, &context) == 0);
    for (size_t index = 0; index < 32; index++) {
        struct iocb *request = &requests[index];
        *request = (struct iocb){.aio_fildes = file, .aio_buf = (size_t)target + index * MIB / 4, .aio_nbytes = MIB / 4, .aio_offset = index * MIB / 4};
        CHECK(syscall(SYS_io_submit, context, 1, &request) == 1);
    }
    press();
    CHECK(syscall(SYS_io_getevents, context, 32, 32, results, NULL) == 32 && holds(target, 8 * MIB, 1));
}

static int ring;
static struct io_uring_params layout;
static char *queues;
static struct io_uring_sqe *entry;

static void register_buffer(char *buffer, size_t bytes) {
    ring = syscall(SYS_io_uring_setup, 1, &layout);
    if (ring < 0) unsupported("no io_uring");
    queues = mmap(NULL, PAGE, READ_WRITE, MAP_SHARED, ring, IORING_OFF_SQ_RING);
    entry = mmap(NULL, PAGE, READ_WRITE, MAP_SHARED, ring, IORING_OFF_SQES);
    CHECK(syscall(SYS_io_uring_register, ring, IORING_REGISTER_BUFFERS, &(struct iovec){for_a_device(buffer, bytes), bytes}, 1) == 0);
}

static void transfer(int operation, int file, char *buffer, unsigned bytes) {
    *entry = (struct io_uring_sqe){.opcode = operation, .fd = file, .addr = (size_t)buffer, .len = bytes};
    atomic_fetch_add((atomic_uint *)(queues + layout.sq_off.tail), 1);
    CHECK(syscall(SYS_io_uring_enter, ring, 1, 1, IORING_ENTER_GETEVENTS, NULL, 0) == 1);
    unsigned index = atomic_fetch_add((atomic_uint *)(queues + layout.cq_off.head), 1) % layout.cq_entries;
    CHECK(((struct io_uring_cqe *)(queues + layout.cq_off.cqes))[index].res == (int)bytes);
}

static void check_fixed_buffer(char *buffer, int file) {
    press();
    transfer(IORING_OP_READ_FIXED, file, buffer, MIB);
    press();
    CHECK(holds(buffer, MIB, 1));
    fill(buffer, MIB, 3);
    transfer(IORING_OP_WRITE_FIXED, file, buffer, MIB);
    char *copy = map(MIB);
    CHECK(pread(file, copy, MIB, 0) == MIB && holds(copy, MIB, 3));
}

CASE(fixed_buffers_stay_until_unregistered) {
    int file = filled_file(MIB, 0);
    char *buffer = map_far(MIB, 2);
    register_buffer(buffer, MIB);
    check_fixed_buffer(buffer, file);
    CHECK(syscall(SYS_io_uring_register, ring, IORING_UNREGISTER_BUFFERS, NULL, 0) == 0);
    CHECK(holds(buffer, MIB, 3));
}

CASE(fixed_buffers_across_a_fork) {
    int file = filled_file(MIB, 0);
    char *buffer = map_far(MIB, 2);
    register_buffer(buffer, MIB);
    CHECK_SUCCEEDS(IN_CHILD(CHECK(holds(buffer, MIB, 2)), press(), CHECK(holds(buffer, MIB, 2))));
    check_fixed_buffer(buffer, file);
}

/* The kernel may have no huge page to give, and before Linux 6.8 a pin does not matter. */
static bool must_find_huge_page(void) {
    char line[256];
    size_t kib = 0;
    struct utsname system;
    FILE *totals = fopen("/proc/self/smaps_rollup", "r");
    while (fgets(line, sizeof line, totals)) sscanf(line, "AnonHugePages: %zu", &kib);
    CHECK(fclose(totals) == 0 && uname(&system) == 0);
    return under_farmem() && kib > 0 && strverscmp(system.release, "6.8") >= 0;
}

static char *pinned_huge_page(void) {
    char *room = mmap(NULL, 4 * MIB, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(room != MAP_FAILED);
    char *buffer = room + -(uintptr_t)room % (2 * MIB);
    CHECK(mprotect(buffer, 2 * MIB, PROT_READ | PROT_WRITE) == 0);
    madvise(buffer, 2 * MIB, MADV_HUGEPAGE);
    register_buffer(buffer, MIB);
    return buffer;
}

CASE(fixed_buffers_in_a_huge_page_from_before_paging) {
    char *buffer = pinned_huge_page();
    check_fixed_buffer(buffer, filled_file(MIB, 0));
}

/* A change to a part of a huge page makes small entries map it, and they stay. */
CASE(fixed_buffers_in_a_huge_page_with_small_entries_from_before_paging) {
    char *buffer = pinned_huge_page(), *other = map(MIB);
    bool is_huge = must_find_huge_page();
    CHECK(mprotect(buffer + MIB, PAGE, PROT_READ) == 0 && mprotect(buffer + MIB, PAGE, READ_WRITE) == 0);
    fill(other, MIB, 2);
    check_fixed_buffer(buffer, filled_file(MIB, 0));
    CHECK(!is_huge || statistic("peak_locked_bytes") >= 2 * MIB);
    CHECK_PAGES_ON(other, MIB, 2);
}

CASE(fixed_buffers_in_a_huge_page_that_was_closed_before_paging) {
    char *buffer = pinned_huge_page();
    CHECK(mprotect(buffer, 2 * MIB, PROT_NONE) == 0);
    int file = filled_file(MIB, 0);
    press();
    CHECK(mprotect(buffer, 2 * MIB, READ_WRITE) == 0);
    check_fixed_buffer(buffer, file);
}

CASE(fixed_buffers_from_before_paging) {
    char *buffer = map(MIB);
    register_buffer(buffer, MIB);
    check_fixed_buffer(buffer, filled_file(MIB, 0));
}

/* The pipe refers to the frames without pinning them, so the pager must not reuse them. */
CASE(spliced_pages_are_not_recycled) {
    int ends[2];
    char *source = map_far(16 * PAGE, 1), *other = map_far(8 * MIB, 2), copy[16 * PAGE] __attribute__((aligned(8)));
    CHECK(pipe(ends) == 0 && vmsplice(ends[1], &(struct iovec){source, 16 * PAGE}, 1, 0) == 16 * PAGE);
    for (int round = 0; round < 2; round++) CHECK(holds(other, 8 * MIB, 2)), press();
    CHECK(read(ends[0], copy, sizeof copy) == sizeof copy && holds(copy, sizeof copy, 1) && holds(source, 16 * PAGE, 1));
}
