/* runahead MODE: touches 64 MiB at random, in one of several ways, and prints a digest. */
#include "check.h"

#include <farmem.h>
#include <inttypes.h>
#include <signal.h>
#include <sys/time.h>

enum { WORDS = 1 << 23, TOUCHES = 40000, THREADS = 4, SPARE_PAGES = 64 };

static uint64_t *words;
static __thread uint64_t own_state;
static volatile bool done;

static uint64_t mix(uint64_t *state) { return (*state = *state * 0xD1342543DE82EF95u + 1) >> 20; }

static uint64_t gather(bool hinted) {
    uint64_t state = 1, digest = 0;
    for (int i = 0; i < TOUCHES; i++) {
        uint64_t *word = &words[mix(&state) % WORDS];
        if (hinted) hint_fault(word);
        digest = digest * 31 + *word;
        if (i % 4 == 0) *word = digest;
    }
    return digest;
}

/* Each address comes from the word before, so nothing can be foreseen. */
static uint64_t chase(void) {
    uint64_t state = 1;
    for (int i = 0; i < TOUCHES / 2; i++) {
        const uint64_t word = words[mix(&state) % WORDS];
        state += word;
    }
    return state;
}

/* The loop leaves on a word that it has yet to see, so most guesses past that are wrong. */
static uint64_t mislead(void) {
    uint64_t seed = 1, digest = 0;
    for (int i = 0; i < TOUCHES / 8; i++) {
        uint64_t state = seed, word;
        do digest += word = words[mix(&state) % WORDS];
        while (word >> 62);
        seed += word;
    }
    return digest;
}

/* The generator lives in a vector register, as in the code of a JIT for JavaScript or Lua. */
static uint64_t in_doubles(void) {
    double state = 1;
    uint64_t digest = 0;
    for (int i = 0; i < TOUCHES; i++) {
        state *= 48271;
        state -= (double)(int64_t)(state / 2147483647) * 2147483647;
        digest += words[(int64_t)state % WORDS];
    }
    return digest;
}

static __attribute__((noipa)) uint64_t next_of_thread(void) { return mix(&own_state); }

static void *with_own_state(void *seed) {
    uint64_t digest = 0;
    own_state = (uintptr_t)seed;
    for (int i = 0; i < TOUCHES / 2; i++) digest += words[next_of_thread() % WORDS];
    return (void *)digest;
}

static uint64_t on_threads(void) {
    pthread_t threads[THREADS];
    uint64_t digest = 0;
    for (uintptr_t i = 0; i < THREADS; i++) threads[i] = start_thread(with_own_state, (void *)(i + 1));
    for (int i = 0; i < THREADS; i++) digest += (uintptr_t)join(threads[i]);
    return digest;
}

static char *spare;

static void *remap_spare(void *unused) {
    while (!done) {
        map_as(spare, SPARE_PAGES * PAGE, READ_WRITE, MAP_FIXED)[0] = 1;
        usleep(200);
        map_as(spare, SPARE_PAGES * PAGE, PROT_NONE, MAP_FIXED);
        usleep(200);
    }
    return unused;
}

static void ignore(int signal) { (void)signal; }

/* Runahead goes down a branch that the program never takes, into memory that comes and goes, while
 * signals interrupt the faults. */
static uint64_t under_fire(void) {
    spare = map(SPARE_PAGES * PAGE);
    const pthread_t remapper = start_thread(remap_spare, NULL);
    CHECK(sigaction(SIGALRM, &(struct sigaction){.sa_handler = ignore}, NULL) == 0);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 300}, {0, 300}}, NULL) == 0);
    uint64_t state = 1, digest = 0;
    for (int i = 0; i < TOUCHES; i++) {
        const uint64_t word = words[mix(&state) % WORDS];
        if (__builtin_expect(word == 0, 1)) ((volatile char *)spare)[i % SPARE_PAGES * PAGE]++;
        digest += word;
    }
    done = true;
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){0}, NULL) == 0);
    join(remapper);
    return digest;
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    words = (uint64_t *)map(WORDS * sizeof *words);
    for (uint64_t i = 0; i < WORDS; i++) words[i] = (i + 1) * 0x9E3779B97F4A7C15u;
    uint64_t digest = 0;
    if (!strcmp(argv[1], "gather")) digest = gather(false);
    else if (!strcmp(argv[1], "hinted")) digest = gather(true);
    else if (!strcmp(argv[1], "chase")) digest = chase();
    else if (!strcmp(argv[1], "both")) digest = gather(false) + chase();
    else if (!strcmp(argv[1], "mislead")) digest = mislead();
    else if (!strcmp(argv[1], "doubles")) digest = in_doubles();
    else if (!strcmp(argv[1], "threads")) digest = on_threads();
    else if (!strcmp(argv[1], "fire")) digest = under_fire();
    else if (!strcmp(argv[1], "fork")) {
        digest = gather(false);
        IN_CHILD(printf("%" PRIx64 "\n", gather(false)), fflush(stdout));
    } else FAIL("no mode %s", argv[1]);
    printf("%" PRIx64 "\n", digest);
}
