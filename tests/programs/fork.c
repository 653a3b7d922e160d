/* A forked child sees the heap as of the fork, whatever the parent is doing. */
#include "cases.h"
#include <ucontext.h>

CASE(child_keeps_its_snapshot_while_the_parent_writes) {
    char *far = map_far(4 * MIB, 1), *clean = map_far(MIB / 2, 2), *dirty = map(MIB / 2), *untouched = map(MIB);
    CHECK(holds(clean, MIB / 2, 2));
    fill(dirty, MIB / 2, 3);
    int rewritten[2];
    CHECK(pipe(rewritten) == 0);
    pid_t child = IN_CHILD({
        await(rewritten);
        CHECK_PAGES_ON(clean, MIB / 2, 2);
        CHECK_PAGES_ON(dirty, MIB / 2, 3);
        CHECK_PAGES_ON(far, 4 * MIB, 1);
        CHECK_PAGES_ON(untouched, MIB, 0);
    });
    fill(clean, MIB / 2, 5), fill(dirty, MIB / 2, 6), fill(untouched, MIB, 7), fill_far(far, 4 * MIB, 4);
    post(rewritten);
    CHECK_SUCCEEDS(child);
    CHECK(holds(far, 4 * MIB, 4) && holds(clean, MIB / 2, 5) && holds(dirty, MIB / 2, 6) && holds(untouched, MIB, 7));
}

CASE(writes_to_clean_pages_count_on_both_sides) {
    char *memory = map_far(MIB, 1);
    CHECK(holds(memory, MIB, 1));
    pid_t child = IN_CHILD(fill_far(memory, MIB, 2), CHECK(holds(memory, MIB, 2)));
    fill_far(memory, MIB, 3);
    CHECK(holds(memory, MIB, 3));
    CHECK_SUCCEEDS(child);
}

CASE(pages_shared_with_a_live_child_are_evicted) {
    press();
    char *memory = map(MIB);
    int done[2];
    CHECK(pipe(done) == 0);
    fill(memory, MIB, 1);
    pid_t child = IN_CHILD(await(done), make_far(memory, MIB), CHECK(holds(memory, MIB, 1)));
    make_far(memory, MIB);
    post(done);
    CHECK(holds(memory, MIB, 1));
    CHECK_SUCCEEDS(child);
}

CASE(fork_fetches_next_to_nothing) {
    char *memory = map_far(16 * MIB, 1);
    uint64_t before = statistic("pages_fetched");
    CHECK_SUCCEEDS(IN_CHILD(CHECK(!under_farmem() || resident_pages(memory, 16 * MIB) == 0)));
    CHECK(statistic("pages_fetched") - before < 256);
}

CASE(child_outlives_its_parent) {
    char *memory = map_far(4 * MIB, 1);
    int lifeline[2];
    CHECK(pipe(lifeline) == 0);
    if (fork() != 0) _exit(0);
    char byte;
    CHECK(close(lifeline[1]) == 0 && read(lifeline[0], &byte, 1) == 0);
    CHECK_PAGES_ON(memory, 4 * MIB, 1);
}

CASE(child_outlives_a_parent_that_frees_and_is_killed) {
    int lifeline[2], verdict[2];
    CHECK(pipe(lifeline) == 0 && pipe(verdict) == 0);
    pid_t parent = IN_CHILD({
        char *memory = map_far(4 * MIB, 1), byte;
        IN_CHILD(close(lifeline[1]), CHECK(read(lifeline[0], &byte, 1) == 0), CHECK_PAGES_ON(memory, 4 * MIB, 1),
                 post(verdict));
        CHECK(munmap(memory, 4 * MIB) == 0);
        map_far(8 * MIB, 2);
        raise(SIGKILL);
    });
    close(lifeline[1]), close(verdict[1]);
    CHECK(WTERMSIG(wait_for(parent)) == SIGKILL);
    await(verdict);
}

CASE(fork_before_paging) {
    char *memory = malloc(MIB / 4);
    fill(memory, MIB / 4, 1);
    CHECK_SUCCEEDS(IN_CHILD(CHECK_PAGES_ON(memory, MIB / 4, 1)));
    CHECK_PAGES_ON(memory, MIB / 4, 1);
}

static void descend(char *memory, int generation) {
    CHECK(holds(memory, generation * PAGE, 2));
    CHECK(holds_from(memory + generation * PAGE, MIB - generation * PAGE, 1, generation * PAGE));
    fill(memory, (generation + 1) * PAGE, 2);
    make_far(memory, MIB);
    if (generation < 6) CHECK_SUCCEEDS(IN_CHILD(descend(memory, generation + 1)));
}

CASE(seven_generations) { descend(map_far(MIB, 1), 0); }

CASE(many_children_at_once) {
    char *memory = map_far(MIB, 1);
    int go[2];
    pid_t children[24];
    CHECK(pipe(go) == 0);
    for (size_t index = 0; index < COUNT(children); index++) {
        fill(memory, 64 * PAGE, index + 2);
        if (index % 4 == 0) make_far(memory, MIB);
        children[index] = IN_CHILD(await(go), CHECK(holds(memory, 64 * PAGE, index + 2)),
                                   CHECK(holds_from(memory + MIB / 2, MIB / 2, 1, MIB / 2)));
    }
    for (size_t index = 0; index < COUNT(children); index++) post(go);
    for (size_t index = 0; index < COUNT(children); index++) CHECK_SUCCEEDS(children[index]);
}

/* Each writer stamps its pages in order, so a true snapshot shows one step down at most. */
enum { WRITERS = 3, STAMPED_PAGES = 700 };
static volatile uint64_t (*stamps)[STAMPED_PAGES][PAGE / 8];
static atomic_bool stop;

static void allocate_and_free(void) {
    void *volatile block = malloc(40000);
    free(block);
}

static void *stamp(void *argument) {
    for (uint64_t round = 2; !stop; round++)
        for (size_t page = 0; page < STAMPED_PAGES; page++) {
            CHECK(stamps[(size_t)argument][page][0] == round - 1);
            stamps[(size_t)argument][page][0] = round;
            if (page % 64 == 0) allocate_and_free(), munmap(map(PAGE), PAGE);
        }
    return NULL;
}

static void check_stamps(void) {
    for (size_t writer = 0; writer < WRITERS; writer++) {
        uint64_t first = stamps[writer][0][0], previous = first;
        for (size_t page = 0; page < STAMPED_PAGES; previous = stamps[writer][page++][0]) {
            uint64_t found = stamps[writer][page][0];
            CHECK(found > 0 && found <= previous && found + 1 >= first);
        }
    }
}

static void *fork_repeatedly(void *unused) {
    for (int round = 0; round < 4; round++) CHECK_SUCCEEDS(IN_CHILD(check_stamps()));
    return unused;
}

CASE(two_threads_fork_while_others_fault_and_map) {
    stamps = (void *)map(WRITERS * sizeof *stamps);
    pthread_t writers[WRITERS];
    for (size_t writer = 0; writer < WRITERS; writer++)
        for (size_t page = 0; page < STAMPED_PAGES; page++) stamps[writer][page][0] = 1;
    for (size_t writer = 0; writer < WRITERS; writer++) writers[writer] = start_thread(stamp, (void *)writer);
    pthread_t forker = start_thread(fork_repeatedly, NULL);
    fork_repeatedly(NULL);
    join(forker);
    stop = true;
    for (size_t writer = 0; writer < WRITERS; writer++) join(writers[writer]);
}

static void *idle(void *unused) {
    while (pause()) {}
    return unused;
}

/* glibc walks the open streams in the child of a threaded parent, before any handler runs. */
CASE(open_streams_on_the_heap) {
    FILE *streams[200];
    start_thread(idle, NULL);
    for (size_t index = 0; index < COUNT(streams); index++) CHECK(fprintf(streams[index] = tmpfile(), "%zu", index) > 0);
    /* The first few are kept local. */
    for (size_t index = 32; index < COUNT(streams); index++) make_far(streams[index], sizeof(FILE));
    CHECK_SUCCEEDS(IN_CHILD({
        for (size_t index = 0, found; index < COUNT(streams); index++)
            CHECK(fseek(streams[index], 0, SEEK_SET) == 0 && fscanf(streams[index], "%zu", &found) == 1 && found == index);
    }));
}

static pthread_t start_on_heap_stack(void *(*body)(void *), void *argument, char **stack) {
    pthread_attr_t attributes;
    pthread_t thread;
    CHECK((*stack = aligned_alloc(PAGE, MIB / 4)) && pthread_attr_init(&attributes) == 0);
    CHECK(pthread_attr_setstack(&attributes, *stack, MIB / 4) == 0);
    CHECK(pthread_create(&thread, &attributes, body, argument) == 0);
    return thread;
}

static void *nothing(void *unused) { return unused; }

static __thread char thread_data[PAGE];
static pthread_key_t keys[100];

static void *set_keys_and_idle(void *ready) {
    for (size_t index = 0; index < COUNT(keys); index++) CHECK(pthread_setspecific(keys[index], thread_data) == 0);
    post(ready);
    return idle(NULL);
}

static void *check_keys_unset(void *unused) {
    for (size_t index = 0; index < COUNT(keys); index++) CHECK(pthread_getspecific(keys[index]) == NULL);
    return unused;
}

/* In the child, glibc unlinks the other threads' records and clears their keys, on the heap. */
CASE(records_of_other_threads_on_the_heap) {
    int ready[2];
    char *stack;
    CHECK(pipe(ready) == 0);
    for (size_t index = 0; index < COUNT(keys); index++) CHECK(pthread_key_create(&keys[index], NULL) == 0);
    for (int index = 0; index < 3; index++) {
        start_on_heap_stack(set_keys_and_idle, ready, &stack), await(ready);
        start_thread(set_keys_and_idle, ready), await(ready);
    }
    char *memory = map_far(MIB, 1);
    press();
    CHECK_SUCCEEDS(IN_CHILD({
        for (int index = 0; index < 8; index++) start_thread(check_keys_unset, NULL);
        join(start_on_heap_stack(nothing, NULL, &stack));
        CHECK_PAGES_ON(memory, MIB, 1);
    }));
}

static void *fork_above_far_frames(void *unused) {
    char frame[32 * PAGE] __attribute__((aligned(8)));
    fill(frame, sizeof frame, 1);
    fill(thread_data, sizeof thread_data, 2);
    press();
    CHECK_SUCCEEDS(IN_CHILD(press(), CHECK(holds(frame, sizeof frame, 1) && holds(thread_data, PAGE, 2))));
    CHECK(holds(frame, sizeof frame, 1));
    return unused;
}

CASE(fork_on_a_thread_stack_from_the_heap) {
    char *stack;
    join(start_on_heap_stack(fork_above_far_frames, NULL, &stack));
}

static void coroutine(void) { fork_above_far_frames(NULL); }

CASE(fork_on_a_coroutine_stack_from_the_heap) {
    ucontext_t caller, callee;
    CHECK(getcontext(&callee) == 0);
    callee.uc_stack = (stack_t){.ss_sp = malloc_far(MIB / 4, 9), .ss_size = MIB / 4};
    callee.uc_link = &caller;
    makecontext(&callee, coroutine, 0);
    CHECK(swapcontext(&caller, &callee) == 0);
}

static char *handled[3];
static void before(void) { CHECK_PAGES_ON(handled[0], MIB, 1), free(malloc_far(MIB, 4)); }
static void in_parent(void) { CHECK_PAGES_ON(handled[1], MIB, 2), free(malloc_far(MIB, 4)); }
static void in_child(void) { CHECK_PAGES_ON(handled[2], MIB, 3), free(malloc_far(MIB, 4)); }

CASE(fork_handlers_use_the_heap) {
    for (int index = 0; index < 3; index++) handled[index] = malloc_far(MIB, index + 1);
    /* glibc moves a long list of handlers to the heap. */
    for (int index = 0; index < 300; index++) CHECK(pthread_atfork(NULL, NULL, NULL) == 0);
    CHECK(pthread_atfork(before, in_parent, in_child) == 0);
    CHECK_SUCCEEDS(IN_CHILD(CHECK(holds(handled[0], MIB, 1001) && holds(handled[2], MIB, 1003))));
    CHECK(holds(handled[1], MIB, 1002) && holds(handled[2], MIB, 3));
}

CASE(wipe_on_fork) {
    char *memory = map_far(3 * MIB, 1), *wiped = memory + MIB;
    CHECK(madvise(wiped, 2 * MIB, MADV_WIPEONFORK) == 0 && madvise(wiped + MIB, MIB, MADV_KEEPONFORK) == 0);
    CHECK(holds_from(wiped, 8 * PAGE, 1, MIB));
    CHECK_SUCCEEDS(IN_CHILD({
        CHECK(holds(memory, MIB, 1) && holds_from(wiped + MIB, MIB, 1, 2 * MIB));
        CHECK_PAGES_ON(wiped, MIB, 0);
        make_far(wiped, MIB);
        CHECK_SUCCEEDS(IN_CHILD(CHECK(holds(wiped, MIB, 0))));
    }));
    CHECK(holds(memory, 3 * MIB, 1));
}

CASE(dont_fork) {
    /* Away from where the kernel would put the child's other mappings. */
    char *memory = map_as((void *)(1024 * GIB), 3 * MIB, READ_WRITE, 0), *absent = memory + MIB;
    fill_far(memory, 3 * MIB, 1);
    CHECK(madvise(absent, 2 * MIB, MADV_DONTFORK) == 0 && madvise(absent + MIB, MIB, MADV_DOFORK) == 0);
    CHECK_SUCCEEDS(IN_CHILD({
        CHECK(holds(memory, MIB, 1) && holds_from(absent + MIB, MIB, 1, 2 * MIB));
        CHECK(map_as(absent, MIB, READ_WRITE, MAP_FIXED_NOREPLACE) == absent);
        CHECK_PAGES_ON(absent, MIB, 0);
    }));
    CHECK(holds(memory, 3 * MIB, 1));
}

CASE(shared_memory_stays_shared) {
    char *shared = mmap(NULL, MIB, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    fill(shared, MIB, 1);
    press();
    CHECK_SUCCEEDS(IN_CHILD(CHECK(holds(shared, MIB, 1)), fill(shared, MIB, 2), press()));
    CHECK(holds(shared, MIB, 2));
}

static void *flush_all(void *unused) {
    for (;;) fflush(NULL), usleep(10);
    return unused;
}

static void *read_lines(void *file) {
    for (;;) {
        char *line = NULL;
        rewind(file);
        CHECK(getline(&line, &(size_t){0}, file) > 0);
        free(line);
    }
    return NULL;
}

/* One thread holds the list of streams and waits for another, which holds a stream and allocates. */
CASE(fork_while_streams_are_flushed_and_read) {
    FILE *file = tmpfile();
    for (int at = 0; at < 500000; at++) fputc('x', file);
    start_thread(read_lines, file), start_thread(flush_all, NULL);
    for (int round = 0; round < 40; round++) CHECK_SUCCEEDS(IN_CHILD());
    report_ok();
    _exit(0);
}

static void *fork_for_ever(void *unused) {
    for (;;) {
        const pid_t child = fork();
        if (child == 0) _exit(0);
        waitpid(child, NULL, 0);
    }
    return unused;
}

CASE(exit_while_threads_fork) {
    map_far(MIB, 1);
    for (int round = 0; round < 40; round++)
        CHECK_SUCCEEDS(IN_CHILD(start_thread(fork_for_ever, NULL), usleep(100 * round), exit(0)));
}
