/* Faults under call chains that are hard to unwind. Usage: fltrace_stacks PLUGIN_A PLUGIN_B
 *
 * Every chain ends in `touch`, apart from the system call. */
#include "check.h"
#include <alloca.h>
#include <ucontext.h>

/* No inlining, cloning or tail calls, which would change the chains. */
#define FRAME __attribute__((noipa, optimize("no-optimize-sibling-calls")))
#define KEEP(pointer) __asm__ volatile("" : : "r"(pointer) : "memory")

enum { PAGES = 8192, TOUCHES = 200 };
static char *table;
static volatile size_t variable_bytes = 6000;

static size_t random_offset(void) {
    static _Thread_local uint64_t state;
    if (!state) state = (uint64_t)gettid() * 0x9e3779b97f4a7c15;
    return next_random(&state) % PAGES * PAGE;
}

static FRAME long touch(void) {
    long sum = 0;
    for (int i = 0; i < TOUCHES; i++) sum += table[random_offset()];
    return sum;
}

static FRAME void plain(void) { touch(); }

/* Leaves dead frames, those of indirect calls too, where the next call's locals will be. */
static FRAME void litter(void) {
    char text[64];
    snprintf(text, sizeof text, "%f %s", 1.5, "x");
    KEEP(text);
}

static FRAME void with_alloca(void) {
    KEEP(alloca(variable_bytes));
    touch();
}

static FRAME void realigned(void) {
    _Alignas(256) char local[300];
    KEEP(local);
    KEEP(alloca(variable_bytes));
    touch();
}

static FRAME void large_frame(void) {
    char local[20000];
    KEEP(local);
    touch();
}

static FRAME void by_pointer(void (*callee)(void)) {
    litter();
    callee();
}

static FRAME void recurse(int depth) {
    if (depth > 0) recurse(depth - 1);
    else touch();
}

static FRAME int compare(const void *a, const void *b) { return touch() + (a > b); }

static FRAME void sorted(void) { qsort((int[]){2, 1}, 2, sizeof(int), compare); }

static FRAME void handler(int signal) { (void)signal, touch(); }

static FRAME void signalled(void) {
    stack_t heap_stack = {.ss_sp = malloc(MIB), .ss_size = MIB};
    CHECK(sigaltstack(&heap_stack, NULL) == 0);
    CHECK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = handler, .sa_flags = SA_ONSTACK}, NULL) == 0);
    raise(SIGUSR1);
}

static FRAME void system_call(void) {
    int zeros = open("/dev/zero", O_RDONLY);
    for (int i = 0; i < TOUCHES; i++) CHECK(read(zeros, table + random_offset(), 16) == 16);
}

static FRAME void *thread_body(void *unused) { return touch(), unused; }

static FRAME void forked(void) { CHECK_SUCCEEDS(IN_CHILD(touch())); }

static FRAME void through_plugin(const char *path, const char *name) {
    void *plugin = dlopen(path, RTLD_NOW);
    CHECK(plugin);
    ((long (*)(long (*)(void)))dlsym(plugin, name))(touch);
    CHECK(dlclose(plugin) == 0);
}

static ucontext_t scheduler, coroutine;

static FRAME void resumed(void) {
    char local[3 * PAGE];
    KEEP(local);
    swapcontext(&coroutine, &scheduler);
    touch();
}

static FRAME void coroutine_body(void) { resumed(); }

/* The outer frames are on a page that is far when the inner ones fault. */
static FRAME void run_coroutine(void) {
    const size_t bytes = 16 * PAGE;
    CHECK(getcontext(&coroutine) == 0);
    coroutine.uc_stack = (stack_t){.ss_sp = map(bytes), .ss_size = bytes};
    coroutine.uc_link = &scheduler;
    makecontext(&coroutine, coroutine_body, 0);
    swapcontext(&scheduler, &coroutine);
    make_far(coroutine.uc_stack.ss_sp, bytes);
    press(); /* The recorder waits only briefly for a page whose write is still under way. */
    swapcontext(&scheduler, &coroutine);
}

FRAME int main(int argc, char **argv) {
    CHECK(argc == 3);
    table = map(PAGES * PAGE);
    dirty_pages(table, PAGES * PAGE);
    plain();
    void (*const odd_frames[])(void) = {with_alloca, realigned, large_frame};
    for (size_t i = 0; i < COUNT(odd_frames); i++) by_pointer(odd_frames[i]);
    litter();
    with_alloca();
    recurse(3);
    sorted();
    signalled();
    system_call();
    pthread_t threads[] = {start_thread(thread_body, NULL), start_thread(thread_body, NULL)};
    for (size_t i = 0; i < COUNT(threads); i++) join(threads[i]);
    forked();
    through_plugin(argv[1], "plugin_a");
    through_plugin(argv[2], "plugin_b");
    run_coroutine();
    return 0;
}
