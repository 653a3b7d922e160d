/* Hints for an event loop, which must not wait. C11 or C++17, with GCC or Clang. Nothing to link.
 *
 *   if (hint_try(&queue, item, .size = length)) serve(request); else put_aside(request);
 *
 * hint_try takes a queue and the arguments of hint_fault. It is nonzero if the program should go ahead.
 * Otherwise it has queued the fetch, and farmem_queue_fd will become readable. Then call
 * farmem_queue_collect, and try again each request that was put aside. Some may still have to wait:
 * the descriptor is readable also when reads are to be sent, so that those of one turn leave together.
 *
 * One thread at a time may use a queue, and a child of fork makes its own. Without the runtime,
 * hint_try is always nonzero. With a runtime that has no queues, it waits as hint_fault does.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#ifndef FARMEM_QUEUE_H
#define FARMEM_QUEUE_H

#include <errno.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "farmem.h"

#define hint_try(queue, ...)                                                                       \
    FARMEM_CHOOSE_(__VA_ARGS__, FARMEM_TRY_6_, FARMEM_TRY_5_, FARMEM_TRY_4_, FARMEM_TRY_3_,        \
                    FARMEM_TRY_2_, FARMEM_TRY_1_, FARMEM_TRY_0_, unused)(queue, __VA_ARGS__)

#ifdef __cplusplus
extern "C" {
#endif

/* As in src/fetches.rs. */
struct farmem_fetches_ {
    size_t size;
    void *(*open)(int *);
    void (*close)(void *);
    uint8_t (*attempt)(void *, const struct farmem_hint_ *);
    void (*collect)(void *);
};

typedef struct {
    const struct farmem_fetches_ *fetches_;
    void *queue_;
    int fd_;
} farmem_queue;

/* Returns zero, or -1 with errno set if there is no descriptor to spare. */
static inline int farmem_queue_open(farmem_queue *queue) {
    queue->fetches_ =
        FARMEM_CAST_(const struct farmem_fetches_ *, farmem_symbol_("farmem_fetches_v1"));
    queue->queue_ = FARMEM_NULL_;
    if (!queue->fetches_) {
        queue->fd_ = eventfd(0, EFD_CLOEXEC);
    } else if (!(queue->queue_ = (queue->fetches_->open)(&queue->fd_))) {
        errno = -queue->fd_;
    }
    return queue->fd_ < 0 ? -1 : 0;
}

/* To be watched for reading, with poll, select or epoll. Do not read or close it. */
static inline int farmem_queue_fd(const farmem_queue *queue) { return queue->fd_; }

/* Sends the reads that are queued, maps the pages that have arrived, and resets the descriptor. */
static inline void farmem_queue_collect(farmem_queue *queue) {
    if (queue->queue_) {
        queue->fetches_->collect(queue->queue_);
    }
}

static inline void farmem_queue_close(farmem_queue *queue) {
    if (queue->queue_) {
        (queue->fetches_->close)(queue->queue_);
    }
    close(queue->fd_);
    queue->queue_ = FARMEM_NULL_;
    queue->fd_ = -1;
}

__attribute__((cold, noinline, unused)) static int
farmem_attempt_(farmem_queue *queue, struct farmem_request_ request, const struct farmem_site_ *site) {
    const struct farmem_hint_ hint = farmem_hint_of_(request, site);
    if (queue->queue_) {
        return queue->fetches_->attempt(queue->queue_, &hint);
    }
    farmem_miss_(&hint, 1);
    return 1;
}

#define FARMEM_TRY_(queue, address, assignments)                                                   \
    __extension__({                                                                                \
        static const struct farmem_site_ farmem_here_ = {__FILE__, __LINE__};                      \
        farmem_queue *const farmem_queue_ = (queue);                                               \
        struct farmem_request_ farmem_ = {FARMEM_ADDRESS_(address), 1, 0, 0, 0, 0, 0};             \
        assignments;                                                                               \
        FARMEM_RECORD_SITE_();                                                                     \
        __builtin_expect(farmem_hits_(farmem_, FARMEM_NULL_), 1) ||                                \
            farmem_attempt_(farmem_queue_, farmem_, &farmem_here_);                                \
    })

#define FARMEM_TRY_0_(q, address) FARMEM_TRY_(q, address, (void)0)
#define FARMEM_TRY_1_(q, address, a) FARMEM_TRY_(q, address, farmem_ a)
#define FARMEM_TRY_2_(q, address, a, b) FARMEM_TRY_1_(q, address, a; farmem_ b)
#define FARMEM_TRY_3_(q, address, a, b, c) FARMEM_TRY_2_(q, address, a, b; farmem_ c)
#define FARMEM_TRY_4_(q, address, a, b, c, d) FARMEM_TRY_3_(q, address, a, b, c; farmem_ d)
#define FARMEM_TRY_5_(q, address, a, b, c, d, e) FARMEM_TRY_4_(q, address, a, b, c, d; farmem_ e)
#define FARMEM_TRY_6_(q, address, a, b, c, d, e, f) FARMEM_TRY_5_(q, address, a, b, c, d, e; farmem_ f)

#ifdef __cplusplus
}
#endif

#endif
