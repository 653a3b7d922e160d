/* A mutex and a condition variable for the green threads of farmem_green.h. C11 or C++17.
 *
 * A green thread that waits for one lets the others run, and may hold the mutex across a hint or any
 * other wait. Green threads and pthreads of one process can share them. Without the runtime they are
 * those of pthreads. The mutex is not recursive, and neither needs to be destroyed.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#ifndef FARMEM_SYNC_H
#define FARMEM_SYNC_H

#include <time.h>

#include "farmem_green.h"

#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
    uint32_t word_;
    pthread_mutex_t fallback_;
} farmem_mutex;

typedef struct {
    uint32_t word_;
    pthread_cond_t fallback_;
} farmem_cond;

#define FARMEM_MUTEX_INITIALIZER {0, PTHREAD_MUTEX_INITIALIZER}
#define FARMEM_COND_INITIALIZER {0, PTHREAD_COND_INITIALIZER}

static inline void farmem_mutex_init(farmem_mutex *mutex) {
    mutex->word_ = 0;
    pthread_mutex_init(&mutex->fallback_, FARMEM_NULL_);
}

static inline void farmem_mutex_lock(farmem_mutex *mutex) {
    if (farmem_waits_link_) {
        farmem_waits_link_->lock(&mutex->word_);
    } else {
        pthread_mutex_lock(&mutex->fallback_);
    }
}

/* Returns zero, or EBUSY. */
static inline int farmem_mutex_trylock(farmem_mutex *mutex) {
    if (farmem_waits_link_) {
        return __sync_bool_compare_and_swap(&mutex->word_, 0u, 1u) ? 0 : EBUSY;
    }
    return pthread_mutex_trylock(&mutex->fallback_);
}

static inline void farmem_mutex_unlock(farmem_mutex *mutex) {
    if (farmem_waits_link_) {
        farmem_waits_link_->unlock(&mutex->word_);
    } else {
        pthread_mutex_unlock(&mutex->fallback_);
    }
}

static inline void farmem_cond_init(farmem_cond *cond) {
    cond->word_ = 0;
    pthread_cond_init(&cond->fallback_, FARMEM_NULL_);
}

/* As with pthreads, test the condition in a loop. */
static inline void farmem_cond_wait(farmem_cond *cond, farmem_mutex *mutex) {
    if (farmem_waits_link_) {
        farmem_waits_link_->wait(&cond->word_, &mutex->word_, UINT64_MAX);
    } else {
        pthread_cond_wait(&cond->fallback_, &mutex->fallback_);
    }
}

/* Waits for at most so many microseconds from now. Returns zero, or ETIMEDOUT. */
static inline int farmem_cond_wait_us(farmem_cond *cond, farmem_mutex *mutex, uint64_t timeout_us) {
    struct timespec until;
    if (farmem_waits_link_) {
        return farmem_waits_link_->wait(&cond->word_, &mutex->word_, timeout_us);
    }
    timespec_get(&until, TIME_UTC);
    until.tv_nsec += FARMEM_CAST_(long, timeout_us % 1000000 * 1000);
    until.tv_sec += FARMEM_CAST_(time_t, timeout_us / 1000000) + until.tv_nsec / 1000000000;
    until.tv_nsec %= 1000000000;
    return pthread_cond_timedwait(&cond->fallback_, &mutex->fallback_, &until);
}

static inline void farmem_cond_signal(farmem_cond *cond) {
    if (farmem_waits_link_) {
        farmem_waits_link_->notify(&cond->word_, 1);
    } else {
        pthread_cond_signal(&cond->fallback_);
    }
}

static inline void farmem_cond_broadcast(farmem_cond *cond) {
    if (farmem_waits_link_) {
        farmem_waits_link_->notify(&cond->word_, SIZE_MAX);
    } else {
        pthread_cond_broadcast(&cond->fallback_);
    }
}

#ifdef __cplusplus
}
#endif

#endif
