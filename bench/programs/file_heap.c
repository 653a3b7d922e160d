/* Lets the kernel page a heap with no swap. Preloaded before jemalloc, it turns each private,
 * anonymous mapping into a shared one of a file with no name in $FILE_HEAP_DIRECTORY. A memory cgroup
 * then writes the heap to that file and reads it back. With $FILE_HEAP_RANDOM it reads no page ahead.
 *
 * It is only a yardstick: a forked child would share its parent's heap. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { PAGE_BYTES = 4096 };
static const off_t FILE_BYTES = (off_t)4 << 40;

/* The first call comes before the program has a second thread. */
static int heap_file(void) {
  static int file;
  if (!file) {
    const char *directory = getenv("FILE_HEAP_DIRECTORY");
    file = directory ? open(directory, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600) : -1;
    if (file < 0 || ftruncate(file, FILE_BYTES)) abort();
  }
  return file;
}

void *mmap(void *wanted, size_t bytes, int protection, int flags, int file, off_t offset) {
  static _Atomic off_t end;
  int heap_flags = MAP_PRIVATE | MAP_ANONYMOUS;
  int is_heap = (flags & heap_flags) == heap_flags && !(flags & (MAP_STACK | MAP_HUGETLB));
  if (is_heap) {
    flags ^= heap_flags | MAP_SHARED;
    file = heap_file();
    offset = atomic_fetch_add(&end, (bytes + PAGE_BYTES - 1) / PAGE_BYTES * PAGE_BYTES);
  }
  long start = syscall(SYS_mmap, wanted, bytes, protection, flags, file, offset);
  if (is_heap && start != -1 && getenv("FILE_HEAP_RANDOM"))
    syscall(SYS_madvise, start, bytes, MADV_RANDOM);
  return (void *)start;
}

void *mmap64(void *wanted, size_t bytes, int protection, int flags, int file, off64_t offset) {
  return mmap(wanted, bytes, protection, flags, file, offset);
}

/* The allocator counts on freed pages to read as zeros, which in a file takes a hole. */
int madvise(void *start, size_t bytes, int advice) {
  if (advice == MADV_DONTNEED && syscall(SYS_madvise, start, bytes, MADV_REMOVE) == 0) return 0;
  return syscall(SYS_madvise, start, bytes, advice);
}
