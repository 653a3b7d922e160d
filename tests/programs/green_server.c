/* Sockets, sleeps and locks in green threads. Most cases use one worker, so that a call which blocked
 * it would hang them. */
#include "cases.h"

#include <arpa/inet.h>
#include <farmem_io.h>
#include <farmem_sync.h>
#include <sys/epoll.h>

#include "green.h"

static int listener;
static struct sockaddr_in address;

static void start_listening(void) {
    socklen_t length = sizeof address;
    address = (struct sockaddr_in){.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    listener = socket(AF_INET, SOCK_STREAM, 0);
    CHECK(bind(listener, (void *)&address, length) == 0 && listen(listener, 128) == 0);
    CHECK(getsockname(listener, (void *)&address, &length) == 0);
}

static void read_all(int fd, void *buffer, size_t size) {
    for (ssize_t count; size > 0; size -= count, buffer = (char *)buffer + count)
        CHECK((count = farmem_read(fd, buffer, size)) > 0);
}

static double now_ms(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e3 + time.tv_nsec / 1e6;
}

enum { CLIENTS = 24, REQUESTS = 60, PAGES = 2048 };
static char *memory;
static farmem_mutex mutex = FARMEM_MUTEX_INITIALIZER;
static farmem_cond changed = FARMEM_COND_INITIALIZER;
static long counter;

static void *send_pages(void *socket) {
    const int fd = (intptr_t)socket;
    size_t at;
    while (farmem_read(fd, &at, sizeof at) == sizeof at) {
        hint_fault(memory + at, .size = PAGE);
        CHECK(farmem_write(fd, memory + at, PAGE) == PAGE);
    }
    close(fd);
    return NULL;
}

static void *accept_clients(void *unused) {
    for (intptr_t fd; (fd = farmem_accept(listener, NULL, NULL)) >= 0;) farmem_detach(spawn(send_pages, (void *)fd));
    CHECK(errno == EINVAL);
    return unused;
}

static void *ask_for_pages(void *index) {
    char page[PAGE];
    for (size_t request = 0; request < REQUESTS;) {
        /* Each connection takes over the descriptors of one that has closed. */
        const int fd = socket(AF_INET, SOCK_STREAM, 0);
        CHECK(farmem_connect(fd, (void *)&address, sizeof address) == 0 && !(fcntl(fd, F_GETFL) & O_NONBLOCK));
        do {
            const size_t at = (request * CLIENTS + (size_t)index) * 37 % PAGES * PAGE;
            CHECK(farmem_write(fd, &at, sizeof at) == sizeof at);
            read_all(fd, page, PAGE);
            CHECK(holds_from(page, PAGE, 1, at));
        } while (++request % 20);
        close(fd);
    }
    return NULL;
}

static void serve_clients(void) {
    farmem_thread clients[CLIENTS];
    memory = map_far(PAGES * PAGE, 1);
    start_listening();
    const farmem_thread acceptor = spawn(accept_clients, NULL);
    for (size_t index = 0; index < CLIENTS; index++) clients[index] = spawn(ask_for_pages, (void *)index);
    for (size_t index = 0; index < CLIENTS; index++) farmem_join(clients[index]);
    CHECK(!under_farmem() || statistic("faults_hinted") > CLIENTS * REQUESTS / 2);
    CHECK(shutdown(listener, SHUT_RDWR) == 0);
    farmem_join(acceptor);
}

CASE(a_server_and_its_clients_share_one_worker) {
    use_one_worker();
    serve_clients();
}

CASE(a_server_runs_on_every_worker) { serve_clients(); }

static int ends[2];

static void *write_far_memory(void *unused) {
    CHECK(farmem_write(ends[1], memory, 8 * MIB) == 8 * MIB && close(ends[1]) == 0);
    return unused;
}

static void *read_far_memory(void *unused) {
    char *copy = map(8 * MIB), byte;
    read_all(ends[0], copy, 8 * MIB);
    CHECK(holds(copy, 8 * MIB, 1) && farmem_read(ends[0], &byte, 1) == 0);
    return unused;
}

CASE(long_writes_to_sockets_and_pipes_give_way) {
    use_one_worker();
    memory = map_far(8 * MIB, 1);
    for (int is_pipe = 0; is_pipe < 2; is_pipe++) {
        CHECK((is_pipe ? pipe(ends) : socketpair(AF_UNIX, SOCK_STREAM, 0, ends)) == 0);
        const farmem_thread writer = spawn(write_far_memory, NULL);
        farmem_join(spawn(read_far_memory, NULL));
        farmem_join(writer);
    }
}

static void *meet_errors(void *unused) {
    char byte;
    start_listening();
    CHECK(shutdown(listener, SHUT_RDWR) == 0);
    CHECK_FAILS(farmem_connect(socket(AF_INET, SOCK_STREAM, 0), (void *)&address, sizeof address), ECONNREFUSED);
    CHECK_FAILS(farmem_read(-1, &byte, 1), EBADF);
    CHECK_FAILS(farmem_write(600, &byte, 1), EBADF);
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0 && close(ends[0]) == 0);
    CHECK_FAILS(farmem_write(ends[1], "x", 1), EPIPE);
    const int file = fileno(tmpfile());
    CHECK(farmem_write(file, "x", 1) == 1 && lseek(file, 0, SEEK_SET) == 0);
    CHECK(farmem_read(file, &byte, 1) == 1 && byte == 'x');
    CHECK(farmem_poll(&(struct pollfd){file, POLLPRI, 0}, 1, 5) == 0);
    return unused;
}

CASE(errors_and_files_are_as_usual) { farmem_join(spawn(meet_errors, NULL)); }

static void *poll_an_epoll(void *unused) {
    const int epoll = epoll_create1(0);
    CHECK(epoll_ctl(epoll, EPOLL_CTL_ADD, ends[0], &(struct epoll_event){.events = EPOLLIN}) == 0);
    struct pollfd fds[] = {{-1, POLLIN, 0}, {epoll, POLLIN, 0}};
    const double began = now_ms();
    CHECK(farmem_poll(fds, 2, 20) == 0 && farmem_poll(NULL, 0, 10) == 0 && now_ms() - began >= 30);
    stage = 1;
    CHECK(farmem_poll(fds, 2, -1) == 1 && fds[1].revents == POLLIN);
    return unused;
}

static void *sleep_and_post(void *unused) {
    const double began = now_ms();
    errno = EDOM;
    for (farmem_sleep_us(5000); stage == 0;) farmem_sleep_us(1000);
    CHECK(now_ms() - began >= 5 && errno == EDOM);
    post(ends);
    return unused;
}

CASE(polls_and_sleeps_give_way_and_last_their_time) {
    use_one_worker();
    CHECK(pipe(ends) == 0);
    const farmem_thread sleeper = spawn(sleep_and_post, NULL);
    farmem_join(spawn(poll_an_epoll, NULL));
    farmem_join(sleeper);
}

static void *miss_until_told(void *index) {
    for (size_t page = (size_t)index * 257; stage < 2; page += 37) {
        hint_fault(memory + page % PAGES * PAGE);
        farmem_yield();
    }
    return NULL;
}

static void *await_byte(void *unused) {
    char byte;
    stage = 1;
    CHECK(farmem_read(ends[0], &byte, 1) == 1);
    stage = 2;
    return unused;
}

CASE(sockets_are_polled_while_threads_wait_for_pages) {
    farmem_thread threads[8];
    use_one_worker();
    memory = map_far(PAGES * PAGE, 1);
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    for (size_t index = 0; index < 8; index++) threads[index] = spawn(index ? miss_until_told : await_byte, (void *)index);
    while (stage < 1 || (under_farmem() && statistic("faults_hinted") < 500)) usleep(1000);
    post(ends);
    for (size_t index = 0; index < 8; index++) farmem_join(threads[index]);
}

static void *count_under_the_mutex(void *index) {
    for (size_t round = 0; round < 150; round++) {
        if (round % 3 || farmem_mutex_trylock(&mutex) == EBUSY) farmem_mutex_lock(&mutex);
        const long seen = counter;
        hint_fault(memory + (round * 16 + (size_t)index) * 37 % PAGES * PAGE);
        counter = seen + 1;
        farmem_mutex_unlock(&mutex);
    }
    return NULL;
}

CASE(a_mutex_is_held_across_misses_and_shared_with_pthreads) {
    farmem_thread green[12];
    memory = map_far(PAGES * PAGE, 1);
    for (size_t index = 0; index < 12; index++) green[index] = spawn(count_under_the_mutex, (void *)index);
    const pthread_t other = start_thread(count_under_the_mutex, (void *)12);
    count_under_the_mutex((void *)13);
    join(other);
    for (size_t index = 0; index < 12; index++) farmem_join(green[index]);
    CHECK(counter == 14 * 150);
}

static void *keep_locking(void *unused) {
    while (stage < 2) {
        farmem_mutex_lock(&mutex);
        if (stage == 0) stage = 1;
        farmem_sleep_us(100);
        farmem_mutex_unlock(&mutex);
    }
    return unused;
}

static void *lock_once(void *unused) {
    await_stage(1);
    farmem_mutex_lock(&mutex);
    stage = 2;
    farmem_mutex_unlock(&mutex);
    return unused;
}

CASE(a_thread_that_locks_again_at_once_starves_nobody) {
    /* A pthread mutex makes no such promise. */
    if (!under_farmem()) return;
    use_one_worker();
    const farmem_thread greedy = spawn(keep_locking, NULL);
    farmem_join(spawn(lock_once, NULL));
    farmem_join(greedy);
}

enum { PLAYERS = 6, TURNS = 500 };

static void *take_turns(void *index) {
    farmem_mutex_lock(&mutex);
    for (int turn = 0; turn < TURNS; turn++) {
        while (counter % PLAYERS != (long)index) {
            if ((long)index % 2) farmem_cond_wait(&changed, &mutex);
            else farmem_cond_wait_us(&changed, &mutex, 20);
        }
        counter++;
        farmem_cond_broadcast(&changed);
    }
    farmem_mutex_unlock(&mutex);
    return NULL;
}

static void play(void) {
    farmem_thread threads[PLAYERS];
    counter = 0;
    for (long index = 0; index < PLAYERS - 1; index++) threads[index] = spawn(take_turns, (void *)index);
    take_turns((void *)(PLAYERS - 1));
    for (long index = 0; index < PLAYERS - 1; index++) farmem_join(threads[index]);
    CHECK(counter == PLAYERS * TURNS);
}

CASE(a_broadcast_loses_nobody_also_after_fork) {
    play();
    CHECK_SUCCEEDS(IN_CHILD(play()));
}

static void *consume_one(void *unused) {
    farmem_mutex_lock(&mutex);
    const double began = now_ms();
    farmem_cond quiet;
    farmem_cond_init(&quiet);
    CHECK(farmem_cond_wait_us(&quiet, &mutex, 5000) == ETIMEDOUT && now_ms() - began >= 4.9);
    for (stage++; counter == 0;) farmem_cond_wait(&changed, &mutex);
    counter--;
    farmem_mutex_unlock(&mutex);
    return unused;
}

CASE(each_signal_wakes_a_waiter) {
    farmem_thread threads[8];
    for (int index = 0; index < 8; index++) threads[index] = spawn(consume_one, NULL);
    await_stage(8);
    for (int index = 0; index < 8; index++) {
        farmem_mutex_lock(&mutex);
        counter++;
        farmem_mutex_unlock(&mutex);
        farmem_cond_signal(&changed);
    }
    for (int index = 0; index < 8; index++) farmem_join(threads[index]);
}

static void *block_in_epoll_wait(void *unused) {
    const int epoll = epoll_create1(0);
    CHECK(epoll_ctl(epoll, EPOLL_CTL_ADD, ends[0], &(struct epoll_event){.events = EPOLLIN}) == 0);
    stage = 1;
    CHECK(epoll_wait(epoll, &(struct epoll_event){0}, 1, -1) == 1);
    return unused;
}

static void *do_nothing(void *unused) { return unused; }

CASE(a_blocked_worker_is_reported) {
    if (!under_farmem()) return;
    char warning[300] = "";
    const int errors = dup(2);
    use_one_worker();
    /* The warning itself ends the wait. */
    CHECK(pipe(ends) == 0 && dup2(ends[1], 2) == 2);
    const farmem_thread blocker = spawn(block_in_epoll_wait, NULL);
    await_stage(1);
    farmem_join(spawn(do_nothing, NULL));
    farmem_join(blocker);
    CHECK(dup2(errors, 2) == 2 && read(ends[0], warning, sizeof warning - 1) > 0);
    CHECK(strstr(warning, "blocked in epoll_wait") && strstr(warning, "fix: wait with farmem_poll"));
}
