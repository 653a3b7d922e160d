/* The program closes, replaces and runs out of descriptors, and the pager carries on. */
#include "cases.h"
#include <dirent.h>
#include <sched.h>

static void survives(void (*disturb)(void)) {
    /* Once before the pager starts, once while it runs, and once more in a child. */
    disturb();
    char *memory = map_far(MIB, 1);
    disturb();
    CHECK_SUCCEEDS(IN_CHILD(disturb(), CHECK_PAGES_ON(memory, MIB, 1), CHECK_SUCCEEDS(IN_CHILD(CHECK(holds(memory, MIB, 1001))))));
    CHECK_PAGES_ON(memory, MIB, 1);
}

#define SURVIVES(name, ...)                                                                        \
    static void name(void) { __VA_ARGS__; }                                                        \
    CASE(name##_from_before_paging) { survives(name); }

static void close_listed(void) {
    DIR *listing = opendir("/proc/self/fd");
    for (struct dirent *entry; (entry = readdir(listing));)
        if (atoi(entry->d_name) > 2 && atoi(entry->d_name) != dirfd(listing)) close(atoi(entry->d_name));
    closedir(listing);
}

SURVIVES(close_each, for (int fd = 3; fd < 2048; fd++) close(fd))
SURVIVES(close_what_proc_lists, close_listed())
SURVIVES(close_from, closefrom(3))
SURVIVES(close_a_range, CHECK(close_range(3, ~0U, 0) == 0))
SURVIVES(close_a_range_in_a_private_table, CHECK(close_range(3, ~0U, CLOSE_RANGE_UNSHARE) == 0))
SURVIVES(close_through_syscall, CHECK(syscall(SYS_close_range, 3, ~0U, 0) == 0); for (int fd = 3; fd < 1024; fd++) syscall(SYS_close, fd))
SURVIVES(close_inline, CHECK(raw(SYS_close_range, 3, ~0U, 0, 0, 0, 0) == 0))
SURVIVES(dup2_over_each, for (int fd = 3; fd < 900; fd++) CHECK(dup2(2, fd) == fd); closefrom(3))
SURVIVES(dup3_over_each, for (int fd = 3; fd < 900; fd++) CHECK(dup3(2, fd, O_CLOEXEC) == fd); closefrom(3))

CASE(a_reused_number_is_left_alone) {
    char *memory = map_far(MIB, 1);
    int file = fileno(tmpfile());
    for (int fd = file + 1; fd < 900; fd++) CHECK(syscall(SYS_dup2, file, fd) == fd);
    CHECK_SUCCEEDS(IN_CHILD(CHECK_PAGES_ON(memory, MIB, 1), ({ for (int fd = file; fd < 900; fd++) CHECK(lseek(fd, 0, SEEK_END) == 0); })));
    CHECK_PAGES_ON(memory, MIB, 1);
    for (int fd = file; fd < 900; fd++) CHECK(lseek(fd, 0, SEEK_END) == 0 && close(fd) == 0);
}

CASE(numbers_are_handed_out_as_natively) {
    closefrom(3);
    char *memory = map_far(MIB, 1);
    for (int fd = 3; fd < 200; fd++) CHECK(dup(2) == fd);
    CHECK_SUCCEEDS(IN_CHILD(CHECK(holds(memory, MIB, 1) && dup(2) == 200)));
    CHECK(dup(2) == 200);
}

/* The pager's own table must not keep a copy of what was open when it started. */
CASE(a_pipe_from_before_paging_can_be_closed) {
    int ends[2];
    char byte;
    CHECK(pipe2(ends, O_NONBLOCK) == 0);
    map_far(MIB, 1);
    CHECK(close(ends[1]) == 0 && read(ends[0], &byte, 1) == 0);
}

CASE(standard_streams_from_before_paging_can_be_closed) {
    int ends[2], done[2];
    char byte;
    CHECK(pipe(ends) == 0 && pipe(done) == 0);
    pid_t child = IN_CHILD({
        for (int fd = 0; fd < 3; fd++) dup2(ends[1], fd);
        close(ends[1]);
        char *memory = map_far(MIB, 1);
        close(0), close(1), close(2);
        await(done);
        CHECK_SUCCEEDS(IN_CHILD(CHECK_PAGES_ON(memory, MIB, 1), CHECK(open("/dev/null", O_RDONLY) == 0)));
    });
    CHECK(close(ends[1]) == 0 && read(ends[0], &byte, 1) == 0);
    post(done);
    CHECK_SUCCEEDS(child);
}

CASE(record_locks_from_before_paging_survive) {
    int file = fileno(tmpfile());
    CHECK(lockf(file, F_LOCK, 0) == 0);
    map_far(MIB, 1);
    CHECK_SUCCEEDS(IN_CHILD(CHECK(lockf(file, F_TEST, 0) == -1)));
}

static void use_up_descriptors(void) {
    struct rlimit limit = {900, 900};
    CHECK(setrlimit(RLIMIT_NOFILE, &limit) == 0);
    while (dup(2) >= 0) {}
}

CASE(paging_goes_on_with_a_full_table) {
    char *memory = map_far(MIB, 1);
    use_up_descriptors();
    CHECK_PAGES_ON(memory, MIB, 1);
    CHECK(holds(map_far(16 * MIB, 2), 16 * MIB, 2));
}

CASE(a_full_table_before_paging_only_delays_it) {
    use_up_descriptors();
    char *memory = map(16 * MIB);
    fill(memory, 16 * MIB, 1);
    closefrom(100);
    CHECK_PAGES_ON(memory, MIB, 1);
}

CASE(children_with_a_full_table_work) {
    char *memory = map_far(MIB, 1);
    for (rlim_t limit = 1024; limit >= 32; limit /= 4) {
        CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){limit, limit}) == 0);
        for (int round = 0; round < 2; round++) {
            while (dup(2) >= 0) {}
            CHECK_SUCCEEDS(IN_CHILD({
                while (dup(2) >= 0) {}
                CHECK_PAGES_ON(memory, MIB, 1);
                CHECK_SUCCEEDS(IN_CHILD(CHECK(holds(memory, MIB, 1001))));
            }));
        }
        closefrom(3);
    }
    CHECK_PAGES_ON(memory, MIB, 1);
}

CASE(exec_leaks_nothing) {
    closefrom(3);
    map_far(MIB, 1);
    /* A job with servers passes its list of them on. */
    const char *script = "set /proc/$$/fd/*; n=$#; for fd; do case $(/bin/readlink $fd) in"
                         " /memfd:farmem-servers*) n=$((n - 1));; esac; done; test $n -le 4";
    CHECK_SUCCEEDS(IN_CHILD(execle("/bin/sh", "sh", "-c", script, NULL, (char *[]){NULL}), _exit(1)));
}
