/* Green threads for programs that run on farmem. C11 or C++17. Nothing to link from glibc 2.34 on;
 * before that, -pthread -ldl.
 *
 * When a hint misses in a green thread, other green threads run, and their reads share a round trip.
 * Green threads are spread over one OS thread for each CPU, so they run in parallel and need the same
 * synchronisation as pthreads. Without the runtime, and in a child of fork, they are pthreads.
 *
 * - A green thread gives way only in a hint that misses, farmem_yield and farmem_join. A call that
 *   blocks, and a fault with no hint, hold up the other green threads of its OS thread.
 * - Do none of those three while holding a pthread lock, or inside a C++ catch block. A hint with
 *   .block = 1 is safe anywhere.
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

typedef struct {
    void *green_;
    pthread_t fallback_;
} farmem_thread;

/* Starts body(argument). Returns zero, or an error number as pthread_create does. */
static inline int farmem_spawn(farmem_thread *thread, void *(*body)(void *), void *argument) {
    const struct farmem_green_ *green = farmem_link_v1_.green;
    thread->green_ = FARMEM_NULL_;
    const int error = green ? green->spawn(&thread->green_, body, argument) : ENOSYS;
    return error == ENOSYS ? pthread_create(&thread->fallback_, FARMEM_NULL_, body, argument) : error;
}

/* Waits for a thread and returns what its body returned. Join every thread exactly once. */
static inline void *farmem_join(farmem_thread thread) {
    void *result = FARMEM_NULL_;
    if (thread.green_) {
        return farmem_link_v1_.green->join(thread.green_);
    }
    pthread_join(thread.fallback_, &result);
    return result;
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
