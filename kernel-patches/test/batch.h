// SPDX-License-Identifier: GPL-2.0
// A batch of scattered pages, and the two steps that evict it, each by the best call of the kernel.
#pragma once

#include <err.h>
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <stdint.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

enum { PAGE = 4096, BATCH_PAGES = 64, STRIDE = 3 * PAGE, SPAN = BATCH_PAGES * STRIDE };

struct batch {
	int uffd, pidfd;
	char *memory;
	struct uffdio_range ranges[BATCH_PAGES];
	struct iovec iov[BATCH_PAGES];
};

static inline void batch_open(struct batch *batch)
{
	struct uffdio_api api = { .api = UFFD_API };
	struct uffdio_register reg = { .range.len = SPAN, .mode = UFFDIO_REGISTER_MODE_WP };

	batch->uffd = syscall(SYS_userfaultfd, O_CLOEXEC);
	batch->pidfd = syscall(SYS_pidfd_open, getpid(), 0);
	batch->memory = mmap(NULL, SPAN, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	reg.range.start = (uintptr_t)batch->memory;
	if (batch->pidfd < 0 || ioctl(batch->uffd, UFFDIO_API, &api) ||
	    ioctl(batch->uffd, UFFDIO_REGISTER, &reg))
		err(1, "cannot set up the batch");

	for (int i = 0; i < BATCH_PAGES; i++) {
		char *page = batch->memory + i * STRIDE;

		batch->ranges[i] = (struct uffdio_range){ (uintptr_t)page, PAGE };
		batch->iov[i] = (struct iovec){ page, PAGE };
	}
}

static inline void batch_fill(struct batch *batch)
{
	for (int i = 0; i < BATCH_PAGES; i++)
		*(volatile char *)batch->iov[i].iov_base = 1;
}

static inline void batch_protect(struct batch *batch)
{
	static int unsupported;
	struct uffdio_writeprotectv all = {
		.ranges = (uintptr_t)batch->ranges,
		.nr_ranges = BATCH_PAGES,
		.mode = UFFDIO_WRITEPROTECT_MODE_WP,
	};

	if (!unsupported && !ioctl(batch->uffd, UFFDIO_WRITEPROTECTV, &all))
		return;
	unsupported = 1;
	for (int i = 0; i < BATCH_PAGES; i++) {
		struct uffdio_writeprotect one = { batch->ranges[i], UFFDIO_WRITEPROTECT_MODE_WP };

		if (ioctl(batch->uffd, UFFDIO_WRITEPROTECT, &one))
			err(1, "UFFDIO_WRITEPROTECT");
	}
}

static inline void batch_unmap(struct batch *batch)
{
	static int unsupported;

	if (!unsupported && syscall(SYS_process_madvise, batch->pidfd, batch->iov, BATCH_PAGES,
				    MADV_DONTNEED, 0) == BATCH_PAGES * PAGE)
		return;
	unsupported = 1;
	for (int i = 0; i < BATCH_PAGES; i++)
		if (madvise(batch->iov[i].iov_base, PAGE, MADV_DONTNEED))
			err(1, "madvise");
}
