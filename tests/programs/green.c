/* Green threads, and what becomes of a miss whose thread does not come back for it. The cases that
 * count expect a store on the network, where a read has a latency to hide. */
#include "cases.h"

#include "green.h"

static void *fibonacci(void *argument) {
    const uintptr_t n = (uintptr_t)argument;
    if (n < 2) return argument;
    const farmem_thread other = spawn(fibonacci, (void *)(n - 1));
    const uintptr_t own = (uintptr_t)fibonacci((void *)(n - 2));
    return (void *)(own + (uintptr_t)farmem_join(other));
}

CASE(threads_spawn_and_join_each_other) { CHECK((uintptr_t)fibonacci((void *)13) == 233); }

static void *keep_errno(void *number) {
    errno = (int)(uintptr_t)number;
    stage++;
    await_stage(8);
    CHECK(errno == (int)(uintptr_t)number);
    return NULL;
}

CASE(yielding_threads_let_a_newcomer_in) {
    farmem_thread threads[8];
    for (int index = 0; index < 8; index++) {
        await_stage(index);
        threads[index] = spawn(keep_errno, (void *)(uintptr_t)(index + 1));
    }
    for (int index = 0; index < 8; index++) farmem_join(threads[index]);
}

static void *nap(void *unused) {
    usleep(200);
    return unused;
}

static void *join_others(void *unused) {
    const pid_t worker = gettid();
    for (int round = 1; round < 100; round++) {
        const farmem_thread other = spawn(nap, NULL);
        errno = round;
        farmem_join(other);
        CHECK(errno == round && gettid() == worker);
    }
    return unused;
}

CASE(a_join_resumes_on_its_own_worker) { farmem_join(spawn(join_others, NULL)); }

CASE(workers_outlive_closed_descriptors) {
    CHECK(fibonacci((void *)3) == (void *)2);
    closefrom(3);
    const int file = fileno(tmpfile());
    for (int fd = file + 1; fd < 900; fd++) CHECK(dup2(file, fd) == fd || (fd > 700 && errno == EBUSY));
    CHECK(fibonacci((void *)10) == (void *)55);
    CHECK(lseek(file, 0, SEEK_END) == 0);
}

static void *await_release(void *unused) {
    await_stage(1);
    return unused;
}

CASE(a_spawn_with_no_room_for_a_stack_is_refused) {
    static farmem_thread threads[4096];
    size_t count = 0;
    int error;
    CHECK(fibonacci((void *)3) == (void *)2);
    const rlim_t bytes = status_bytes("VmSize:") + 96 * MIB;
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){bytes, bytes}) == 0);
    while ((error = farmem_spawn(&threads[count], await_release, NULL)) == 0) CHECK(++count < COUNT(threads));
    CHECK(error == EAGAIN && count > 0);
    stage = 1;
    while (count > 0) farmem_join(threads[--count]);
    CHECK(fibonacci((void *)3) == (void *)2);
}

CASE(crash_handlers_and_fork_are_left_alone) {
    struct sigaction action;
    CHECK(fibonacci((void *)3) == (void *)2);
    CHECK(sigaction(SIGSEGV, NULL, &action) == 0 && action.sa_handler == SIG_DFL);
    CHECK_SUCCEEDS(IN_CHILD(CHECK(fibonacci((void *)5) == (void *)5)));
}

enum { READERS = 16, READS = 100 };
static char *memory;
static atomic_int in_hint, most_in_hint;
static int block;

static void *read_pages(void *index) {
    stage++;
    await_stage(READERS);
    for (size_t round = 0; round < READS; round++) {
        const size_t at = (round * READERS + (size_t)index) * 37 % 2048 * PAGE;
        const int now = ++in_hint;
        if (now > most_in_hint) most_in_hint = now;
        hint_fault(memory + at, .block = block);
        in_hint--;
        CHECK(holds_from(memory + at, PAGE, 1, at));
    }
    return NULL;
}

static int overlap(void) {
    farmem_thread threads[READERS];
    memory = map_far(8 * MIB, 1);
    use_one_worker();
    for (size_t index = 0; index < READERS; index++) threads[index] = spawn(read_pages, (void *)index);
    for (size_t index = 0; index < READERS; index++) farmem_join(threads[index]);
    return most_in_hint;
}

CASE(a_miss_runs_other_threads) { CHECK(overlap() >= READERS / 2 || !under_farmem()); }

CASE(a_blocking_hint_runs_none) {
    block = 1;
    CHECK(overlap() == 1 || !under_farmem());
}

enum { RIVAL_READY = 1, FETCH_BEGUN, FETCH_ENDED };

static void *begin_fetch(void *unused) {
    await_stage(RIVAL_READY);
    stage = FETCH_BEGUN;
    hint_fault(memory);
    stage = FETCH_ENDED;
    CHECK(holds(memory, PAGE, 1));
    return unused;
}

static void *hold_worker(void *hold) {
    stage = RIVAL_READY;
    await_stage(FETCH_BEGUN);
    CHECK(!under_farmem() || stage == FETCH_BEGUN);
    (*(void (**)(void))hold)();
    return NULL;
}

/* One thread begins a fetch and gives way to another, which keeps the worker until `hold` returns. */
static void stall_a_fetch(void (*hold)(void)) {
    memory = map_far(8 * MIB, 1);
    use_one_worker();
    const farmem_thread fetcher = spawn(begin_fetch, NULL), rival = spawn(hold_worker, &hold);
    farmem_join(fetcher);
    farmem_join(rival);
}

static bool control_thread_stole(void) { return !under_farmem() || statistic("faults_stolen") > 0; }

static void touch_the_page(void) { CHECK(holds(memory, PAGE, 1)); }

CASE(a_worker_traps_on_its_own_fetch) {
    stall_a_fetch(touch_the_page);
    CHECK(control_thread_stole());
}

static void spin_until_mapped(void) {
    while (resident_pages(memory, PAGE) == 0) {}
}

CASE(a_worker_never_yields) {
    stall_a_fetch(spin_until_mapped);
    CHECK(control_thread_stole());
}

static void *hint_the_page(void *unused) {
    hint_fault(memory);
    /* If this thread was slow to start, the control thread has the read, and only a trap awaits it. */
    CHECK(resident_pages(memory, PAGE) == 1 || statistic("faults_stolen") > 0);
    touch_the_page();
    return unused;
}

static void wait_for_another_thread(void) { join(start_thread(hint_the_page, NULL)); }

CASE(another_thread_needs_the_stalled_page) { stall_a_fetch(wait_for_another_thread); }
