/* Signal handlers and stacks live on far pages, and the pager takes none of the program's signals. */
#include "cases.h"
#include <sys/signalfd.h>
#include <sys/time.h>
#include <ucontext.h>

static char *memory;
static volatile sig_atomic_t handled;

static void read_a_page(int signal) {
    (void)signal;
    size_t at = (size_t)handled++ * 37 * PAGE % (8 * MIB);
    CHECK(holds_from(memory + at, PAGE, 1, at));
}

static void every_two_milliseconds(void (*handler)(int)) {
    CHECK(sigaction(SIGALRM, &(struct sigaction){.sa_handler = handler, .sa_flags = SA_RESTART}, NULL) == 0);
    /* One shot at a time, so that a slow handler cannot starve the program. */
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 2000}, NULL) == 0);
}

static void read_and_rearm(int signal) {
    read_a_page(signal);
    every_two_milliseconds(read_and_rearm);
}

CASE(handlers_fault_while_the_program_faults_maps_and_forks) {
    memory = map_far(8 * MIB, 1);
    every_two_milliseconds(read_and_rearm);
    for (int round = 0; handled < 100; round++) {
        char *own = map(MIB / 4);
        fill(own, MIB / 4, 2);
        CHECK((own = mremap(own, MIB / 4, MIB, MREMAP_MAYMOVE)) != MAP_FAILED && mprotect(own, MIB, PROT_READ) == 0);
        CHECK(holds(own, MIB / 4, 2) && madvise(own, MIB, MADV_DONTNEED) == 0 && munmap(own, MIB) == 0);
        if (round % 16 == 0) CHECK_SUCCEEDS(IN_CHILD(read_a_page(0)));
    }
}

static void map_and_rearm(int signal) {
    char *own = map(PAGE);
    dirty_pages(own, PAGE);
    CHECK(mprotect(own, PAGE, PROT_READ) == 0 && munmap(own, PAGE) == 0);
    read_a_page(signal);
    every_two_milliseconds(map_and_rearm);
}

CASE(handlers_map_while_the_program_maps) {
    memory = map_far(8 * MIB, 1);
    every_two_milliseconds(map_and_rearm);
    while (handled < 100) CHECK(munmap(map(MIB), MIB) == 0);
}

CASE(an_alternate_stack_on_the_heap) {
    memory = map_far(8 * MIB, 1);
    char *stack = malloc_far(MIB / 4, 2);
    CHECK(sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = MIB / 4}, NULL) == 0);
    CHECK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = read_a_page, .sa_flags = SA_ONSTACK}, NULL) == 0);
    for (int round = 0; round < 3; round++) raise(SIGUSR1), press();
    CHECK(handled == 3);
}

/* Every frame crosses pages, so some call into the runtime meets a far page of its own stack. */
static void recurse(int depth) {
    char frame[1000] __attribute__((aligned(8)));
    fill(frame, sizeof frame, depth + 1);
    char *own = map(4 * PAGE);
    fill(own, 4 * PAGE, 3);
    CHECK((own = mremap(own, 4 * PAGE, 8 * PAGE, MREMAP_MAYMOVE)) != MAP_FAILED);
    if (depth < 200) recurse(depth + 1);
    else press();
    CHECK(holds(frame, sizeof frame, depth + 1) && holds(own, 4 * PAGE, 3) && munmap(own, 8 * PAGE) == 0);
}

static void *recurse_in_thread(void *unused) {
    recurse(0);
    return unused;
}

CASE(thread_stacks_on_the_heap) {
    pthread_t threads[3];
    pthread_attr_t attributes;
    CHECK(pthread_attr_init(&attributes) == 0);
    for (size_t index = 0; index < COUNT(threads); index++) {
        CHECK(pthread_attr_setstack(&attributes, index ? malloc_far(MIB, 1) : map_far(MIB, 1), MIB) == 0);
        CHECK(pthread_create(&threads[index], &attributes, recurse_in_thread, NULL) == 0);
    }
    for (size_t index = 0; index < COUNT(threads); index++) join(threads[index]);
}

static ucontext_t scheduler, coroutines[3];

static void coroutine(int index) {
    char frame[8 * PAGE] __attribute__((aligned(8)));
    fill(frame, sizeof frame, index + 1);
    CHECK(swapcontext(&coroutines[index], &scheduler) == 0 && holds(frame, sizeof frame, index + 1));
    recurse(0);
}

static void make_coroutine(int index, char *stack) {
    CHECK(getcontext(&coroutines[index]) == 0);
    coroutines[index].uc_stack = (stack_t){.ss_sp = stack, .ss_size = MIB / 2};
    coroutines[index].uc_link = &scheduler;
    makecontext(&coroutines[index], (void (*)(void))coroutine, 1, index);
}

static void resume(int index) { CHECK(swapcontext(&scheduler, &coroutines[index]) == 0); }

CASE(coroutine_stacks_on_the_heap) {
    char *stacks = malloc_far(3 * MIB / 2, 9);
    for (int index = 0; index < 3; index++) make_coroutine(index, stacks + index * MIB / 2), resume(index);
    make_far(stacks, 3 * MIB / 2);
    for (int index = 0; index < 3; index++) resume(index);
}

CASE(on_a_coroutine_stack_from_before_paging) {
    make_coroutine(0, map(MIB / 2));
    resume(0), resume(0);
}

CASE(blocked_signals_wait_for_the_program) {
    memory = map_far(MIB, 1);
    const int signals[] = {SIGTERM, SIGINT, SIGUSR1, SIGPIPE, SIGRTMIN};
    sigset_t all;
    struct signalfd_siginfo received;
    CHECK(sigfillset(&all) == 0 && sigprocmask(SIG_BLOCK, &all, NULL) == 0);
    int queue = signalfd(-1, &all, SFD_NONBLOCK);
    for (size_t index = 0; index < COUNT(signals); index++) {
        CHECK(kill(getpid(), signals[index]) == 0 && holds(memory, MIB, 1));
        CHECK(read(queue, &received, sizeof received) > 0 && (int)received.ssi_signo == signals[index]);
    }
    CHECK_FAILS(read(queue, &received, sizeof received), EAGAIN);
}

CASE(stopped_and_continued_in_mid_fault) {
    memory = map_far(8 * MIB, 1);
    int status, done[2];
    char byte;
    CHECK(pipe2(done, O_NONBLOCK) == 0);
    pid_t child = IN_CHILD({ do CHECK(holds(memory, 8 * MIB, 1)); while (read(done[0], &byte, 1) != 1); });
    for (int round = 0; round < 20; round++) {
        CHECK(kill(child, SIGSTOP) == 0 && waitpid(child, &status, WUNTRACED) == child && WIFSTOPPED(status));
        CHECK(kill(child, SIGCONT) == 0);
        usleep(1000);
    }
    post(done);
    CHECK_SUCCEEDS(child);
}
