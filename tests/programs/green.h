/* What the programs that test green threads share. */
#pragma once
#include "check.h"

#include <farmem_green.h>

static inline farmem_thread spawn(void *(*body)(void *), void *argument) {
    farmem_thread thread;
    CHECK(farmem_spawn(&thread, body, argument) == 0);
    return thread;
}

/* There is a worker for each CPU. */
static inline void use_one_worker(void) {
    cpu_set_t cpus;
    CPU_ZERO(&cpus);
    CPU_SET(sched_getcpu(), &cpus);
    CHECK(sched_setaffinity(0, sizeof cpus, &cpus) == 0);
}

static atomic_int stage;

static inline void await_stage(int wanted) {
    while (stage < wanted) farmem_yield();
}
