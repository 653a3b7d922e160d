/* Many threads that fault at once, and what the pager's own threads do meanwhile. It needs farmem.
 *
 *     parallel crowd HEAP_MIB THREADS trap|hint   threads read and write one heap
 *     parallel sparse HEAP_MIB                    one page in 64 of a large heap is used
 *     parallel handlers                           faults go on until two handlers have served them
 *     parallel frozen SERVER_PID                  the server stops while threads wait for it
 *     parallel placement                          a thread with odd scheduling starts the pager
 *     parallel busy                               the CPUs become busy after a thread has paged alone
 *
 * Prints "ok". What never comes true runs into the test's time limit. */
#include "check.h"

#include <dirent.h>
#include <farmem.h>
#include <sched.h>

enum { MAX_THREADS = 256, STRIDE = 64 };

static char *heap;
static size_t pages;
static bool hints;
static atomic_bool stop;
static atomic_size_t finished;

static volatile uint64_t *stamp_of(size_t page) { return (uint64_t *)(heap + page * PAGE); }

static void make_heap(size_t mib, size_t stride) {
    heap = map_as(NULL, mib * MIB, READ_WRITE, MAP_NORESERVE);
    pages = mib * MIB / PAGE;
    for (size_t page = 0; page < pages; page += stride) *stamp_of(page) = page + 1;
}

static void check_heap(size_t stride) {
    for (size_t page = 0; page < pages; page += stride) CHECK(*stamp_of(page) == page + 1);
}

/* Visits so many pages from a random one. */
static void visit(uint64_t *state, size_t count) {
    size_t first = next_random(state) % (pages - count);
    bool write = next_random(state) % 2;
    for (size_t page = first; page < first + count; page++) {
        if (hints) hint_fault((void *)stamp_of(page), .mut = write, .rdahead = count > 1 ? 128 : 0);
        CHECK(*stamp_of(page) == page + 1);
        if (write) stamp_of(page)[1] = *state;
    }
}

static void *mix(void *seed) {
    uint64_t state = pattern(1, (size_t)seed);
    for (int step = 0; step < 200; step++) visit(&state, step % 50 ? 1 : 400);
    return NULL;
}

static void *fault_until_stopped(void *seed) {
    for (uint64_t state = pattern(1, (size_t)seed); !stop;) visit(&state, 1);
    return NULL;
}

static void *spin_until_stopped(void *unused) {
    while (!stop) {}
    return unused;
}

static void *read_one_page(void *number) {
    size_t page = (size_t)number * 300;
    CHECK(*stamp_of(page) == page + 1);
    finished++;
    return NULL;
}

static pthread_t threads[MAX_THREADS];
static size_t thread_count;

static void start_threads(size_t count, void *(*body)(void *)) {
    for (; thread_count < count && thread_count < MAX_THREADS; thread_count++)
        threads[thread_count] = start_thread(body, (void *)thread_count);
}

static void join_threads(void) {
    while (thread_count > 0) join(threads[--thread_count]);
}

/* The first line of a thread's file in /proc, or nothing if the thread has ended. */
static const char *thread_file(int thread, const char *name) {
    static char path[64], text[128];
    snprintf(path, sizeof path, "/proc/self/task/%d/%s", thread, name);
    int file = open(path, O_RDONLY);
    ssize_t length = read(file, text, sizeof text - 1);
    close(file);
    text[length > 0 ? length : 0] = 0;
    return text;
}

/* How many threads have a name that begins so, and pass the test. */
static size_t count_threads(const char *name, bool (*test)(int thread)) {
    size_t count = 0;
    DIR *tasks = opendir("/proc/self/task");
    for (struct dirent *task; (task = readdir(tasks));) {
        int thread = atoi(task->d_name);
        if (thread && strncmp(thread_file(thread, "comm"), name, strlen(name)) == 0) count += test(thread);
    }
    closedir(tasks);
    return count;
}

static bool exists(int thread) { return thread != 0; }

static bool is_in_idle_class(int thread) { return sched_getscheduler(thread) == SCHED_IDLE; }

/* Whether a thread has used half a millisecond of CPU time since the last call. */
static bool has_worked(int thread) {
    static int64_t used_ns[4096];
    struct timespec used;
    clockid_t threads_clock = ~(unsigned)thread << 3 | 6;
    if (clock_gettime(threads_clock, &used) != 0) return false;
    int64_t *last = &used_ns[thread % COUNT(used_ns)], before = *last;
    *last = used.tv_sec * 1000000000 + used.tv_nsec;
    return *last - before > 500000;
}

static bool is_placed_otherwise(int thread) {
    cpu_set_t its, mains;
    CHECK(!sched_getaffinity(thread, sizeof its, &its) && !sched_getaffinity(getpid(), sizeof mains, &mains));
    return !CPU_EQUAL(&its, &mains) || sched_getscheduler(thread) != sched_getscheduler(getpid()) ||
           getpriority(PRIO_PROCESS, thread) != getpriority(PRIO_PROCESS, getpid());
}

static size_t cpu_count(void) {
    cpu_set_t cpus;
    CHECK(sched_getaffinity(0, sizeof cpus, &cpus) == 0);
    return CPU_COUNT(&cpus);
}

static void handlers(void) {
    make_heap(32, 1);
    start_threads(2 * cpu_count(), fault_until_stopped);
    /* A lone handler may pass from one thread to another, so two must work in several spans on end. */
    for (int spans = 0; spans < 5; usleep(50000))
        spans = count_threads("farmem-handler", has_worked) >= 2 ? spans + 1 : 0;
    stop = true;
    join_threads();
}

/* Zeros are never written to the server, so reading fresh memory does not need it. */
static void read_fresh_memory(void) {
    size_t bytes = 3 * budget_bytes();
    volatile char *fresh = map(bytes);
    for (size_t at = 0; at < bytes; at += PAGE) CHECK(fresh[at] == 0);
}

static void frozen(int server) {
    enum { READERS = 8 };
    make_heap(32, 1);
    while (resident_pages(heap, pages * PAGE) > 0) read_fresh_memory();
    /* A fork waits until every write is acknowledged. */
    CHECK_SUCCEEDS(IN_CHILD());
    read_fresh_memory();
    CHECK(kill(server, SIGSTOP) == 0);
    usleep(100000);
    uint64_t before = statistic("faults_blocking");
    start_threads(READERS, read_one_page);
    while (statistic("faults_blocking") < before + READERS) usleep(1000);
    CHECK(RAISES("pages_evicted", read_fresh_memory()) > budget_bytes() / PAGE);
    CHECK(finished == 0);
    CHECK(kill(server, SIGCONT) == 0);
    join_threads();
    check_heap(1);
}

static void *start_pager_oddly(void *unused) {
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    CHECK(sched_setaffinity(0, sizeof one, &one) == 0);
    /* Only root can become real-time, or less nice. */
    if (sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){1}) != 0)
        CHECK(sched_setscheduler(0, SCHED_BATCH, &(struct sched_param){0}) == 0);
    (void)setpriority(PRIO_PROCESS, gettid(), getpriority(PRIO_PROCESS, gettid()) - 3);
    CHECK(count_threads("farmem", exists) == 0);
    map(4 * budget_bytes());
    return unused;
}

static void placement(void) {
    join(start_thread(start_pager_oddly, NULL));
    CHECK(count_threads("farmem", exists) > 0 && count_threads("farmem", is_placed_otherwise) == 0);
    make_heap(64, 1);
    check_heap(1);
}

static void busy(void) {
    uint64_t state = 1;
    make_heap(32, 1);
    /* On a machine that is busy already, no thread may ever enter the class. */
    for (int round = 0; round < 50 && !count_threads("farmem", is_in_idle_class); round++)
        for (int step = 0; step < 200; step++) visit(&state, 1);
    start_threads(2 * cpu_count(), spin_until_stopped);
    do {
        for (int step = 0; step < 200; step++) visit(&state, 1);
    } while (count_threads("farmem", is_in_idle_class) > 0);
}

int main(int argc, char **argv) {
    CHECK(under_farmem() && argc > 1);
    if (strcmp(argv[1], "crowd") == 0 && argc == 5) {
        hints = strcmp(argv[4], "hint") == 0;
        make_heap(atoi(argv[2]), 1);
        start_threads(atoi(argv[3]), mix);
        join_threads();
    } else if (strcmp(argv[1], "sparse") == 0 && argc == 3) {
        make_heap(atoi(argv[2]), STRIDE);
        check_heap(STRIDE);
    } else if (strcmp(argv[1], "handlers") == 0) {
        handlers();
    } else if (strcmp(argv[1], "frozen") == 0 && argc == 3) {
        frozen(atoi(argv[2]));
    } else if (strcmp(argv[1], "placement") == 0) {
        placement();
    } else if (strcmp(argv[1], "busy") == 0) {
        busy();
    } else {
        FAIL("no mode is called %s", argv[1]);
    }
    puts("ok");
}
