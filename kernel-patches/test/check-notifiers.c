// SPDX-License-Identifier: GPL-2.0
// An MMU notifier must hear of exactly each range of a batch, once before it changes and once after.
#include "batch.h"

#include <stdio.h>
#include <string.h>

static char heard[16384], expected[16384];

static void check(struct batch *batch, void (*step)(struct batch *), const char *before,
		  const char *after)
{
	int log = open("/dev/notifier-log", O_RDONLY);
	char *next = expected;

	step(batch);
	memset(heard, 0, sizeof(heard));
	if (read(log, heard, sizeof(heard) - 1) < 0)
		err(1, "/dev/notifier-log");
	close(log);

	for (int i = 0; i < BATCH_PAGES; i++) {
		unsigned long start = batch->ranges[i].start, end = start + PAGE;

		next += sprintf(next, "start %lx %lx %s\nend %lx %lx %s\n", start, end, before,
				start, end, after);
	}
	if (strcmp(heard, expected))
		errx(1, "the notifier heard\n%s\ninstead of\n%s", heard, expected);
	printf("notifiers bracket each range going from %s to %s\n", before, after);
}

int main(void)
{
	struct batch batch;

	batch_open(&batch);
	batch_fill(&batch);
	check(&batch, batch_protect, "write", "read");
	check(&batch, batch_unmap, "read", "none");
	return 0;
}
