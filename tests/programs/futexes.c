/* Locks whose words are on far pages. */
#include "cases.h"
#include <linux/futex.h>
#include <semaphore.h>

static struct {
    pthread_mutex_t mutex;
    pthread_cond_t changed;
    sem_t semaphore;
    long counter;
} *shared;
static int ready[2], go[2];

static void make_locks(int protocol, int robustness) {
    pthread_mutexattr_t attributes;
    shared = (void *)map(PAGE);
    CHECK(pipe(ready) == 0 && pipe(go) == 0 && pthread_mutexattr_init(&attributes) == 0);
    CHECK(pthread_mutexattr_setprotocol(&attributes, protocol) == 0 && pthread_mutexattr_setrobust(&attributes, robustness) == 0);
    CHECK(pthread_mutex_init(&shared->mutex, &attributes) == 0 && sem_init(&shared->semaphore, 0, 0) == 0);
}

static void *count(void *unused) {
    for (int round = 0; round < 50; round++) {
        CHECK(pthread_mutex_lock(&shared->mutex) == 0);
        long seen = shared->counter;
        if (round % 25 == 0) press();
        shared->counter = seen + 1;
        CHECK(pthread_mutex_unlock(&shared->mutex) == 0);
    }
    return unused;
}

static void contend(int protocol) {
    make_locks(protocol, PTHREAD_MUTEX_STALLED);
    CHECK(pthread_mutex_lock(&shared->mutex) == 0);
    pthread_t first = start_thread(count, NULL), second = start_thread(count, NULL);
    make_far(shared, PAGE);
    CHECK(pthread_mutex_unlock(&shared->mutex) == 0);
    join(first), join(second);
    CHECK(shared->counter == 100);
}

CASE(mutex) { contend(PTHREAD_PRIO_NONE); }

CASE(priority_inheriting_mutex) { contend(PTHREAD_PRIO_INHERIT); }

static void *wait_twice(void *unused) {
    CHECK(pthread_mutex_lock(&shared->mutex) == 0);
    post(ready);
    while (shared->counter == 0) CHECK(pthread_cond_wait(&shared->changed, &shared->mutex) == 0);
    CHECK(pthread_mutex_unlock(&shared->mutex) == 0 && sem_wait(&shared->semaphore) == 0);
    return unused;
}

CASE(condition_and_semaphore) {
    make_locks(PTHREAD_PRIO_NONE, PTHREAD_MUTEX_STALLED);
    pthread_t waiter = start_thread(wait_twice, NULL);
    await(ready);
    make_far(shared, PAGE);
    CHECK(pthread_mutex_lock(&shared->mutex) == 0 && ++shared->counter && pthread_mutex_unlock(&shared->mutex) == 0);
    CHECK(pthread_cond_signal(&shared->changed) == 0);
    make_far(shared, PAGE);
    CHECK(sem_post(&shared->semaphore) == 0);
    join(waiter);
}

static void *wait_on_word(void *word) {
    while (*(volatile int *)word == 0) CHECK(syscall(SYS_futex, word, FUTEX_WAIT, 0, NULL) == 0 || errno == EAGAIN);
    return NULL;
}

/* Without FUTEX_PRIVATE_FLAG the kernel looks the page up to make its key. */
CASE(the_kernel_reads_and_writes_far_words) {
    int *word = (int *)map(PAGE);
    word[1] = 5;
    make_far(word, PAGE);
    CHECK_FAILS(syscall(SYS_futex, &word[1], FUTEX_WAIT, 0, NULL), EAGAIN);
    pthread_t waiter = start_thread(wait_on_word, word);
    make_far(word, PAGE);
    CHECK(syscall(SYS_futex, word, FUTEX_WAKE_OP, 1, 0, word, FUTEX_OP(FUTEX_OP_SET, 1, FUTEX_OP_CMP_EQ, 0)) >= 0);
    join(waiter);
    make_far(word, PAGE);
    CHECK(word[0] == 1 && word[1] == 5);
}

static void *die_holding(void *unused) {
    CHECK(pthread_mutex_lock(&shared->mutex) == 0);
    post(ready), await(go);
    return unused;
}

/* The kernel marks the lock while its owner exits. */
static void owner_dies(int protocol, bool clean) {
    make_locks(protocol, PTHREAD_MUTEX_ROBUST);
    pthread_t owner = start_thread(die_holding, NULL);
    await(ready);
    press();
    if (clean) CHECK(*(volatile long *)&shared->counter == 0);
    post(go);
    join(owner);
    CHECK(pthread_mutex_trylock(&shared->mutex) == EOWNERDEAD);
}

CASE(robust_mutex) { owner_dies(PTHREAD_PRIO_NONE, false); }

CASE(robust_mutex_that_was_last_read) { owner_dies(PTHREAD_PRIO_NONE, true); }

CASE(robust_priority_inheriting_mutex) { owner_dies(PTHREAD_PRIO_INHERIT, false); }
