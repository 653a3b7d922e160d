/* Sockets and sleeps for the green threads of farmem_green.h. C11 or C++17.
 *
 * Each call is like the one that it is named after, but lets other green threads run while it waits.
 * In any other thread, and without the runtime, it blocks.
 *
 * - A call waits whether or not its descriptor is O_NONBLOCK, and ignores SO_RCVTIMEO and SO_SNDTIMEO.
 *   For a timeout, or for a call that is not here, wait with farmem_poll first.
 * - A signal does not interrupt a wait, except that of farmem_poll outside a green thread.
 * - Close descriptors as usual. To end another thread's wait on a socket, use shutdown.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#ifndef FARMEM_IO_H
#define FARMEM_IO_H

#include <fcntl.h>
#include <poll.h>
#include <sys/select.h>
#include <sys/socket.h>
#include <unistd.h>

#include "farmem_green.h"

#ifdef __cplusplus
extern "C" {
#endif

static inline int farmem_poll(struct pollfd *fds, nfds_t count, int timeout_ms) {
    return farmem_waits_link_ ? farmem_waits_link_->poll(fds, count, timeout_ms)
                            : poll(fds, count, timeout_ms);
}

static inline void farmem_sleep_us(uint64_t microseconds) {
    if (farmem_waits_link_) {
        farmem_waits_link_->sleep(microseconds);
        return;
    }
    const int error = errno;
    struct timeval left = {FARMEM_CAST_(time_t, microseconds / 1000000),
                           FARMEM_CAST_(suseconds_t, microseconds % 1000000)};
    while (select(0, FARMEM_NULL_, FARMEM_NULL_, FARMEM_NULL_, &left) < 0 && errno == EINTR) {
    }
    errno = error;
}

/* Returns only once the descriptor has an event. */
static inline void farmem_await_(int fd, short events) {
    struct pollfd entry = {fd, events, 0};
    while (farmem_poll(&entry, 1, -1) < 0 && errno == EINTR) {
    }
}

/* After a call has failed: waits if it would have blocked, and says whether to repeat it. */
static inline int farmem_retries_(int fd, short events) {
    if (errno != EAGAIN) {
        return errno == EINTR;
    }
    if (farmem_waits_link_) {
        farmem_waits_link_->await_descriptor(fd, events);
    } else {
        farmem_await_(fd, events);
    }
    return 1;
}

static inline void farmem_count_transfer_(void) {
    if (farmem_waits_link_) {
        farmem_waits_link_->count_transfer();
    }
}

/* Returns the flags that the descriptor had, or -1. */
static inline int farmem_unblock_(int fd) {
    const int flags = fcntl(fd, F_GETFL);
    return flags < 0 || (flags & O_NONBLOCK) || fcntl(fd, F_SETFL, flags | O_NONBLOCK) == 0 ? flags : -1;
}

/* Leaves the listener O_NONBLOCK. */
static inline int farmem_accept(int listener, struct sockaddr *address, socklen_t *length) {
    int fd;
    farmem_count_transfer_();
    if (farmem_unblock_(listener) < 0) {
        return -1;
    }
    while ((fd = accept(listener, address, length)) < 0 && farmem_retries_(listener, POLLIN)) {
    }
    return fd;
}

static inline int farmem_connect(int fd, const struct sockaddr *address, socklen_t length) {
    const int flags = farmem_unblock_(fd), saved = errno;
    int error;
    socklen_t error_length = sizeof error;
    if (flags < 0) {
        return -1;
    }
    /* Nothing announces room in the backlog of a Unix socket. */
    while ((error = connect(fd, address, length) ? errno : 0) == EAGAIN &&
           address->sa_family == AF_UNIX) {
        farmem_sleep_us(1000);
    }
    if (error == EINPROGRESS) {
        farmem_await_(fd, POLLOUT);
        if (getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &error_length)) {
            error = errno;
        }
    }
    fcntl(fd, F_SETFL, flags);
    errno = error ? error : saved;
    return error ? -1 : 0;
}

/* Threads that share a pipe or a terminal should make it O_NONBLOCK. A socket needs nothing. */
static inline ssize_t farmem_read(int fd, void *buffer, size_t size) {
    ssize_t count;
    farmem_count_transfer_();
    if (size == 0 || fd < 0) {
        return read(fd, buffer, size);
    }
    do {
        count = recv(fd, buffer, size, MSG_DONTWAIT);
        if (count < 0 && errno == ENOTSOCK) {
            farmem_await_(fd, POLLIN);
            count = read(fd, buffer, size);
        }
    } while (count < 0 && farmem_retries_(fd, POLLIN));
    return count;
}

/* Writes everything, unless there is an error. A socket gives EPIPE without raising SIGPIPE. */
static inline ssize_t farmem_write(int fd, const void *bytes, size_t size) {
    /* What a writable pipe takes without blocking. */
    const size_t pipe_bytes = 4096;
    size_t done = 0;
    farmem_count_transfer_();
    do {
        const char *rest = FARMEM_CAST_(const char *, bytes) + done;
        size_t piece = size - done;
        ssize_t count = send(fd, rest, piece, MSG_DONTWAIT | MSG_NOSIGNAL);
        if (count < 0 && errno == ENOTSOCK) {
            if (piece > pipe_bytes && lseek(fd, 0, SEEK_CUR) < 0) {
                piece = pipe_bytes;
            }
            farmem_await_(fd, POLLOUT);
            count = write(fd, rest, piece);
        }
        if (count >= 0) {
            done += FARMEM_CAST_(size_t, count);
        } else if (!farmem_retries_(fd, POLLOUT)) {
            return done ? FARMEM_CAST_(ssize_t, done) : -1;
        }
    } while (done < size);
    return FARMEM_CAST_(ssize_t, done);
}

#ifdef __cplusplus
}
#endif

#endif
