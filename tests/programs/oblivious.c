// oblivious PATTERN SEED: works through 24 MiB and prints a digest. The seed changes the data, and
// changes the order of pages only where a pattern says so.
#include <farmem_tape.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PAGE = 4096, PAGES = 6144, WORDS = PAGES * PAGE / 8, TOUCHES = 8000 };

static uint64_t seed, *words;

static uint64_t next(uint64_t *state) {
    return (*state = *state * 6364136223846793005u + 1442695040888963407u) >> 20;
}

static uint64_t *fill(uint64_t *block, size_t count) {
    if (!block || block == MAP_FAILED) exit(1);
    for (size_t i = 0; i < count; i++) block[i] = (i + 1) * 0x9E3779B97F4A7C15u + seed;
    return block;
}

static uint64_t scan(const uint64_t *block, size_t count) {
    uint64_t digest = 0;
    for (size_t i = 0; i < count; i++) digest = digest * 31 + block[i];
    return digest;
}

// Touches words in an order that depends only on `order`. One touch in four is a write.
static uint64_t scatter(uint64_t order) {
    uint64_t digest = 0;
    for (int i = 0; i < TOUCHES; i++) {
        uint64_t *word = words + next(&order) % WORDS;
        digest = digest * 31 + *word;
        if (i % 4 == 0) *word = digest;
    }
    return digest;
}

// Every load straddles two pages.
static uint64_t straddle(void) {
    free(words);
    const char *bytes = (const char *)fill(aligned_alloc(PAGE, WORDS * 8), WORDS);
    uint64_t digest = 0, word;
    for (size_t page = 1; page < PAGES; page += 2) {
        memcpy(&word, bytes + page * PAGE - 4, sizeof word);
        digest = digest * 31 + word;
    }
    return digest;
}

// Reads memory that all threads share, and writes memory that it allocates itself.
static void *worker(void *digest) {
    uint64_t *own = fill(malloc(WORDS / 2 * 8), WORDS / 2);
    for (size_t i = 0; i < WORDS / 2; i++) own[i] += words[2 * i];
    *(uint64_t *)digest = scan(own, WORDS / 2);
    pthread_exit(NULL);
}

static uint64_t threads(void) {
    pthread_t thread[2];
    uint64_t digest[2];
    for (int i = 0; i < 2; i++) pthread_create(&thread[i], NULL, worker, &digest[i]);
    for (int i = 0; i < 2; i++) pthread_join(thread[i], NULL);
    return digest[0] + digest[1];
}

// Frees, discards, remaps and reuses memory.
static uint64_t churn(void) {
    const size_t bytes = 10 << 20, count = bytes / 8;
    uint64_t digest = 0;
    for (int round = 0; round < 2; round++) {
        uint64_t *block = fill(malloc(bytes), count);
        uint64_t *map = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        digest += scan(fill(map, count), count) + scan(block, count);
        madvise(map, bytes / 2, MADV_DONTNEED);
        digest += scan(map, count);
        munmap(map, bytes);
        free(block);
    }
    return digest;
}

static uint64_t marked(void) {
    uint64_t digest = scatter(seed);
    farmem_tape_begin();
    const uint64_t before = farmem_statistic("faults_blocking");
    digest += scatter(1) + scatter(2);
    fprintf(stderr, "blocking inside: %" PRIu64 "\n", farmem_statistic("faults_blocking") - before);
    farmem_tape_end();
    return digest + scatter(seed + 1);
}

static uint64_t forking(void) {
    const uint64_t digest = scatter(1), expected = scan(words, WORDS);
    int status;
    if (fork() == 0) exit(scan(words, WORDS) != expected);
    if (wait(&status) < 0 || status != 0) exit(1);
    return digest + scatter(2);
}

static uint64_t hinted(void) {
    uint64_t digest = 0, order = 1;
    for (int i = 0; i < 2 * TOUCHES; i++) {
        const uint64_t *word = words + next(&order) % WORDS;
        hint_fault(word);
        digest = digest * 31 + *word;
    }
    return digest;
}

// An even seed leaves out the second of three parts.
static uint64_t skipping(void) {
    uint64_t digest = scatter(1);
    for (uint64_t part = 2; part < 5 && seed % 2 == 1; part++) digest += scatter(part);
    digest += scatter(5);
    return digest + scatter(6);
}

static uint64_t scattered(void) {
    const uint64_t digest = scatter(1);
    return digest + scatter(2);
}

static uint64_t straying(void) { return scatter(seed); }

static atomic_int circling;

static void *circle(void *page) {
    unsigned long rounds = 0;
    for (circling = 1; circling == 1; rounds++) {
        *(volatile char *)page = 1;
        madvise(page, PAGE, MADV_DONTNEED);
    }
    fprintf(stderr, "%lu rounds\n", rounds);
    return NULL;
}

// One thread faults on the same page until the other has done its work.
static uint64_t waiting(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, circle, aligned_alloc(PAGE, PAGE));
    while (!circling) usleep(1000);
    const uint64_t digest = scatter(1);
    circling = 2;
    pthread_join(thread, NULL);
    return digest;
}

static uint64_t dying(void) {
    scatter(1);
    _exit(3);
}

int main(int argc, char **argv) {
    static const struct {
        const char *name;
        uint64_t (*run)(void);
    } patterns[] = {
        {"scattered", scattered}, {"straddle", straddle}, {"threads", threads},
        {"churn", churn},         {"marked", marked},     {"forking", forking},
        {"hinted", hinted},       {"skipping", skipping}, {"straying", straying},
        {"waiting", waiting},     {"dying", dying},
    };
    for (size_t i = 0; argc == 3 && i < sizeof patterns / sizeof *patterns; i++) {
        if (strcmp(argv[1], patterns[i].name) == 0) {
            seed = strtoull(argv[2], NULL, 10);
            words = fill(malloc(WORDS * 8), WORDS);
            printf("%016" PRIx64 "\n", patterns[i].run());
            return 0;
        }
    }
    return 2;
}
