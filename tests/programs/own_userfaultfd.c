/* The program registers its memory with a userfaultfd of its own. */
#include "cases.h"
#include <linux/io_uring.h>
#include <linux/userfaultfd.h>
#include <sys/ioctl.h>
#include <sys/uio.h>

enum { MISSING = UFFDIO_REGISTER_MODE_MISSING, PROTECTED = UFFDIO_REGISTER_MODE_WP, SERVED = 7 };
/* Linux 6.8. */
#define MOVE 0xC028AA05

static int uffd;
static atomic_size_t faults;
static char *heap;

static int open_userfaultfd(uint64_t features) {
    int fd = syscall(SYS_userfaultfd, UFFD_USER_MODE_ONLY);
    if (fd < 0) unsupported("no userfaultfd system call");
    CHECK(ioctl(fd, UFFDIO_API, &(struct uffdio_api){UFFD_API, features, 0}) == 0);
    return fd;
}

static struct uffdio_register *registration(void *memory, size_t bytes, int mode) {
    static struct uffdio_register request;
    request = (struct uffdio_register){{(size_t)memory, bytes}, mode, 0};
    return &request;
}

static int protect(size_t start, size_t bytes, int mode) {
    return ioctl(uffd, UFFDIO_WRITEPROTECT, &(struct uffdio_writeprotect){{start, bytes}, mode});
}

/* Fills missing pages from a far one and lets writes through. It needs a far page before each message. */
static void *serve(void *source) {
    for (size_t round = 0;; round++) {
        struct uffd_msg message;
        if (heap) usleep(20000), CHECK(holds_from(heap + round % 8 * MIB, 8, 1, round % 8 * MIB));
        CHECK(read(uffd, &message, sizeof message) == sizeof message);
        faults++;
        if (message.event != UFFD_EVENT_PAGEFAULT) continue;
        size_t page = message.arg.pagefault.address & -PAGE;
        if (message.arg.pagefault.flags & UFFD_PAGEFAULT_FLAG_WP) CHECK(protect(page, PAGE, 0) == 0);
        else CHECK(ioctl(uffd, UFFDIO_COPY, &(struct uffdio_copy){page, (size_t)source, PAGE, 0, 0}) == 0);
    }
    return NULL;
}

static void start_serving(uint64_t features) {
    char *source = map(PAGE);
    fill(source, PAGE, SERVED);
    uffd = open_userfaultfd(features);
    start_thread(serve, source);
}

static void check_served(char *memory, size_t bytes) {
    size_t before = faults;
    for (size_t at = 0; at < bytes; at += PAGE) CHECK(holds(memory + at, PAGE, SERVED));
    CHECK(faults - before == bytes / PAGE);
}

CASE(far_pages_come_along_and_untouched_ones_stay_missing) {
    char *memory = map(16 * MIB);
    size_t filled = 12 * MIB + PAGE;
    fill(memory, filled, 1);
    start_serving(0);
    CHECK(ioctl(uffd, UFFDIO_REGISTER, registration(memory + MIB, 12 * MIB, MISSING)) == 0);
    press();
    CHECK_SUCCEEDS(IN_CHILD(CHECK(holds(memory, filled, 1))));
    CHECK(holds(memory, filled, 1) && faults == 0);
    check_served(memory + filled, MIB - PAGE);
    CHECK_PAGES_ON(memory, MIB, 1);
    CHECK_PAGES_ON(memory + 13 * MIB, MIB, 0);
}

CASE(through_syscall_from_before_paging) {
    char *memory = map(MIB);
    fill(memory, MIB / 2, 1);
    start_serving(0);
    CHECK(syscall(SYS_ioctl, uffd, UFFDIO_REGISTER, registration(memory, MIB, MISSING)) == 0);
    CHECK(holds(map_far(16 * MIB, 2), 16 * MIB, 2));
    CHECK(holds(memory, MIB / 2, 1));
    check_served(memory + MIB / 2, MIB / 2);
}

CASE(closed_far_pages_through_syscall) {
    char *memory = map_far(MIB, 1);
    start_serving(0);
    CHECK(mprotect(memory, MIB, PROT_NONE) == 0);
    CHECK(syscall(SYS_ioctl, uffd, UFFDIO_REGISTER, registration(memory, MIB, MISSING)) == 0);
    CHECK(mprotect(memory, MIB, PROT_READ) == 0 && holds(memory, MIB, 1) && faults == 0);
}

CASE(writes_to_a_block_are_tracked) {
    char *block = aligned_alloc(PAGE, MIB);
    fill(block, MIB, 0);
    fill(block, MIB / 2, 1);
    make_far(block, MIB);
    start_serving(0);
    CHECK(ioctl(uffd, UFFDIO_REGISTER, registration(block, MIB, PROTECTED)) == 0);
    CHECK(protect((size_t)block, MIB, UFFDIO_WRITEPROTECT_MODE_WP) == 0 && holds(block, MIB / 2, 1));
    dirty_pages(block, MIB);
    CHECK(faults == MIB / PAGE);
}

CASE(an_unregistered_range_pages_again) {
    char *memory = map_far(3 * MIB, 1);
    start_serving(0);
    CHECK(ioctl(uffd, UFFDIO_REGISTER, registration(memory + MIB, MIB, MISSING)) == 0);
    CHECK(ioctl(uffd, UFFDIO_UNREGISTER, &(struct uffdio_range){(size_t)memory, 3 * MIB}) == 0);
    CHECK_PAGES_ON(memory, 3 * MIB, 1);
}

CASE(refused_requests_change_nothing) {
    char *memory = map_far(2 * MIB, 1);
    start_serving(0);
    CHECK_FAILS(ioctl(uffd, UFFDIO_REGISTER, registration(memory, MIB, 0)), EINVAL);
    CHECK_FAILS(ioctl(uffd, UFFDIO_REGISTER, registration(memory + 1, MIB, MISSING)), EINVAL);
    CHECK_FAILS(ioctl(uffd, UFFDIO_REGISTER, NULL), EFAULT);
    CHECK(ioctl(uffd, UFFDIO_REGISTER, registration(memory + MIB, MIB, MISSING)) == 0);
    CHECK_FAILS(ioctl(open_userfaultfd(0), UFFDIO_REGISTER, registration(memory, 2 * MIB, MISSING)), EBUSY);
    CHECK(holds(memory, 2 * MIB, 1));
    CHECK_PAGES_ON(memory, MIB, 1);
}

CASE(far_pages_are_moved_in) {
    char *memory = map(MIB), *source = map_far(MIB, 1);
    start_serving(0);
    CHECK(ioctl(uffd, UFFDIO_REGISTER, registration(memory, MIB, MISSING)) == 0);
    int moved = ioctl(uffd, MOVE, (size_t[5]){(size_t)memory, (size_t)source, MIB});
    if (moved < 0 && errno == EINVAL && !under_farmem()) unsupported("no UFFDIO_MOVE");
    CHECK(moved == 0 && holds(memory, MIB, 1) && faults == 0);
    CHECK_PAGES_ON(source, MIB, 0);
}

/* Each of these calls waits until its event has been read, as in a cache of RDMA registrations. */
CASE(events_reach_a_thread_that_needs_far_pages) {
    char *memory = map_far(5 * MIB, 2);
    heap = map_far(8 * MIB, 1);
    start_serving(UFFD_FEATURE_EVENT_UNMAP | UFFD_FEATURE_EVENT_REMOVE | UFFD_FEATURE_EVENT_REMAP);
    CHECK(ioctl(uffd, UFFDIO_REGISTER, registration(memory + MIB, 4 * MIB, MISSING)) == 0);
    CHECK(madvise(memory + MIB - PAGE, 2 * PAGE, MADV_DONTNEED) == 0 && holds(memory + MIB - PAGE, PAGE, 0));
    CHECK(munmap(memory, 2 * MIB) == 0);
    map_as(memory + 2 * MIB, MIB, READ_WRITE, MAP_FIXED);
    char *moved = mremap(memory + 3 * MIB, MIB, 2 * MIB, MREMAP_MAYMOVE);
    CHECK(moved != MAP_FAILED && holds_from(moved, MIB, 2, 3 * MIB) && munmap(moved, 2 * MIB) == 0);
    CHECK(faults >= 5);
    CHECK_PAGES_ON(memory + 2 * MIB, MIB, 0);
}

CASE(pinned_zeros_keep_their_frames) {
    const char *disabled = getenv("FARMEM_DISABLE");
    char *memory = map(PAGE);
    press();
    int ring = syscall(SYS_io_uring_setup, 1, &(struct io_uring_params){0});
    if (ring < 0) unsupported("no io_uring");
    if (disabled && strstr(disabled, "move")) CHECK(mlock(memory, PAGE) == 0);
    CHECK(syscall(SYS_io_uring_register, ring, IORING_REGISTER_BUFFERS, &(struct iovec){memory, PAGE}, 1) == 0);
    start_serving(0);
    CHECK(ioctl(uffd, UFFDIO_REGISTER, registration(memory, PAGE, MISSING)) == 0);
    CHECK(holds(memory, PAGE, 0) && faults == 0);
}
