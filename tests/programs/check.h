/* What the self-checking programs share: assertions, page contents, and forcing pages out.
 *
 * Every program passes both natively and under farmem. A failure names its line and exits 1.
 * Include this file first. */
#pragma once
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define PAGE ((size_t)4096)
#define MIB ((size_t)1 << 20)
#define GIB ((size_t)1 << 30)
#define READ_WRITE (PROT_READ | PROT_WRITE)
#define ANONYMOUS (MAP_PRIVATE | MAP_ANONYMOUS)
#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

#define FAIL(format, ...)                                                                          \
    (dprintf(2, "%s:%d: " format " (errno %d)\n", __FILE__, __LINE__, ##__VA_ARGS__, errno), _exit(1))
#define CHECK(condition) ((condition) ? (void)0 : FAIL("failed: %s", #condition))
/* The call returns -1 (or MAP_FAILED) with this errno. */
#define CHECK_FAILS(call, error) CHECK((long)(call) == -1 && errno == (error))

/* A system call that no preloaded library can see. Returns a negated errno on failure. */
static inline __attribute__((always_inline)) long raw(long number, long a, long b, long c, long d,
                                                      long e, long f) {
    register long r10 __asm__("r10") = d, r8 __asm__("r8") = e, r9 __asm__("r9") = f;
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9)
                     : "rcx", "r11", "memory");
    return number;
}

static inline bool under_farmem(void) { return getenv("FARMEM_LOCAL") != NULL; }

/* One of this process's statistics, or zero without the runtime. */
static inline uint64_t statistic(const char *name) {
    const struct {
        void *earlier_fields[6];
        uint64_t (*statistic)(const char *);
    } *runtime = dlsym(RTLD_DEFAULT, "farmem_runtime_v1");
    return runtime ? runtime->statistic(name) : 0;
}

/* Runs the statements, and yields by how much they raised a statistic. */
#define RAISES(name, ...)                                                                          \
    ({                                                                                             \
        uint64_t before = statistic(name);                                                         \
        __VA_ARGS__;                                                                               \
        statistic(name) - before;                                                                  \
    })

#define CHECK_AT_MOST(value, limit)                                                                \
    ({                                                                                             \
        uint64_t found = (value);                                                                  \
        if (under_farmem() && found > (limit)) FAIL("%s is %lu, over %lu", #value, found, (uint64_t)(limit)); \
    })

/* A xorshift generator. The state must not be zero. */
static inline uint64_t next_random(uint64_t *state) {
    *state ^= *state << 13;
    *state ^= *state >> 7;
    return *state ^= *state << 17;
}

static inline char *map_as(void *address, size_t bytes, int protection, int flags) {
    char *memory = mmap(address, bytes, protection, ANONYMOUS | flags, -1, 0);
    CHECK(memory != MAP_FAILED);
    return memory;
}

static inline char *map(size_t bytes) { return map_as(NULL, bytes, READ_WRITE, 0); }

/* The word at `offset` of memory filled with `seed`. Seed 0 stands for zeros. */
static inline uint64_t pattern(uint64_t seed, size_t offset) {
    return seed ? (seed << 40 | offset) * 0x9e3779b97f4a7c15 | 1 : 0;
}

static inline void fill(void *memory, size_t bytes, uint64_t seed) {
    for (size_t at = 0; at < bytes; at += 8) ((uint64_t *)memory)[at / 8] = pattern(seed, at);
    __asm__ volatile("" : : "r"(memory) : "memory");
}

/* Whether `memory` holds what `fill` wrote from `offset` on. Reports the first wrong word. */
static inline bool holds_from(const void *memory, size_t bytes, uint64_t seed, size_t offset) {
    for (size_t at = 0; at < bytes; at += 8) {
        uint64_t found = ((const volatile uint64_t *)memory)[at / 8];
        if (found != pattern(seed, offset + at)) {
            dprintf(2, "%p + %#zx holds %#lx, not %#lx\n", memory, at, found, pattern(seed, offset + at));
            return false;
        }
    }
    return true;
}

static inline bool holds(const void *memory, size_t bytes, uint64_t seed) {
    return holds_from(memory, bytes, seed, 0);
}

/* How many of the pages under these bytes the kernel has mapped. */
static inline size_t resident_pages(const void *memory, size_t bytes) {
    size_t resident = 0, end = (size_t)memory + bytes;
    unsigned char states[256] = {0};
    for (size_t at = (size_t)memory & -PAGE; at < end; at += sizeof states * PAGE) {
        size_t pages = (end - at + PAGE - 1) / PAGE;
        if (pages > sizeof states) pages = sizeof states;
        CHECK(raw(SYS_mincore, at, pages * PAGE, (long)states, 0, 0, 0) == 0);
        for (size_t page = 0; page < pages; page++) resident += states[page] & 1;
    }
    return resident;
}

/* A size from /proc/self/status, such as "RssAnon:". */
static inline size_t status_bytes(const char *name) {
    char line[256];
    size_t kib = 0;
    FILE *status = fopen("/proc/self/status", "r");
    while (fgets(line, sizeof line, status))
        if (strncmp(line, name, strlen(name)) == 0) kib = atol(line + strlen(name));
    CHECK(fclose(status) == 0 && kib > 0);
    return kib * 1024;
}

static inline void dirty_pages(char *memory, size_t bytes) {
    for (size_t at = 0; at < bytes; at += PAGE) ((volatile char *)memory)[at] = 1;
}

/* The budget, which the tests give in bytes or with an M. */
static inline size_t budget_bytes(void) {
    size_t number = under_farmem() ? strtoul(getenv("FARMEM_LOCAL"), NULL, 10) : 4;
    return number < MIB ? number * MIB : number;
}

/* Writes three budgets' worth of other memory, so that whatever can be evicted is. */
static inline void press(void) {
    const size_t bytes = 3 * budget_bytes();
    char *ballast = map(bytes);
    dirty_pages(ballast, bytes);
    CHECK(munmap(ballast, bytes) == 0);
}

/* Under farmem, writes other memory until none of these pages is local, and fails if some stay. */
static inline void make_far(const void *memory, size_t bytes) {
    if (!under_farmem()) return;
    /* The ballast is always fresh, since a scan of far pages would leave the others resident. */
    const size_t step = MIB / 2, ballast_bytes = 64 * MIB;
    for (int round = 0; resident_pages(memory, bytes) > 0; round++) {
        if (round == 3) FAIL("%zu pages stay local", resident_pages(memory, bytes));
        char *ballast = map(ballast_bytes);
        for (size_t done = 0; done < ballast_bytes && resident_pages(memory, bytes) > 0; done += step)
            dirty_pages(ballast + done, step);
        CHECK(munmap(ballast, ballast_bytes) == 0);
    }
}

static inline void fill_far(void *memory, size_t bytes, uint64_t seed) {
    fill(memory, bytes, seed);
    make_far(memory, bytes);
}

/* A new mapping, filled and far. */
static inline char *map_far(size_t bytes, uint64_t seed) {
    char *memory = map(bytes);
    fill_far(memory, bytes, seed);
    return memory;
}

/* A new heap block, filled and far. */
static inline char *malloc_far(size_t bytes, uint64_t seed) {
    char *memory = malloc(bytes);
    CHECK(memory);
    fill_far(memory, bytes, seed);
    return memory;
}

/* The memory has the right contents, and can still be rewritten, evicted and fetched. */
#define CHECK_PAGES_ON(memory, bytes, seed)                                                        \
    (CHECK(holds(memory, bytes, seed)), fill_far(memory, bytes, (seed) + 1000),                    \
     CHECK(holds(memory, bytes, (seed) + 1000)))

static inline int wait_for(pid_t child) {
    int status;
    CHECK(child > 0);
    while (waitpid(child, &status, __WALL) != child) CHECK(errno == EINTR);
    return status;
}

#define CHECK_SUCCEEDS(child)                                                                      \
    ({                                                                                             \
        int child_status = wait_for(child);                                                        \
        if (child_status != 0) FAIL("a child ended with status %#x", child_status);                \
    })

/* Runs the statements in a forked child, and yields the child's id. */
#define IN_CHILD(...)                                                                              \
    ({                                                                                             \
        pid_t forked = fork();                                                                     \
        if (forked == 0) {                                                                         \
            __VA_ARGS__;                                                                           \
            _exit(0);                                                                              \
        }                                                                                          \
        forked;                                                                                    \
    })

static inline pthread_t start_thread(void *(*body)(void *), void *argument) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, body, argument) == 0);
    return thread;
}

static inline void *join(pthread_t thread) {
    void *result;
    CHECK(pthread_join(thread, &result) == 0);
    return result;
}

/* A one-byte signal through a pipe. */
static inline void post(const int ends[2]) { CHECK(write(ends[1], "", 1) == 1); }

static inline void await(const int ends[2]) {
    char byte;
    CHECK(read(ends[0], &byte, 1) == 1);
}
