/* Paging works before main, after exit, and in the dynamic loader and thread machinery.
 * Linked against `lifetime_library.c`; LIBRARY names a second copy for dlopen. */
#include "cases.h"
#include <locale.h>
#include <pwd.h>

char *early_block(void);

static char *memory;

CASE(memory_from_a_librarys_constructor_pages) {
    make_far(early_block(), MIB);
    CHECK(holds(early_block(), MIB, 1));
}

CASE(early_fork_handlers_read_far_pages) {
    make_far(early_block(), MIB);
    CHECK_SUCCEEDS(IN_CHILD(make_far(early_block(), MIB), CHECK_SUCCEEDS(IN_CHILD())));
}

static void *use_thread_block(void *library) {
    char *block = ((char *(*)(void))dlsym(library, "thread_block"))();
    fill(block, MIB, 1);
    press();
    CHECK(holds(block, MIB, 1));
    return NULL;
}

CASE(dlopen_with_thread_local_storage) {
    for (int round = 0; round < 2; round++) {
        press();
        void *library = dlopen(getenv("LIBRARY"), RTLD_NOW);
        CHECK(library);
        join(start_thread(use_thread_block, library));
        CHECK(dlclose(library) == 0);
    }
}

/* Its constructor allocates and maps too. */
CASE(a_deeply_bound_library_shares_the_heap) {
    void *library = dlopen(getenv("LIBRARY"), RTLD_NOW | RTLD_DEEPBIND);
    CHECK(library);
    ((void (*)(void *))dlsym(library, "release"))(malloc_far(MIB, 1));
}

CASE(functions_from_a_handle_on_libc_are_seen) {
    void *libc = dlopen("libc.so.6", RTLD_NOW);
    ((void (*)(void *))dlsym(libc, "free"))(strdup("from the global heap"));
    memory = map_far(MIB, 1);
    CHECK(((int (*)(void *, size_t, int))dlsym(libc, "madvise"))(memory, MIB, MADV_DONTNEED) == 0);
    CHECK_PAGES_ON(memory, MIB, 0);
    CHECK(((int (*)(int))dlsym(libc, "close"))(dup(2)) == 0);
}

CASE(libc_keeps_its_own_tables_on_the_heap) {
    CHECK(setlocale(LC_ALL, "C.UTF-8") && getpwuid(0) && setenv("NAME", "value", 1) == 0);
    memory = map_far(MIB, 1);
    press();
    CHECK_SUCCEEDS(IN_CHILD(CHECK(getpwuid(0) && MB_CUR_MAX > 1 && strcmp(getenv("NAME"), "value") == 0), CHECK_PAGES_ON(memory, MIB, 1)));
}

CASE(the_environment_is_cleared) {
    char *settings = getenv("FARMEM_LOCAL");
    clearenv();
    if (settings) setenv("FARMEM_LOCAL", "only a marker", 1);
    CHECK(holds(map_far(MIB, 1), MIB, 1));
}

static void check_and_report(void) {
    CHECK_PAGES_ON(memory, MIB, 1);
    report_ok();
}

CASE(exit_handlers) {
    memory = malloc_far(MIB, 1);
    atexit(check_and_report);
    exit(0);
}

/* exit flushes streams after every destructor has run. */
CASE(the_last_flush_reads_a_far_buffer) {
    char *buffer = map(PAGE);
    CHECK(setvbuf(stdout, buffer, _IOFBF, PAGE) == 0 && fputs("ok\n", stdout) >= 0);
    make_far(buffer, PAGE);
    exit(0);
}

static void destroy(void *block) { CHECK_PAGES_ON(block, MIB, 1), free(block); }

static void *set_key(void *key) {
    CHECK(pthread_setspecific(*(pthread_key_t *)key, malloc_far(MIB, 1)) == 0);
    return NULL;
}

CASE(thread_destructors) {
    pthread_key_t key;
    CHECK(pthread_key_create(&key, destroy) == 0);
    join(start_thread(set_key, &key));
}

static void *outlive(void *main_thread) {
    join((pthread_t)main_thread);
    CHECK_SUCCEEDS(IN_CHILD(CHECK_PAGES_ON(memory, MIB, 1)));
    atexit(check_and_report);
    return NULL;
}

/* The process ends with its last thread, although the pager's threads are still there. */
CASE(main_calls_pthread_exit) {
    memory = map_far(MIB, 1);
    start_thread(outlive, (void *)pthread_self());
    pthread_exit(NULL);
}

CASE(the_only_thread_calls_pthread_exit) {
    memory = map_far(MIB, 1);
    atexit(check_and_report);
    pthread_exit(NULL);
}

static void *start_paging_late(void *main_thread) {
    join((pthread_t)main_thread);
    memory = map_far(MIB, 1);
    return NULL;
}

CASE(a_forked_thread_returns) {
    CHECK_SUCCEEDS(IN_CHILD(start_thread(start_paging_late, (void *)pthread_self()), pthread_exit(NULL)));
}

CASE(the_last_thread_leaves_by_the_bare_system_call) {
    memory = map_far(MIB, 1);
    CHECK(WEXITSTATUS(wait_for(IN_CHILD(CHECK(holds(memory, MIB, 1)), raw(SYS_exit, 7, 0, 0, 0, 0, 0)))) == 7);
}

static void *fault_for_ever(void *unused) {
    for (;; pthread_testcancel()) dirty_pages(memory, 8 * MIB), munmap(map(PAGE), PAGE);
    return unused;
}

CASE(exit_while_threads_fault) {
    memory = map_far(8 * MIB, 1);
    for (int index = 0; index < 3; index++) start_thread(fault_for_ever, NULL);
    press();
}

static void *work_with_a_cancellation_pending(void *unused) {
    pthread_cancel(pthread_self());
    /* None of this is a cancellation point, although the pager starts within it. */
    memory = map_far(MIB, 1);
    pid_t child = fork();
    if (child == 0) _exit(!holds(memory, MIB, 1));
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, NULL);
    CHECK_SUCCEEDS(child);
    pthread_setcancelstate(PTHREAD_CANCEL_ENABLE, NULL);
    fill(memory, MIB, 2);
    close(dup(2));
    return unused;
}

CASE(cancellation_happens_only_where_it_does_natively) {
    CHECK(join(start_thread(work_with_a_cancellation_pending, NULL)) == PTHREAD_CANCELED);
    CHECK_PAGES_ON(memory, MIB, 2);
}
