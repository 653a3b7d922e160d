/* The kernel reads and writes far buffers on the program's behalf. */
#include "cases.h"
#include <dirent.h>
#include <sys/epoll.h>
#include <sys/random.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/uio.h>

static int scratch_file(void) {
    int file = open(".", O_TMPFILE | O_RDWR, 0600);
    CHECK(file >= 0);
    return file;
}

CASE(write_and_read_a_file_larger_than_the_budget) {
    const ssize_t bytes = 8 * MIB;
    char *source = map_far(bytes, 1), *target = map_far(bytes, 2);
    int file = scratch_file();
    CHECK(write(file, source, bytes) == bytes);
    CHECK(pread(file, target, bytes, 0) == bytes);
    make_far(target, bytes);
    CHECK(holds(target, bytes, 1));
}

CASE(read_into_clean_and_untouched_pages) {
    char *source = map_far(MIB, 1), *clean = map_far(MIB, 2), *untouched = map(MIB);
    int file = scratch_file();
    CHECK(write(file, source, MIB) == MIB);
    CHECK(holds(clean, MIB, 2));
    struct iovec halves[] = {{clean, MIB / 2}, {clean + MIB / 2, MIB / 2}};
    CHECK(preadv(file, halves, 2, 0) == MIB && pread(file, untouched, MIB, 0) == MIB);
    make_far(clean, MIB);
    make_far(untouched, MIB);
    CHECK(holds(clean, MIB, 1) && holds(untouched, MIB, 1));
}

static int sockets[2];

static void *send_far(void *source) {
    CHECK(send(sockets[0], source, 4 * MIB, 0) == 4 * MIB);
    return NULL;
}

CASE(send_and_receive) {
    char *source = map_far(4 * MIB, 1), *target = map_far(4 * MIB, 2);
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, sockets) == 0);
    pthread_t sender = start_thread(send_far, source);
    CHECK(recv(sockets[1], target, 4 * MIB, MSG_WAITALL) == 4 * MIB);
    join(sender);
    CHECK(holds(target, 4 * MIB, 1));
}

CASE(paths_and_results) {
    struct {
        char path[PAGE], entries[PAGE];
        struct stat status;
    } *far = (void *)map(sizeof *far);
    strcpy(far->path, "/");
    make_far(far, sizeof *far);
    CHECK(stat(far->path, &far->status) == 0 && S_ISDIR(far->status.st_mode));
    make_far(far, sizeof *far);
    CHECK(getdents64(open(far->path, O_DIRECTORY), far->entries, PAGE) > 0);
    char *noise = map_far(PAGE, 0);
    CHECK(getrandom(noise, 256, 0) == 256);
    make_far(noise, PAGE);
    CHECK(memcmp(noise, noise + 256, 256) != 0);
}

CASE(epoll_results) {
    int ends[2], poller = epoll_create1(0);
    struct epoll_event wanted = {.events = EPOLLIN, .data.u64 = 77}, *found = (void *)map_far(PAGE, 1);
    CHECK(pipe(ends) == 0 && epoll_ctl(poller, EPOLL_CTL_ADD, ends[0], &wanted) == 0);
    post(ends);
    CHECK(epoll_wait(poller, found, 1, -1) == 1 && found->data.u64 == 77);
}

CASE(exec_with_far_arguments) {
    struct {
        char *words[4], text[3][PAGE];
    } *far = (void *)map(sizeof *far);
    const char *words[] = {"/bin/sh", "-c", "echo ok"};
    for (size_t index = 0; index < 3; index++) far->words[index] = strcpy(far->text[index], words[index]);
    make_far(far, sizeof *far);
    execv(far->text[0], far->words);
    FAIL("execv");
}

CASE(another_process_reads_and_writes) {
    char *memory = map(MIB);
    int ready[2], written[2];
    CHECK(pipe(ready) == 0 && pipe(written) == 0);
    pid_t child = IN_CHILD(fill_far(memory, MIB, 1), post(ready), await(written), make_far(memory, MIB),
                           CHECK(holds(memory, MIB, 2)));
    await(ready);
    struct iovec all = {memory, MIB};
    CHECK(process_vm_readv(child, &all, 1, &all, 1, 0) == MIB && holds(memory, MIB, 1));
    fill(memory, MIB, 2);
    CHECK(process_vm_writev(child, &all, 1, &all, 1, 0) == MIB);
    post(written);
    CHECK_SUCCEEDS(child);
}

/* The kernel does not wait for a pager here, so an error is allowed. Wrong bytes are not. */
CASE(proc_mem_is_right_or_fails) {
    char *memory = map_far(PAGE, 1), copy[PAGE];
    ssize_t got = pread(open("/proc/self/mem", O_RDONLY), copy, PAGE, (off_t)memory);
    CHECK(got == PAGE ? holds(copy, PAGE, 1) : under_farmem() && errno == EIO);
    CHECK(holds(memory, PAGE, 1));
}

CASE(errno_survives_faults_and_successful_calls) {
    char *memory = map_far(MIB, 1);
    errno = EDOM;
    CHECK(holds(memory, MIB, 1));
    free(malloc_far(8 * MIB, 2));
    CHECK(madvise(memory, MIB, MADV_DONTNEED) == 0 && munmap(memory, MIB) == 0);
    CHECK(*(volatile int *)&errno == EDOM);
}

/* As a debugger or a leak checker does. That includes the runtime's own empty buffers. */
CASE(a_sweep_of_every_mapping_does_no_harm) {
    char *memory = map_far(4 * MIB, 1), line[512], modes[5], byte;
    int self = open("/proc/self/mem", O_RDONLY);
    FILE *maps = fopen("/proc/self/maps", "r");
    CHECK(self >= 0 && maps);
    for (size_t start, end; fgets(line, sizeof line, maps);) {
        CHECK(sscanf(line, "%zx-%zx %4s", &start, &end, modes) == 3);
        if (strcmp(modes, "rw-p") != 0 || end - start > 64 * MIB) continue;
        for (size_t page = start; page < end; page += PAGE)
            CHECK(pread(self, &byte, 1, (off_t)page) == 1 || errno == EIO);
    }
    CHECK_PAGES_ON(memory, 4 * MIB, 1);
}
