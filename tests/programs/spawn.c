/* Every other way of making a process, from a parent with far pages. */
#include "cases.h"
#include <pty.h>
#include <sched.h>
#include <spawn.h>

static char *memory;

static void check_both_sides(pid_t child) {
    CHECK_PAGES_ON(memory, MIB, 1);
    if (child == 0) _exit(0);
    CHECK_SUCCEEDS(child);
}

CASE(fork_without_handlers) {
    memory = map_far(MIB, 1);
    check_both_sides(_Fork());
}

CASE(fork_through_syscall) {
    memory = map_far(MIB, 1);
    check_both_sides(syscall(SYS_fork));
}

CASE(clone_through_syscall) {
    memory = map_far(MIB, 1);
    check_both_sides(syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0));
}

CASE(clone3_through_syscall) {
    memory = map_far(MIB, 1);
    uint64_t arguments[8] = {[4] = SIGCHLD};
    check_both_sides(syscall(SYS_clone3, arguments, sizeof arguments));
}

static int cloned(void *argument) {
    CHECK(argument == memory);
    CHECK_PAGES_ON(memory, MIB, 1);
    return 7;
}

CASE(clone_onto_a_far_stack) {
    memory = map_far(MIB, 1);
    pid_t *id = (pid_t *)map_far(PAGE, 3);
    pid_t child = clone(cloned, malloc_far(MIB, 2) + MIB, SIGCHLD | CLONE_PARENT_SETTID, memory, id);
    CHECK(*id == child && WEXITSTATUS(wait_for(child)) == 7 && holds(memory, MIB, 1));
}

static int sharing_memory(void *unused) {
    (void)unused;
    CHECK(holds(memory, MIB, 1));
    fill(memory, MIB, 2);
    return 0;
}

CASE(clone_that_shares_memory) {
    memory = map_far(MIB, 1);
    CHECK_SUCCEEDS(clone(sharing_memory, malloc_far(MIB, 2) + MIB, CLONE_VM | CLONE_VFORK | SIGCHLD, NULL));
    CHECK_PAGES_ON(memory, MIB, 2);
}

/* No library sees this fork, so the child may die. It must not read anything wrong. */
CASE(inline_fork_is_right_or_dies) {
    memory = map_far(MIB, 1);
    pid_t child = raw(SYS_fork, 0, 0, 0, 0, 0, 0);
    if (child == 0) _exit(!holds(memory, MIB, 1));
    int status = wait_for(child);
    CHECK(status == 0 || (under_farmem() && WIFSIGNALED(status)));
    CHECK_PAGES_ON(memory, MIB, 1);
}

CASE(daemon) {
    memory = map_far(MIB, 1);
    CHECK(daemon(0, 1) == 0);
    CHECK_PAGES_ON(memory, MIB, 1);
}

CASE(forkpty) {
    int terminal;
    memory = map_far(MIB, 1);
    pid_t child = forkpty(&terminal, NULL, NULL, NULL);
    if (child == -1 && (errno == ENOENT || errno == ENODEV)) unsupported("no pseudo-terminals");
    check_both_sides(child);
}

CASE(vfork_child_reads_closes_and_execs) {
    memory = map_far(MIB, 1);
    pid_t child = vfork();
    if (child == 0) {
        CHECK(holds(memory, MIB, 1));
        for (int fd = 3; fd < 1100; fd++) dup2(2, fd);
        closefrom(3);
        execl("/bin/true", "true", NULL);
        _exit(1);
    }
    CHECK_SUCCEEDS(child);
    CHECK_PAGES_ON(memory, MIB, 1);
    check_both_sides((fill_far(memory, MIB, 1), fork()));
}

CASE(posix_spawn_system_and_popen) {
    char *command = strcpy(map(PAGE), "exit 3"), *words[] = {"sh", "-c", command, NULL}, line[8];
    pid_t child;
    make_far(command, PAGE);
    CHECK(posix_spawnp(&child, "sh", NULL, NULL, words, environ) == 0 && WEXITSTATUS(wait_for(child)) == 3);
    make_far(command, PAGE);
    CHECK(WEXITSTATUS(system(command)) == 3);
    FILE *output = popen("echo hello", "r");
    press();
    CHECK(fgets(line, sizeof line, output) && strcmp(line, "hello\n") == 0 && pclose(output) == 0);
}

CASE(failed_exec_changes_nothing) {
    memory = map_far(MIB, 1);
    CHECK_FAILS(execl("/nonexistent", "nonexistent", NULL), ENOENT);
    CHECK_PAGES_ON(memory, MIB, 1);
}

static void fork_in_handler(int signal) {
    (void)signal;
    check_both_sides(fork());
}

CASE(fork_in_a_signal_handler) {
    memory = map_far(MIB, 1);
    signal(SIGUSR1, fork_in_handler);
    raise(SIGUSR1);
    CHECK(holds(memory, MIB, 1001));
}

CASE(child_keeps_the_signal_mask) {
    sigset_t mask;
    memory = map_far(MIB, 1);
    sigemptyset(&mask), sigaddset(&mask, SIGUSR1), sigprocmask(SIG_SETMASK, &mask, NULL);
    pid_t child = fork();
    sigprocmask(SIG_SETMASK, NULL, &mask);
    CHECK(sigismember(&mask, SIGUSR1) && !sigismember(&mask, SIGTERM));
    check_both_sides(child);
}

CASE(no_children_but_the_programs_own) {
    memory = map_far(MIB, 1);
    CHECK_FAILS(waitpid(-1, NULL, __WALL | WNOHANG), ECHILD);
    check_both_sides(fork());
    CHECK_FAILS(waitpid(-1, NULL, __WALL | WNOHANG), ECHILD);
}

CASE(no_extra_thread_before_paging) {
    char line[256];
    int threads = 0;
    FILE *status = fopen("/proc/self/status", "r");
    while (fgets(line, sizeof line, status)) sscanf(line, "Threads: %d", &threads);
    CHECK(threads == 1);
}

CASE(vfork_child_crosses_the_budget_before_paging) {
    fill(memory = map(MIB), MIB, 1);
    pid_t child = vfork();
    if (child == 0) {
        dirty_pages(map(32 * MIB), 32 * MIB);
        _exit(0);
    }
    CHECK_SUCCEEDS(child);
    CHECK_PAGES_ON(memory, MIB, 1);
}

static int awaiting(void *ends) { return raw(SYS_read, *(int *)ends, (long)&(char){0}, 1, 0, 0, 0) != 1; }

CASE(a_clone_clears_a_far_word_as_it_exits) {
    int ends[2];
    char *word = map_far(PAGE, 1), *stack = map_as(NULL, MIB, READ_WRITE, MAP_STACK);
    CHECK(pipe(ends) == 0);
    pid_t child = clone(awaiting, stack + MIB, CLONE_VM | CLONE_CHILD_CLEARTID | SIGCHLD, ends, NULL, NULL, word);
    press(), press(), post(ends);
    CHECK_SUCCEEDS(child);
    CHECK(*(volatile pid_t *)word == 0);
}
