/* Runs under a seccomp filter, and says whether its memory was paged.
 *
 *   sandbox ACTION allow|deny CALLS exec COMMAND...   installs the filter, and executes a command
 *   sandbox ACTION allow|deny CALLS OPTION...         installs it in a child, which then works
 *
 * ACTION is what the filter does with a forbidden call, or "none". CALLS has commas between its names.
 * The options are the words that `has` asks for. It expects a budget of 12 MiB. */
#include "check.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <seccomp.h>
#include <sys/prctl.h>

#define WORK_BYTES (32 * MIB)

static char **words;

static bool has(const char *option) {
    for (char **word = words + 4; *word; word++)
        if (strcmp(*word, option) == 0) return true;
    return false;
}

static void on_trap(int signal) {
    (void)signal;
    if (!has("survive-traps")) FAIL("got SIGSYS");
}

static uint32_t action(void) {
    const char *names[] = {"kill", "kill-thread", "trap", "eperm", "enosys", "pretend"};
    uint32_t actions[] = {SCMP_ACT_KILL_PROCESS, SCMP_ACT_KILL_THREAD,   SCMP_ACT_TRAP,
                          SCMP_ACT_ERRNO(EPERM), SCMP_ACT_ERRNO(ENOSYS), SCMP_ACT_ERRNO(0)};
    for (size_t index = 0; index < COUNT(names); index++)
        if (strcmp(words[1], names[index]) == 0) return actions[index];
    FAIL("no action is called %s", words[1]);
    return 0;
}

static void install(void) {
    if (strcmp(words[1], "none") == 0) return;
    if (has("strict")) return CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT) == 0);
    bool allows = strcmp(words[2], "allow") == 0;
    scmp_filter_ctx filter = seccomp_init(allows ? action() : SCMP_ACT_ALLOW);
    for (char *name = strtok(words[3], ","); name; name = strtok(NULL, ",")) {
        int number = seccomp_syscall_resolve_name(name);
        if (number >= 0) CHECK(seccomp_rule_add(filter, allows ? SCMP_ACT_ALLOW : action(), number, 0) == 0);
    }
    /* These two look at arguments: any ioctl but a terminal's, and any clone but a thread's. */
    if (has("terminal-only")) CHECK(!seccomp_rule_add(filter, action(), SYS_ioctl, 1, SCMP_A1(SCMP_CMP_NE, 0x5401)));
    if (has("threads-only"))
        CHECK(!seccomp_rule_add(filter, action(), SYS_clone, 1, SCMP_A0(SCMP_CMP_MASKED_EQ, CLONE_THREAD, 0)));
    CHECK(signal(SIGSYS, on_trap) != SIG_ERR);
    if (!has("inline")) return CHECK(!seccomp_attr_set(filter, SCMP_FLTATR_CTL_TSYNC, has("tsync")) && !seccomp_load(filter));
    static struct sock_filter steps[BPF_MAXINSNS];
    int file = memfd_create("filter", 0);
    CHECK(seccomp_export_bpf(filter, file) == 0 && prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    struct sock_fprog program = {pread(file, steps, sizeof steps, 0) / sizeof steps[0], steps};
    CHECK(raw(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, (long)&program, 0, 0, 0) == 0);
}

static atomic_bool done;
/* The child sets it when its work is over, and the parent clears it once it has measured the child. */
static atomic_bool *measuring;

static void await_measuring(void) {
    *measuring = true;
    while (*measuring) {}
}

static size_t anonymous_bytes(pid_t process) {
    char path[64];
    size_t resident, shared;
    snprintf(path, sizeof path, "/proc/%d/statm", process);
    CHECK(fscanf(fopen(path, "r"), "%*u %zu %zu", &resident, &shared) == 2);
    return (resident - shared) * PAGE;
}

static void *keep_faulting(void *memory) {
    for (uint64_t seed = 1; !done; seed++) fill(memory, 16 * MIB, seed), CHECK(holds(memory, 16 * MIB, seed));
    return NULL;
}

static void work(void) {
    char *memory = NULL, *closed = NULL;
    pthread_t thread = 0;
    /* A trapped ioctl returns 16, its own number. */
    CHECK(dup2(2, SYS_ioctl) == SYS_ioctl);
    if (has("after")) {
        memory = map(WORK_BYTES), closed = map(MIB);
        fill(closed, MIB, 3), fill(memory, WORK_BYTES, 1);
        CHECK(!under_farmem() || resident_pages(memory, WORK_BYTES) * PAGE <= budget_bytes());
        CHECK(mprotect(closed, MIB, PROT_NONE) == 0);
    }
    if (has("thread")) thread = start_thread(keep_faulting, map(16 * MIB));
    install();
    if (!memory) memory = map(WORK_BYTES), fill(memory, WORK_BYTES, 1);
    CHECK(holds(memory, WORK_BYTES, 1));
    if (has("strict")) await_measuring(), raw(SYS_exit, 0, 0, 0, 0, 0, 0);
    if (!has("plain")) {
        char *block = malloc(16 * MIB);
        fill(block, 16 * MIB, 2), CHECK(holds(block, 16 * MIB, 2)), free(block);
        CHECK(!closed || (mprotect(closed, MIB, PROT_READ) == 0 && holds(closed, MIB, 3)));
        CHECK(write(SYS_ioctl, "", 0) == 0);
    }
    if (has("fork")) CHECK_SUCCEEDS(IN_CHILD(CHECK(holds(memory, WORK_BYTES, 1))));
    done = true;
    if (thread) join(thread);
    await_measuring();
}

int main(int argc, char **argv) {
    CHECK(argc > 3);
    words = argv;
    if (argc > 5 && strcmp(argv[4], "exec") == 0) {
        char **command = argv + 5;
        while (strcmp(*command, "threads-only") == 0) command++;
        char *first = *command;
        *command = NULL, install(), *command = first;
        execvp(first, command);
        FAIL("cannot execute %s", first);
    }
    size_t bytes = 0;
    if (has("unforked")) {
        char *memory = map(WORK_BYTES);
        fill(memory, WORK_BYTES, 1), CHECK(holds(memory, WORK_BYTES, 1));
        bytes = anonymous_bytes(getpid());
    } else {
        int status;
        measuring = mmap(NULL, PAGE, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
        pid_t child = IN_CHILD(work());
        for (; waitpid(child, &status, WNOHANG) != child; usleep(1000))
            if (*measuring) bytes = anonymous_bytes(child), *measuring = false;
        if (status != 0) FAIL("the child ended with status %#x", status);
    }
    puts(bytes < budget_bytes() + 6 * MIB ? "paged" : bytes >= WORK_BYTES ? "local" : "neither");
    return 0;
}
