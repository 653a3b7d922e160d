/* A server on one thread and epoll, which never waits for a far page. A client sends the number of a
 * row, as 8 bytes in this machine's order, and gets the row's 8 bytes.
 *
 *   cc -O2 -I hints/include examples/c/event_loop.c -o event_loop
 *   farmem run --local 16M --server tcp://127.0.0.1:7070 -- ./event_loop
 */
#include <farmem_queue.h>
#include <sys/epoll.h>

#include "table_server.h"

/* Each client has one request at a time, so its state goes by its descriptor. */
enum { MAX_CLIENTS = 1024 };
static struct {
    uint64_t row;
    size_t received;
} requests[MAX_CLIENTS];
static int put_aside[MAX_CLIENTS], aside_count, epoll;
static farmem_queue queue;

static void watch(int operation, int fd, uint32_t events) {
    epoll_ctl(epoll, operation, fd, &(struct epoll_event){events, {.fd = fd}});
}

static void answer(int fd) {
    const uint64_t *row = &table[requests[fd].row % ROWS];
    if (!hint_try(&queue, row)) {
        put_aside[aside_count++] = fd;
    } else if (send(fd, row, sizeof *row, MSG_NOSIGNAL | MSG_DONTWAIT) == sizeof *row) {
        requests[fd].received = 0;
        watch(EPOLL_CTL_MOD, fd, EPOLLIN | EPOLLONESHOT);
    } else {
        close(fd);
    }
}

static void receive(int fd) {
    const size_t had = requests[fd].received;
    const ssize_t count = read(fd, (char *)&requests[fd].row + had, sizeof(uint64_t) - had);
    if (count <= 0) close(fd);
    else if ((requests[fd].received += (size_t)count) == sizeof(uint64_t)) answer(fd);
    else watch(EPOLL_CTL_MOD, fd, EPOLLIN | EPOLLONESHOT);
}

static void admit(int fd) {
    if (fd >= MAX_CLIENTS) close(fd);
    if (fd < 0 || fd >= MAX_CLIENTS) return;
    requests[fd].received = 0;
    watch(EPOLL_CTL_ADD, fd, EPOLLIN | EPOLLONESHOT);
}

static void retry(void) {
    const int count = aside_count;
    aside_count = 0;
    farmem_queue_collect(&queue);
    for (int index = 0; index < count; index++) answer(put_aside[index]);
}

int main(void) {
    const int listener = start();
    if ((epoll = epoll_create1(0)) < 0 || farmem_queue_open(&queue)) return perror("start"), 1;
    watch(EPOLL_CTL_ADD, listener, EPOLLIN);
    watch(EPOLL_CTL_ADD, farmem_queue_fd(&queue), EPOLLIN);
    for (;;) {
        struct epoll_event events[64];
        for (int count = epoll_wait(epoll, events, 64, -1); count-- > 0;) {
            const int fd = events[count].data.fd;
            if (fd == listener) admit(accept(listener, NULL, NULL));
            else if (fd == farmem_queue_fd(&queue)) retry();
            else receive(fd);
        }
    }
}
