/* Green threads for programs that run on farmem. C11 or C++17. Nothing to link from glibc 2.34 on;
 * before that, -pthread -ldl.
 *
 * When a hint misses in a green thread, other green threads run, and their reads share a round trip.
 * Green threads are spread over one OS thread for each CPU, so they run in parallel and need the same
 * synchronisation as pthreads. They are pthreads without the runtime, with one that is older than this
 * header, and in a child of fork. farmem_io.h has sockets and sleeps for them, and farmem_sync.h locks.
 *
 * - A green thread gives way only in a hint that misses, farmem_yield, farmem_join, and the calls of
 *   those two headers. A fault with no hint holds up the other green threads of its OS thread. So does
 *   a call that blocks, which earns a warning within a second.
 * - Do not give way while holding a pthread lock, or inside a C++ catch block. A hint with .block = 1
 *   is safe anywhere.
 * - A green thread stays on one OS thread, and shares its thread-local variables. errno is kept.
 * - The stack is 256 KiB. End a green thread by returning, not with pthread_exit or an exception.
 * - About 26,000 can exist at once: two fifths of vm.max_map_count. Then farmem_spawn gives EAGAIN.
 * - The OS threads never end. After the first spawn, leave main by returning, not with pthread_exit.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#ifndef FARMEM_GREEN_H
#define FARMEM_GREEN_H

#include <errno.h>
#include <pthread.h>
#include <sched.h>

#include "farmem.h"

#ifdef __cplusplus
extern "C" {
#endif

/* As in green/src/waits.rs. */
struct pollfd;
struct farmem_waits_ {
    size_t size;
    void (*detach)(void *);
    void (*count_transfer)(void);
    void (*await_descriptor)(int, short);
    int (*poll)(struct pollfd *, unsigned long, int);
    void (*sleep)(uint64_t);
    void (*lock)(uint32_t *);
    void (*unlock)(uint32_t *);
    int (*wait)(uint32_t *, uint32_t *, uint64_t);
    void (*notify)(uint32_t *, size_t);
};

extern const struct farmem_waits_ *farmem_waits_link_ __attribute__((weak, visibility("hidden")));
const struct farmem_waits_ *farmem_waits_link_;

__attribute__((constructor(101))) static void farmem_find_waits_(void) {
    farmem_waits_link_ = FARMEM_CAST_(const struct farmem_waits_ *, farmem_symbol_("farmem_waits_v1"));
}

typedef struct {
    void *green_;
    pthread_t fallback_;
} farmem_thread;

/* Starts body(argument). Returns zero, or an error number as pthread_create does. */
static inline int farmem_spawn(farmem_thread *thread, void *(*body)(void *), void *argument) {
    /* On a runtime whose green threads cannot wait, a server would hang. */
    const struct farmem_green_ *green = farmem_waits_link_ ? farmem_link_v1_.green : FARMEM_NULL_;
    thread->green_ = FARMEM_NULL_;
    const int error = green ? green->spawn(&thread->green_, body, argument) : ENOSYS;
    return error == ENOSYS ? pthread_create(&thread->fallback_, FARMEM_NULL_, body, argument) : error;
}

/* Waits for a thread and returns what its body returned. Join or detach every thread, once. */
static inline void *farmem_join(farmem_thread thread) {
    void *result = FARMEM_NULL_;
    if (thread.green_) {
        return farmem_link_v1_.green->join(thread.green_);
    }
    pthread_join(thread.fallback_, &result);
    return result;
}

/* Lets a thread end without a join. */
static inline void farmem_detach(farmem_thread thread) {
    if (thread.green_) {
        farmem_waits_link_->detach(thread.green_);
    } else {
        pthread_detach(thread.fallback_);
    }
}

/* Lets other threads run. */
static inline void farmem_yield(void) {
    if (farmem_link_v1_.green) {
        farmem_link_v1_.green->yield();
    } else {
        sched_yield();
    }
}

#ifdef __cplusplus
}
#endif

#endif
