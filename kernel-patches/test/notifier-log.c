// SPDX-License-Identifier: GPL-2.0
/*
 * Built into the test kernel only.  Whoever opens /dev/notifier-log gets an MMU
 * notifier, as if a device mirrored its page tables, and can read what the
 * notifier was told.  Each line also gives the access that the first page of
 * the range allowed at that moment, which shows the order of call and change.
 */
#include <linux/fs.h>
#include <linux/miscdevice.h>
#include <linux/mm.h>
#include <linux/mmu_notifier.h>
#include <linux/slab.h>

struct notifier_log {
	struct mmu_notifier notifier;
	spinlock_t lock;	/* guards the rest */
	size_t len;
	char text[16384];
};

static bool allows(unsigned long addr, unsigned int gup_flags)
{
	struct page *page;

	if (!get_user_page_fast_only(addr, gup_flags, &page))
		return false;
	put_page(page);
	return true;
}

static void record(struct mmu_notifier *notifier, const char *call,
		   const struct mmu_notifier_range *range)
{
	struct notifier_log *log = container_of(notifier, typeof(*log), notifier);
	const char *access = allows(range->start, FOLL_WRITE) ? "write" :
			     allows(range->start, 0) ? "read" : "none";

	guard(spinlock)(&log->lock);
	log->len += scnprintf(log->text + log->len, sizeof(log->text) - log->len,
			      "%s %lx %lx %s\n", call, range->start, range->end,
			      access);
}

static int range_start(struct mmu_notifier *notifier,
		       const struct mmu_notifier_range *range)
{
	record(notifier, "start", range);
	return 0;
}

static void range_end(struct mmu_notifier *notifier,
		      const struct mmu_notifier_range *range)
{
	record(notifier, "end", range);
}

static const struct mmu_notifier_ops notifier_ops = {
	.invalidate_range_start	= range_start,
	.invalidate_range_end	= range_end,
};

static int log_open(struct inode *inode, struct file *file)
{
	struct notifier_log *log = kzalloc(sizeof(*log), GFP_KERNEL);
	int err;

	if (!log)
		return -ENOMEM;
	spin_lock_init(&log->lock);
	log->notifier.ops = &notifier_ops;
	file->private_data = log;

	err = mmu_notifier_register(&log->notifier, current->mm);
	if (err)
		kfree(log);
	return err;
}

static ssize_t log_read(struct file *file, char __user *to, size_t len,
			loff_t *pos)
{
	struct notifier_log *log = file->private_data;
	size_t written;

	scoped_guard(spinlock, &log->lock)
		written = log->len;
	return simple_read_from_buffer(to, len, pos, log->text, written);
}

static int log_release(struct inode *inode, struct file *file)
{
	struct notifier_log *log = file->private_data;

	mmu_notifier_unregister(&log->notifier, log->notifier.mm);
	kfree(log);
	return 0;
}

static const struct file_operations log_fops = {
	.open		= log_open,
	.read		= log_read,
	.release	= log_release,
};

static struct miscdevice log_device = {
	.minor	= MISC_DYNAMIC_MINOR,
	.name	= "notifier-log",
	.fops	= &log_fops,
};
builtin_misc_device(log_device);
