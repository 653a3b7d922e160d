/* Members of a job, which check every byte that they get back. Sizes are in MiB.
 *
 *   job fill SIZE ROUNDS      writes and checks that much memory
 *   job idle SIZE             fills it, prints "ready", and checks it after SIGUSR1
 *   job burst COUNT SIZE      that many children fill that much at the same moment
 *   job rewrite SIZE COUNT    children and parent overwrite what a fork shares
 *   job share SIZE COUNT      children only read it
 *   job thrash SIZE SECONDS   reads at random
 *   job lock SIZE             locks that much, bit by bit
 *   job soak SEED             forks, executes, allocates in bursts and kills, at random */
#include "check.h"
#include <sys/prctl.h>
#include <time.h>

static size_t mib(const char *text) { return strtoul(text, NULL, 10) * MIB; }

static char *filled(size_t bytes, uint64_t seed) {
    char *memory = malloc(bytes);
    CHECK(memory);
    fill(memory, bytes, seed);
    return memory;
}

static void wait_for_children(void) {
    for (int status; wait(&status) > 0;) CHECK(status == 0);
}

static void fill_and_check(size_t bytes, int rounds) {
    char *memory = filled(bytes, 1);
    for (int round = 1; round < rounds; round++) {
        CHECK(holds(memory, bytes, round));
        fill(memory, bytes, round + 1);
    }
    CHECK(holds(memory, bytes, rounds));
}

static void idle(size_t bytes) {
    sigset_t wanted;
    int signal;
    sigemptyset(&wanted);
    sigaddset(&wanted, SIGUSR1);
    sigprocmask(SIG_BLOCK, &wanted, NULL);
    char *memory = filled(bytes, 1);
    dprintf(1, "ready %d\n", getpid());
    CHECK(sigwait(&wanted, &signal) == 0 && holds(memory, bytes, 1));
}

/* Runs `work` in `count` children, which begin once all of them exist. */
#define TOGETHER(count, ...)                                                                       \
    ({                                                                                             \
        int gate[2];                                                                               \
        CHECK(pipe(gate) == 0);                                                                    \
        for (int index = 0; index < (count); index++) {                                            \
            pid_t child = fork();                                                                  \
            CHECK(child >= 0);                                                                     \
            if (child > 0) continue;                                                               \
            close(gate[1]);                                                                        \
            CHECK(read(gate[0], &(char){0}, 1) == 0);                                              \
            __VA_ARGS__;                                                                           \
            _exit(0);                                                                              \
        }                                                                                          \
        close(gate[1]);                                                                            \
    })

static void overwrite(char *memory, size_t bytes, uint64_t seed) {
    /* One word a page copies pages as fast as the kernel can. */
    for (size_t at = 0; at < bytes; at += PAGE) *(volatile uint64_t *)(memory + at) = pattern(seed, at);
    for (size_t at = 0; at < bytes; at += PAGE)
        CHECK(holds_from(memory + at, 8, seed, at) && holds_from(memory + at + 8, PAGE - 8, 1, at + 8));
}

static void thrash(size_t bytes, int seconds) {
    char *memory = filled(bytes, 1);
    uint64_t state = 1;
    for (time_t end = time(NULL) + seconds; time(NULL) < end;) {
        /* Each address depends on the word before, so nothing can read ahead. */
        size_t at = next_random(&state) % (bytes / 8) * 8;
        CHECK(holds_from(memory + at, 8, 1, at));
        state += *(uint64_t *)(memory + at) | 1;
    }
}

static void lock(size_t bytes) {
    for (size_t done = 0; done < bytes; done += MIB) {
        CHECK(mlock(map(MIB), MIB) == 0);
        usleep(2000);
    }
}

enum { BLOCKS = 3, CHILDREN = 3, DEPTH = 2 };
static struct block {
    char *memory;
    size_t bytes;
    uint64_t seed;
} blocks[BLOCKS];

static void reap(pid_t child, bool kills) {
    int status;
    if (kills) kill(child, SIGKILL);
    CHECK(waitpid(child, &status, 0) == child);
    if (status != 0 && !(kills && status == SIGKILL)) FAIL("a child ended with status %#x", status);
}

static void live(uint64_t state, int depth) {
    pid_t children[CHILDREN] = {0};
    for (int step = 0; step < 12 - 3 * depth; step++) {
        struct block *block = &blocks[next_random(&state) % BLOCKS];
        pid_t *child = &children[next_random(&state) % CHILDREN];
        uint64_t choice = next_random(&state) % 8, seed = next_random(&state) % 1000 + 1;
        if (choice < 3 || !block->memory) {
            free(block->memory);
            block->bytes = (next_random(&state) % 32 + 1) * MIB;
            block->memory = filled(block->bytes, block->seed = seed);
        } else if (choice == 3) {
            CHECK(holds(block->memory, block->bytes, block->seed));
            fill(block->memory, block->bytes, block->seed = seed);
        } else if (*child) {
            usleep(next_random(&state) % 20000);
            reap(*child, choice > 4);
            *child = 0;
        } else if (depth < DEPTH) {
            CHECK((*child = fork()) >= 0);
            if (*child > 0) continue;
            if (choice == 4) execl("/proc/self/exe", "job", "fill", "40", "1", NULL);
            live(state * 0x9e3779b97f4a7c15 | 1, depth + 1);
            _exit(0);
        }
    }
    for (int index = 0; index < BLOCKS; index++)
        CHECK(holds(blocks[index].memory, blocks[index].bytes, blocks[index].seed));
    for (int index = 0; index < CHILDREN; index++)
        if (children[index]) reap(children[index], false);
}

int main(int argc, char **argv) {
    CHECK(argc >= 3);
    const char *mode = argv[1];
    size_t bytes = mib(argv[2]);
    int count = argc > 3 ? atoi(argv[3]) : 0;
    if (!strcmp(mode, "fill")) {
        fill_and_check(bytes, count);
    } else if (!strcmp(mode, "idle")) {
        idle(bytes);
    } else if (!strcmp(mode, "burst")) {
        TOGETHER(atoi(argv[2]), fill_and_check(mib(argv[3]), 1));
    } else if (!strcmp(mode, "rewrite")) {
        char *memory = filled(bytes, 1);
        TOGETHER(count, overwrite(memory, bytes, 2 + index));
        overwrite(memory, bytes, 100);
    } else if (!strcmp(mode, "share")) {
        char *memory = filled(bytes, 1);
        TOGETHER(count, CHECK(holds(memory, bytes, 1) && holds(memory, bytes, 1)));
    } else if (!strcmp(mode, "thrash")) {
        thrash(bytes, count);
    } else if (!strcmp(mode, "lock")) {
        lock(bytes);
    } else if (!strcmp(mode, "soak")) {
        /* The orphans of killed members are waited for too. */
        CHECK(prctl(PR_SET_CHILD_SUBREAPER, 1) == 0);
        live((strtoull(argv[2], NULL, 10) + 1) * 0x9e3779b97f4a7c15 | 1, 0);
        for (int status; wait(&status) > 0;) CHECK(status == 0 || status == SIGKILL);
    } else {
        FAIL("no mode %s", mode);
    }
    wait_for_children();
    dprintf(1, "ok\n");
}
