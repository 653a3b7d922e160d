/* The program reads and writes its own memory through /proc/self/mem. */
#include "cases.h"
#include <sys/uio.h>

ssize_t __pread_chk(int, void *, size_t, off_t, size_t);
ssize_t __read_chk(int, void *, size_t, size_t);

enum { BYTES = 16 * 4096 };
static char buffer[BYTES] __attribute__((aligned(8)));

static int open_memory(void) {
    int file = open("/proc/self/mem", O_RDWR);
    CHECK(file >= 0);
    return file;
}

/* Far pages are read, the clean pages that result are written, and the write outlives an eviction. */
#define CHECK_TRANSFERS(memory, reading, writing)                                                  \
    ({                                                                                             \
        fill_far(memory, BYTES, 1);                                                                \
        CHECK((reading) == BYTES && holds(buffer, BYTES, 1));                                      \
        fill(buffer, BYTES, 2);                                                                    \
        CHECK((writing) == BYTES);                                                                 \
        make_far(memory, BYTES);                                                                   \
        CHECK(holds(memory, BYTES, 2));                                                            \
    })

static void check_file(int file) {
    char *memory = map(BYTES);
    CHECK_TRANSFERS(memory, pread(file, buffer, BYTES, (off_t)memory), pwrite(file, buffer, BYTES, (off_t)memory));
}

static int open_named(const char *format, int first, int second) {
    char path[64];
    snprintf(path, sizeof path, format, first, second);
    return open(path, O_RDWR);
}

CASE(every_name_and_way_to_open) {
    check_file(open_named("/proc/%d/mem", getpid(), 0));
    check_file(open_named("/proc/%d/task/%d/mem", getpid(), gettid()));
    check_file(open_named("/proc/self/fd/%d", open_memory(), 0));
    check_file(open("/proc/thread-self/./mem", O_RDWR));
    check_file(openat(open("/proc/self", O_PATH), "mem", O_RDWR));
    check_file(dup(raw(SYS_open, (long)"/proc/self/mem", O_RDWR, 0, 0, 0, 0)));
    CHECK(symlink("/proc/self/mem", "link") == 0 || errno == EEXIST);
    check_file(open("link", O_RDWR));
    CHECK_SUCCEEDS(IN_CHILD(check_file(open_memory())));
}

CASE(every_call) {
    int file = open_memory();
    char *memory = map(BYTES);
    off_t at = (off_t)memory;
    struct iovec parts[] = {{buffer, 100}, {buffer + 100, 0}, {buffer + 100, BYTES - 100}};
#define SOUGHT(call) (CHECK(lseek(file, at, SEEK_SET) == at), call)
    CHECK_TRANSFERS(memory, SOUGHT(read(file, buffer, BYTES)), SOUGHT(write(file, buffer, BYTES)));
    CHECK(lseek(file, 0, SEEK_CUR) == at + BYTES);
    CHECK_TRANSFERS(memory, SOUGHT(readv(file, parts, 3)), SOUGHT(writev(file, parts, 3)));
    CHECK_TRANSFERS(memory, preadv(file, parts, 3, at), pwritev(file, parts, 3, at));
    CHECK_TRANSFERS(memory, SOUGHT(preadv2(file, parts, 3, -1, 0)), pwritev2(file, parts, 3, at, 0));
    CHECK_TRANSFERS(memory, __pread_chk(file, buffer, BYTES, at, BYTES), pwrite64(file, buffer, BYTES, at));
    CHECK_TRANSFERS(memory, SOUGHT(__read_chk(file, buffer, BYTES, BYTES)), syscall(SYS_pwrite64, file, buffer, BYTES, at));
}

CASE(through_syscall_at_a_low_address) {
    int file = open_memory();
    char *memory = map_as(NULL, BYTES, READ_WRITE, MAP_32BIT);
    CHECK_TRANSFERS(memory, (syscall(SYS_lseek, file, memory, SEEK_SET), syscall(SYS_read, file, buffer, BYTES)),
                    syscall(SYS_pwrite64, file, buffer, BYTES, memory));
}

CASE(streams) {
    FILE *streams[] = {fopen("/proc/self/mem", "r+"), fdopen(open_memory(), "r+")};
    for (size_t index = 0; index < COUNT(streams); index++) {
        FILE *stream = streams[index];
        char *memory = map(2 * BYTES) + BYTES / 2 + 8;
        CHECK_TRANSFERS(memory, (fseeko(stream, (off_t)memory, SEEK_SET), fread(buffer, 1, BYTES, stream)),
                        (fseeko(stream, (off_t)memory, SEEK_SET), fwrite(buffer, 1, BYTES, stream) + fflush(stream)));
        int file = fileno(stream);
        check_file(file);
        CHECK(fclose(stream) == 0);
        CHECK_FAILS(close(file), EBADF);
    }
    CHECK(under_farmem() ? !freopen("/proc/self/mem", "r", stdin) && errno == EACCES : !!freopen("/proc/self/mem", "r", stdin));
}

CASE(code_is_written_and_patched) {
    int file = open_memory();
    char *code = map_as(NULL, PAGE, PROT_READ | PROT_EXEC, 0);
    press();
    CHECK(pwrite(file, "\xb8\x2a\0\0\0\xc3", 6, (off_t)code) == 6);
    for (char value = 42; value < 45; value++) {
        make_far(code, PAGE);
        CHECK(((int (*)(void))code)() == value);
        CHECK(pwrite(file, &(char){value + 1}, 1, (off_t)code + 1) == 1);
    }
}

CASE(closed_pages) {
    int file = open_memory();
    char *memory = map(2 * BYTES);
    fill_far(memory, BYTES, 1);
    CHECK(mprotect(memory, 2 * BYTES, PROT_NONE) == 0);
    CHECK(pread(file, buffer, BYTES, (off_t)memory + BYTES) == BYTES && holds(buffer, BYTES, 0));
    CHECK(pread(file, buffer, BYTES, (off_t)memory) == BYTES && holds(buffer, BYTES, 1));
    fill(buffer, BYTES, 2);
    CHECK(pwrite(file, buffer, BYTES, (off_t)memory) == BYTES && mprotect(memory, BYTES, READ_WRITE) == 0);
    make_far(memory, BYTES);
    CHECK(holds(memory, BYTES, 2));
}

CASE(more_than_the_budget_at_once_from_before_paging) {
    int file = open_memory();
    CHECK(lseek(file, (off_t)map(PAGE), SEEK_SET) > 0);
    char *from = map_far(24 * MIB, 1), *to = map(24 * MIB);
    CHECK(lseek(file, (off_t)from, SEEK_SET) > 0 && read(file, to, 24 * MIB) == 24 * MIB);
    CHECK_AT_MOST((resident_pages(from, 24 * MIB) + resident_pages(to, 24 * MIB)) * PAGE, budget_bytes() + MIB);
    CHECK(holds(to, 24 * MIB, 1));
}

CASE(errors_are_the_kernels) {
    int file = open_memory();
    char *memory = map_far(BYTES, 1);
    CHECK(munmap(memory + PAGE, PAGE) == 0 && pread(file, buffer, BYTES, (off_t)memory) == PAGE);
    CHECK_FAILS(pread(file, buffer, 1, (off_t)memory + PAGE), EIO);
    CHECK_FAILS(pread(file, memory + PAGE, 1, (off_t)memory), EFAULT);
    CHECK_FAILS(pwrite(open("/proc/self/mem", O_RDONLY), buffer, 1, (off_t)memory), EBADF);
}

static atomic_bool stop;

static void *keep_pressing(void *unused) {
    while (!stop) press();
    return unused;
}

CASE(no_write_is_lost_under_eviction) {
    int file = open_memory();
    uint64_t *words = (uint64_t *)map(8 * MIB), state = 1, total = 0;
    pthread_t presser = start_thread(keep_pressing, NULL);
    for (int round = 0; round < 1000; round++) {
        uint64_t *word = words + next_random(&state) % 2048 * 512, next = *word + 1;
        CHECK(pwrite(file, &next, 8, (off_t)word) == 8);
    }
    stop = true;
    join(presser);
    for (size_t page = 0; page < 2048; page++) total += words[page * 512];
    CHECK(total == 1000);
}
