// SPDX-License-Identifier: GPL-2.0
// Evicts batches while a second thread runs on the other CPU, and prints what the kernel counted:
// system calls by the tracepoint raw_syscalls:sys_enter, and shootdowns by /proc/interrupts.
#include "batch.h"

#include <linux/perf_event.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>

enum { BATCHES = 20 };

struct counts {
	uint64_t calls, shootdowns;
};

static atomic_uint spins;

static void run_on(int cpu)
{
	cpu_set_t set;

	CPU_ZERO(&set);
	CPU_SET(cpu, &set);
	if (sched_setaffinity(0, sizeof(set), &set))
		err(1, "cannot move to CPU %d", cpu);
}

static void *spin(void *unused)
{
	run_on(1);
	for (;;)
		spins++;
	return unused;
}

static int open_call_counter(void)
{
	struct perf_event_attr attr = { .type = PERF_TYPE_TRACEPOINT, .size = sizeof(attr) };
	FILE *id = fopen("/sys/kernel/tracing/events/raw_syscalls/sys_enter/id", "r");
	int counter;

	if (!id || fscanf(id, "%llu", &attr.config) != 1)
		err(1, "cannot find the tracepoint");
	fclose(id);
	counter = syscall(SYS_perf_event_open, &attr, 0, -1, -1, 0);
	if (counter < 0)
		err(1, "perf_event_open");
	return counter;
}

static uint64_t read_calls(int counter)
{
	uint64_t calls;

	if (read(counter, &calls, sizeof(calls)) != sizeof(calls))
		err(1, "cannot read the counter");
	return calls;
}

static uint64_t read_shootdowns(void)
{
	FILE *interrupts = fopen("/proc/interrupts", "r");
	uint64_t first, second;
	char line[256];

	while (interrupts && fgets(line, sizeof(line), interrupts))
		if (sscanf(line, " TLB: %lu %lu", &first, &second) == 2) {
			fclose(interrupts);
			return first + second;
		}
	errx(1, "/proc/interrupts has no TLB line for two CPUs");
}

static void count(struct counts *sum, int counter, void (*step)(struct batch *), struct batch *batch)
{
	uint64_t shootdowns = read_shootdowns(), calls;

	for (unsigned int seen = spins; spins == seen;)
		;
	calls = read_calls(counter);
	step(batch);
	// The second read counts itself.
	sum->calls += read_calls(counter) - calls - 1;
	sum->shootdowns += read_shootdowns() - shootdowns;
}

int main(void)
{
	struct counts protect = { 0 }, unmap = { 0 };
	struct batch batch;
	pthread_t spinner;
	int counter;

	run_on(0);
	counter = open_call_counter();
	batch_open(&batch);
	// Finds out which calls there are.
	batch_protect(&batch);
	batch_unmap(&batch);
	if (pthread_create(&spinner, NULL, spin, NULL))
		errx(1, "cannot start a thread");

	for (int i = 0; i < BATCHES; i++) {
		batch_fill(&batch);
		count(&protect, counter, batch_protect, &batch);
		count(&unmap, counter, batch_unmap, &batch);
	}
	printf("batches %d\n", BATCHES);
	printf("protect-calls %lu\nprotect-shootdowns %lu\n", protect.calls, protect.shootdowns);
	printf("unmap-calls %lu\nunmap-shootdowns %lu\n", unmap.calls, unmap.shootdowns);
	return 0;
}
