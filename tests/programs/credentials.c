/* A daemon gives up its rights, its root directory or its namespaces, and goes on paging. */
#include "cases.h"
#include <grp.h>
#include <linux/capability.h>
#include <sched.h>
#include <sys/prctl.h>

enum { NOBODY = 65534 };

static void need_root(void) {
    if (geteuid() != 0) unsupported("needs root");
}

static void page_and_fork(char *memory) {
    CHECK_SUCCEEDS(IN_CHILD({
        CHECK_PAGES_ON(memory, MIB, 1);
        make_far(memory, MIB);
        CHECK_SUCCEEDS(IN_CHILD(CHECK_PAGES_ON(memory, MIB, 1001)));
    }));
    CHECK_PAGES_ON(memory, MIB, 1);
}

/* Two cases: the change comes before the pager starts, or while it runs. */
#define CONFINED(name, ...)                                                                        \
    CASE(name##_before_paging) {                                                                   \
        need_root();                                                                               \
        __VA_ARGS__;                                                                               \
        page_and_fork(map_far(MIB, 1));                                                            \
    }                                                                                              \
    CASE(name##_while_paging) {                                                                    \
        need_root();                                                                               \
        char *memory = map_far(MIB, 1);                                                            \
        __VA_ARGS__;                                                                               \
        page_and_fork(memory);                                                                     \
    }

static void become_nobody(void) { CHECK(setgroups(0, NULL) == 0 && setgid(NOBODY) == 0 && setuid(NOBODY) == 0); }

static void enter_empty_root(void) {
    char directory[] = "root-XXXXXX";
    CHECK(mkdtemp(directory) && chroot(directory) == 0 && chdir("/") == 0);
}

static void drop_capabilities(void) {
    struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};
    struct __user_cap_data_struct none[2] = {0};
    CHECK(syscall(SYS_capset, &header, none) == 0);
}

CONFINED(setuid, become_nobody())
CONFINED(seteuid, CHECK(seteuid(NOBODY) == 0))
CONFINED(setreuid, CHECK(setreuid(NOBODY, NOBODY) == 0))
CONFINED(setresuid, CHECK(setresuid(NOBODY, NOBODY, NOBODY) == 0))
CONFINED(setuid_inline, CHECK(raw(SYS_setuid, NOBODY, 0, 0, 0, 0, 0) == 0))
CONFINED(no_capabilities, drop_capabilities())
CONFINED(chroot, enter_empty_root())
CONFINED(full_daemon, enter_empty_root(), become_nobody(), closefrom(3), CHECK(daemon(1, 1) == 0))
CONFINED(new_mount_namespace, CHECK(unshare(CLONE_NEWNS) == 0))
/* The kernel refuses these two to a process that has threads. */
CONFINED(new_user_namespace, CHECK(unshare(CLONE_NEWUSER) == 0))
CONFINED(join_a_mount_namespace, CHECK(setns(open("/proc/self/ns/mnt", O_RDONLY), CLONE_NEWNS) == 0))

/* After this the caller can start no thread, and its first child is process 1. */
CASE(new_pid_namespace_before_paging) {
    need_root();
    CHECK(unshare(CLONE_NEWPID) == 0);
    char *memory = map(16 * MIB);
    fill(memory, MIB, 1);
    CHECK_SUCCEEDS(IN_CHILD(CHECK(getpid() == 1), page_and_fork(memory)));
}

CASE(a_container_while_paging) {
    need_root();
    char *memory = map_far(MIB, 1);
    CHECK(unshare(CLONE_NEWUSER | CLONE_NEWPID | CLONE_NEWNS | CLONE_NEWIPC) == 0);
    page_and_fork(memory);
}

/* A server cannot be reached from there, but what is connected already goes on working. */
CASE(new_network_namespace) {
    need_root();
    char *memory = map_far(MIB, 1);
    CHECK(unshare(CLONE_NEWNET) == 0);
    CHECK_PAGES_ON(memory, MIB, 1);
}

CASE(no_thread_keeps_root) {
    need_root();
    map_far(MIB, 1);
    char command[128];
    become_nobody();
    snprintf(command, sizeof command, "grep -h ^Uid: /proc/%d/task/*/status | grep -qv %d", getpid(), NOBODY);
    CHECK_SUCCEEDS(IN_CHILD(execle("/bin/sh", "sh", "-c", (strcat(command, "; test $? = 1"), command), NULL, (char *[]){NULL}), _exit(1)));
}

static void *fault_and_idle(void *memory) {
    for (;;) dirty_pages(memory, 8 * MIB);
    return NULL;
}

/* glibc signals every thread, and each reads the request from the caller's stack. */
static void *switch_users(void *unused) {
    for (int round = 0; round < 20; round++) CHECK(seteuid(NOBODY) == 0 && seteuid(0) == 0);
    return unused;
}

CASE(users_switch_while_threads_fault) {
    need_root();
    start_thread(fault_and_idle, map_far(8 * MIB, 1));
    pthread_attr_t attributes;
    pthread_t thread;
    CHECK(pthread_attr_init(&attributes) == 0 && pthread_attr_setstack(&attributes, map(MIB), MIB) == 0);
    CHECK(pthread_create(&thread, &attributes, switch_users, NULL) == 0);
    join(thread);
}

CASE(a_far_list_of_groups) {
    need_root();
    gid_t *groups = (gid_t *)map(PAGE);
    groups[0] = NOBODY;
    make_far(groups, PAGE);
    CHECK(setgroups(1, groups) == 0 && group_member(NOBODY) && initgroups("root", 0) == 0);
}

CASE(groups_are_looked_up_while_threads_fault) {
    need_root();
    for (int index = 0; index < 2; index++) start_thread(fault_and_idle, map_far(8 * MIB, 1));
    for (int round = 0; round < 300; round++) CHECK(initgroups("root", NOBODY) == 0);
    CHECK(group_member(NOBODY));
}

static void *map_on_fresh_alternate_stacks(void *unused) {
    for (;;) {
        char *stack = map(MIB / 16);
        CHECK(sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = MIB / 16}, NULL) == 0);
        CHECK(munmap(map(PAGE), PAGE) == 0);
        CHECK(sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, NULL) == 0 && munmap(stack, MIB / 16) == 0);
    }
    return unused;
}

/* glibc's signal lands on a missing page, in a thread that holds the runtime's lock. */
CASE(users_switch_while_a_thread_with_an_alternate_stack_maps) {
    map_far(MIB, 1);
    start_thread(map_on_fresh_alternate_stacks, NULL);
    for (int round = 0; round < 500; round++) CHECK(seteuid(geteuid()) == 0), usleep(100);
}

/* Each namespace numbers its segments from zero, and farmem counts relatives by one. */
CASE(a_child_forks_in_another_ipc_namespace_before_paging) {
    need_root();
    int ready[2], go[2];
    CHECK(unshare(CLONE_NEWIPC) == 0 && pipe(ready) == 0 && pipe(go) == 0);
    char *memory = map_far(16 * MIB, 1);
    pid_t child = IN_CHILD({
        CHECK(unshare(CLONE_NEWIPC) == 0);
        map_far(8 * MIB, 2);
        for (int round = 0; round < 2; round++) CHECK_SUCCEEDS(IN_CHILD());
        post(ready), await(go);
        CHECK(holds(memory, 16 * MIB, 1));
    });
    await(ready);
    /* Half of each slab stays in use, so that it would be written again rather than released. */
    for (int round = 0; round < 3; round++, press())
        for (size_t at = 0; at < 16 * MIB; at += 2 * PAGE) fill(memory + at, PAGE, 3 + round);
    post(go);
    CHECK_SUCCEEDS(child);
}

/* The pager starts again while a child that has yet to run holds its userfaultfd. */
CASE(new_user_namespace_right_after_a_fork) {
    need_root();
    char *memory = map_far(MIB, 1);
    for (int round = 0; round < 10; round++)
        CHECK_SUCCEEDS(IN_CHILD({
            cpu_set_t one = {0};
            CPU_SET(sched_getcpu(), &one);
            CHECK(sched_setaffinity(0, sizeof one, &one) == 0);
            map_far(MIB, 2);
            /* In a group of its own, the helper is not left stopped if this process dies. */
            CHECK(setpgid(0, 0) == 0);
            pid_t helper = IN_CHILD();
            CHECK(kill(helper, SIGSTOP) == 0 && unshare(CLONE_NEWUSER) == 0 && kill(helper, SIGCONT) == 0);
            CHECK_SUCCEEDS(helper);
            CHECK(holds(memory, MIB, 1));
        }));
}

CASE(a_failed_fork_changes_nothing) {
    char *memory = map_far(MIB, 1);
    if (geteuid() == 0) become_nobody();
    CHECK(setrlimit(RLIMIT_NPROC, &(struct rlimit){0, 0}) == 0);
    CHECK_FAILS(fork(), EAGAIN);
    CHECK_PAGES_ON(memory, MIB, 1);
}

CASE(not_dumpable) {
    if (geteuid() == 0) become_nobody();
    CHECK(prctl(PR_SET_DUMPABLE, 0) == 0);
    char *memory = map_far(MIB, 1);
    page_and_fork(memory);
    CHECK(mprotect(memory, MIB, PROT_READ) == 0);
    make_far(memory, MIB);
}

CASE(a_small_file_size_limit) {
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){MIB, MIB}) == 0);
    page_and_fork(map_far(MIB, 1));
}
