/* Shared memory that passes half of the job's limit, which is 64 MiB, can leave RAM and means the same. */
#include "cases.h"
#include <linux/futex.h>
#include <sys/socket.h>
#include <sys/stat.h>

#define LARGE (40 * MIB)
#define USED (4 * MIB)
#define SHARED_ANONYMOUS (MAP_SHARED | MAP_ANONYMOUS)

static char *map_file(int file, size_t bytes) {
    char *memory = mmap(NULL, bytes, READ_WRITE, file < 0 ? SHARED_ANONYMOUS : MAP_SHARED, file, 0);
    CHECK(memory != MAP_FAILED);
    return memory;
}

static int memfd(size_t bytes, int flags) {
    int file = memfd_create("heap", flags);
    CHECK(file >= 0 && ftruncate(file, bytes) == 0);
    return file;
}

static bool is_bound_to_ram(void *memory) {
    char line[512];
    size_t start, end;
    FILE *maps = fopen("/proc/self/maps", "r");
    while (fgets(line, sizeof line, maps) && sscanf(line, "%zx-%zx", &start, &end) == 2 && end <= (size_t)memory) {}
    CHECK(fclose(maps) == 0);
    return strstr(line, " /dev/zero") || strstr(line, " /memfd:heap");
}

/* Has the kernel evict the pages, and finds them right afterwards. */
static void check_leaves(char *memory, uint64_t seed) {
    CHECK(holds(memory, USED, seed) && is_bound_to_ram(memory) != under_farmem());
    CHECK(msync(memory, USED, MS_SYNC) == 0 && madvise(memory, USED, MADV_PAGEOUT) == 0);
    CHECK_AT_MOST(resident_pages(memory, USED), USED / PAGE / 2);
    CHECK(holds(memory, USED, seed));
}

static void check_shared_and_leaves(char *memory) {
    CHECK(holds(memory, USED, 0));
    CHECK_SUCCEEDS(IN_CHILD(fill(memory, USED, 1)));
    check_leaves(memory, 1);
}

CASE(anonymous_memory_beside_a_far_heap) {
    char *heap = map_far(MIB, 2);
    int next = dup(0);
    CHECK(close(next) == 0);
    check_shared_and_leaves(map_file(-1, LARGE + 1));
    CHECK(dup(0) == next && holds(heap, MIB, 2));
}

CASE(dev_zero) { check_shared_and_leaves(map_file(open("/dev/zero", O_RDWR), LARGE)); }

CASE(what_fits_stays_in_ram_however_often_it_is_made) {
    for (int round = 0; round < 10; round++) {
        int file = memfd(12 * MIB, 0);
        char *anonymous = map_file(-1, 12 * MIB), *mapped = map_file(file, 12 * MIB);
        CHECK(is_bound_to_ram(anonymous) && is_bound_to_ram(mapped));
        CHECK(munmap(anonymous, 12 * MIB) == 0 && munmap(mapped, 12 * MIB) == 0 && close(file) == 0);
    }
}

CASE(small_mappings_add_up) {
    for (size_t total = 0; total < 32 * MIB; total += USED) CHECK(is_bound_to_ram(map_file(-1, USED)));
    check_shared_and_leaves(map_file(-1, USED));
}

CASE(removal_aliases_and_moves) {
    char *memory = map_file(-1, LARGE), *alias = mremap(memory, 0, USED, MREMAP_MAYMOVE);
    fill(memory, USED, 1);
    CHECK(madvise(memory, USED, MADV_DONTNEED) == 0 && holds(alias, USED, 1));
    CHECK(madvise(memory, USED, MADV_REMOVE) == 0 && holds(alias, USED, 0) && munmap(alias, USED) == 0);
    char *target = map_far(USED, 2);
    CHECK(mremap(memory, LARGE, USED, MREMAP_MAYMOVE | MREMAP_FIXED, target) == target);
    check_shared_and_leaves(target);
}

CASE(a_futex_is_woken_after_its_page_left) {
    char *memory = map_file(-1, LARGE);
    pid_t waiter = IN_CHILD(CHECK(syscall(SYS_futex, memory, FUTEX_WAIT, 0, NULL) == 0));
    do check_leaves(memory, 0);
    while (syscall(SYS_futex, memory, FUTEX_WAKE, 1) == 0 && madvise(memory, USED, MADV_REMOVE) == 0);
    CHECK_SUCCEEDS(waiter);
}

CASE(refused_calls_fail_as_they_would) {
    char *memory = map(LARGE);
    CHECK_FAILS(mmap(memory, LARGE, READ_WRITE, SHARED_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0), EEXIST);
    CHECK_FAILS(mmap(NULL, LARGE, READ_WRITE, MAP_SHARED, open("/dev/zero", O_RDONLY), 0), EACCES);
    CHECK_FAILS(mmap(NULL, (size_t)-PAGE, READ_WRITE, SHARED_ANONYMOUS, -1, 0), ENOMEM);
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){MIB, MIB}) == 0 && is_bound_to_ram(map_file(-1, LARGE)));
}

CASE(a_memfd_is_still_a_file) {
    int file = memfd(LARGE, MFD_CLOEXEC);
    char *memory = map_file(file, LARGE), path[64];
    uint64_t word;
    check_shared_and_leaves(memory);
    snprintf(path, sizeof path, "/proc/self/fd/%d", file);
    CHECK(fcntl(file, F_GETFD) == FD_CLOEXEC && read(open(path, O_RDONLY), &word, 8) == 8 && word == pattern(1, 0));
    CHECK(fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, USED) == 0 && holds(memory, USED, 0));
    CHECK(ftruncate(file, 2 * LARGE) == 0 && (memory = mremap(memory, LARGE, 2 * LARGE, MREMAP_MAYMOVE)) != MAP_FAILED);
    check_shared_and_leaves(memory + LARGE);
    CHECK(ftruncate(file, PAGE) == 0 && WTERMSIG(wait_for(IN_CHILD(dirty_pages(memory + PAGE, PAGE)))) == SIGBUS);
}

static void *idle(void *unused) {
    pause();
    return unused;
}

CASE(every_way_to_size_a_memfd_despite_threads) {
    start_thread(idle, NULL);
    int files[] = {memfd(0, 0), memfd(0, 0), syscall(SYS_memfd_create, "heap", 0)};
    char *early = map_file(files[2], LARGE);
    CHECK(fallocate(files[0], 0, 0, LARGE) == 0 && posix_fallocate(files[1], MIB, LARGE) == 0);
    CHECK(syscall(SYS_ftruncate, files[2], LARGE) == 0);
    check_shared_and_leaves(map_file(files[0], LARGE));
    check_shared_and_leaves(map_file(files[1], LARGE));
    check_shared_and_leaves(early);
}

CASE(a_growing_memfd_moves_with_its_contents) {
    int file = memfd(3 * USED, 0), copy = fcntl(file, F_DUPFD_CLOEXEC, 0);
    char *memory = map_file(file, 3 * USED), *view = mmap(NULL, USED, PROT_READ, MAP_SHARED, copy, 2 * USED);
    fill(memory, USED, 1);
    fill(memory + 2 * USED, USED, 2);
    CHECK(lseek(file, 123, SEEK_SET) == 123 && is_bound_to_ram(memory));
    for (size_t bytes = 4 * USED; bytes <= LARGE; bytes += USED) CHECK(ftruncate(file, bytes) == 0);
    CHECK(lseek(copy, 1, SEEK_CUR) == 124 && lseek(file, 0, SEEK_CUR) == 124 && lseek(file, 0, SEEK_END) == LARGE);
    CHECK(fcntl(file, F_GETFD) == 0 && fcntl(copy, F_GETFD) == FD_CLOEXEC);
    CHECK(holds(memory + USED, USED, 0) && holds(view, USED, 2));
    fill(memory + 2 * USED, USED, 3);
    CHECK(holds(view, USED, 3) && WTERMSIG(wait_for(IN_CHILD(dirty_pages(view, PAGE)))) == SIGSEGV);
    check_leaves(memory, 1);
}

/* Grows a memfd that `share` has given to a child, which then finds in it what is written afterwards. */
static void check_stays_shared(int (*share)(int)) {
    int file = memfd(0, 0), shared[2], written[2];
    CHECK(pipe(shared) == 0 && pipe(written) == 0);
    pid_t child = IN_CHILD(file = share(file), post(shared), await(written), CHECK(holds(map_file(file, USED), USED, 1)));
    await(shared);
    CHECK(ftruncate(file, LARGE) == 0 && ftruncate(file, 2 * LARGE) == 0);
    fill(map_file(file, USED), USED, 1);
    post(written);
    CHECK_SUCCEEDS(child);
}

static int keep(int file) { return file; }

static int open_the_parents(int file) {
    char path[64];
    snprintf(path, sizeof path, "/proc/%d/fd/%d", getppid(), file);
    CHECK(close(file) == 0);
    return open(path, O_RDWR);
}

CASE(a_memfd_that_another_process_has_stays_shared) {
    check_stays_shared(keep);
    check_stays_shared(open_the_parents);
}

CASE(a_memfd_in_a_socket_stays_shared) {
    int file = memfd(0, 0), ends[2];
    union {
        struct cmsghdr header;
        char bytes[CMSG_SPACE(sizeof(int))];
    } control = {.header = {.cmsg_len = CMSG_LEN(sizeof(int)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS}};
    struct msghdr message = {.msg_control = &control, .msg_controllen = sizeof control};
    memcpy(CMSG_DATA(&control.header), &file, sizeof file);
    CHECK(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends) == 0 && sendmsg(ends[0], &message, 0) == 0 && ftruncate(file, LARGE) == 0);
    fill(map_file(file, USED), USED, 1);
    CHECK(recvmsg(ends[1], &message, 0) == 0);
    memcpy(&file, CMSG_DATA(&control.header), sizeof file);
    CHECK(holds(map_file(file, USED), USED, 1));
}

CASE(seals_work_and_small_memfds_run) {
    int sealed = memfd(LARGE, MFD_ALLOW_SEALING), program = memfd(0, 0), original = open("/bin/true", O_RDONLY);
    CHECK(fcntl(sealed, F_ADD_SEALS, F_SEAL_SHRINK) == 0);
    CHECK_FAILS(ftruncate(sealed, 0), EPERM);
    char bytes[PAGE];
    for (ssize_t count; (count = read(original, bytes, PAGE)) > 0;) CHECK(write(program, bytes, count) == count);
    CHECK_SUCCEEDS(IN_CHILD(fexecve(program, (char *[]){"true", NULL}, environ), FAIL("cannot run a memfd")));
}
