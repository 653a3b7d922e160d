/* floor MIB: what the kernel charges for each primitive of a pager, in nanoseconds a page.
 *
 * A name ends in the pages that one call handles. Calls that this kernel lacks are left out. */
#define _GNU_SOURCE
#include "timing.h"
#include <arpa/inet.h>
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <netinet/tcp.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

enum { BATCH = 64 };
/* From Linux 6.8, whose headers may not be installed. */
struct move { uint64_t to, from, bytes, mode; int64_t moved; };
#define MOVE _IOWR(0xAA, 0x05, struct move)

static size_t pages;
static int uffd, pidfd, client, server, first_cpu, other_cpu;
static char *region, *stage, *store, buffer[BATCH * PAGE];
static uint32_t *scattered;
static atomic_bool stop;

static void pin(int cpu) {
  cpu_set_t set;
  CPU_ZERO(&set);
  CPU_SET(cpu, &set);
  MUST(sched_setaffinity(0, sizeof set, &set) == 0);
}

static void choose_cpus(void) {
  cpu_set_t allowed;
  MUST(sched_getaffinity(0, sizeof allowed, &allowed) == 0 && CPU_COUNT(&allowed) >= 2);
  while (!CPU_ISSET(first_cpu, &allowed)) first_cpu++;
  for (other_cpu = first_cpu + 1; !CPU_ISSET(other_cpu, &allowed);) other_cpu++;
  pin(first_cpu);
}

static void open_userfaultfd(void) {
  int device = open("/dev/userfaultfd", O_RDWR);
  uffd = device >= 0 ? ioctl(device, _IO(0xAA, 0), 0) : syscall(SYS_userfaultfd, 0);
  MUST(ioctl(uffd, UFFDIO_API, &(struct uffdio_api){.api = UFFD_API}) == 0);
}

static char *registered(void) {
  char *start = map_pages(pages, MAP_PRIVATE);
  struct uffdio_register request = {.range = {(uintptr_t)start, pages * PAGE},
                                    .mode = UFFDIO_REGISTER_MODE_MISSING | UFFDIO_REGISTER_MODE_WP};
  MUST(ioctl(uffd, UFFDIO_REGISTER, &request) == 0);
  return start;
}

/* Each primitive handles `count` pages from `page`, and says whether it could. */
typedef bool primitive(size_t page, size_t count);

static bool copy(size_t page, size_t count) {
  struct uffdio_copy request = {
      .dst = (uintptr_t)region + page * PAGE, .src = (uintptr_t)store + page * PAGE, .len = count * PAGE};
  return ioctl(uffd, UFFDIO_COPY, &request) == 0;
}

static bool protect(size_t page, size_t count) {
  struct uffdio_writeprotect request = {{(uintptr_t)region + page * PAGE, count * PAGE},
                                        UFFDIO_WRITEPROTECT_MODE_WP};
  return ioctl(uffd, UFFDIO_WRITEPROTECT, &request) == 0;
}

static bool unmap(size_t page, size_t count) {
  return madvise(region + page * PAGE, count * PAGE, MADV_DONTNEED) == 0;
}

static bool unmap_scattered(size_t first, size_t count) {
  struct iovec vector[BATCH];
  for (size_t i = 0; i < count; i++)
    vector[i] = (struct iovec){region + scattered[first + i] * PAGE, PAGE};
  return syscall(SYS_process_madvise, pidfd, vector, count, MADV_DONTNEED, 0) > 0;
}

static bool move(size_t page, size_t count) {
  struct move request = {
      .to = (uintptr_t)stage + page * PAGE, .from = (uintptr_t)region + page * PAGE, .bytes = count * PAGE};
  return ioctl(uffd, MOVE, &request) == 0;
}

static bool copy_bytes(size_t page, size_t count) {
  memcpy(buffer, store + page * PAGE, count * PAGE);
  __asm__ volatile("" : : "r"(buffer) : "memory");
  return true;
}

static bool receive(int socket, void *to, size_t bytes) {
  for (size_t done = 0; done < bytes;) {
    ssize_t got = recv(socket, (char *)to + done, bytes - done, MSG_DONTWAIT);
    if (got == 0) return false;
    if (got > 0) done += got;
  }
  return true;
}

static bool ask_server(size_t page, size_t count) {
  size_t request[] = {page, count};
  return write(client, request, sizeof request) > 0 && receive(client, buffer, count * PAGE);
}

static void measure(const char *name, const char *suffix, primitive *step, size_t count) {
  double start = now_ns();
  for (size_t i = 0; i < pages; i += count)
    if (!step(count == 1 ? scattered[i] : i, count)) return;
  printf("%s-%zu%s %.0f\n", name, count, suffix, (now_ns() - start) / pages);
}

static void refill(void) { MUST(unmap(0, pages) && copy(0, pages)); }

static void measure_mapping(const char *suffix) {
  for (size_t count = 1; count <= BATCH; count *= 4) {
    refill(), unmap(0, pages);
    measure("copy", suffix, copy, count);
    measure("protect", suffix, protect, count);
    measure("unmap", suffix, unmap, count);
    refill();
    measure("move", suffix, move, count);
    madvise(stage, pages * PAGE, MADV_DONTNEED);
  }
  refill();
  measure("unmap-scattered", suffix, unmap_scattered, BATCH);
}

static void *spin(void *unused) {
  pin(other_cpu);
  while (!stop) {}
  return unused;
}

/* On the faulter's CPU and in SCHED_IDLE, or else asleep on another CPU. */
static void *serve_faults(void *nearby) {
  pin(nearby ? first_cpu : other_cpu);
  if (nearby) sched_setscheduler(0, SCHED_IDLE, &(struct sched_param){0});
  for (size_t served = 0; served < pages; served++) {
    struct uffd_msg fault;
    MUST(read(uffd, &fault, sizeof fault) == sizeof fault);
    MUST(copy((fault.arg.pagefault.address - (uintptr_t)region) / PAGE, 1));
  }
  return NULL;
}

static void measure_faults(const char *name, bool nearby) {
  double *latencies_ns = notes(pages, sizeof *latencies_ns), total_ns = 0;
  pthread_t handler;
  unmap(0, pages);
  MUST(pthread_create(&handler, NULL, serve_faults, nearby ? &handler : NULL) == 0);
  for (size_t i = 0; i < pages; i++) {
    double start = now_ns();
    (void)*(volatile char *)(region + scattered[i] * PAGE);
    total_ns += latencies_ns[i] = now_ns() - start;
  }
  pthread_join(handler, NULL);
  printf("%s1 %.0f\n", name, total_ns / pages);
  print_percentiles(name, latencies_ns, pages);
}

static void *serve_pages(void *unused) {
  pin(other_cpu);
  for (size_t request[2]; receive(server, request, sizeof request);)
    MUST(write(server, store + request[0] * PAGE, request[1] * PAGE) > 0);
  return unused;
}

/* Both ends spin, each on its own CPU. */
static void measure_tcp(void) {
  struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  socklen_t length = sizeof address;
  int listener = socket(AF_INET, SOCK_STREAM, 0), on = 1;
  MUST(bind(listener, (void *)&address, length) == 0 && listen(listener, 1) == 0);
  MUST(getsockname(listener, (void *)&address, &length) == 0);
  MUST(connect(client = socket(AF_INET, SOCK_STREAM, 0), (void *)&address, length) == 0);
  MUST((server = accept(listener, NULL, NULL)) >= 0);
  setsockopt(client, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  setsockopt(server, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  pthread_t thread;
  MUST(pthread_create(&thread, NULL, serve_pages, NULL) == 0);
  for (size_t count = 1; count <= BATCH; count *= 4) measure("tcp", "", ask_server, count);
  close(client);
  pthread_join(thread, NULL);
}

int main(int argc, char **argv) {
  if (argc != 2) return 2;
  pages = (size_t)atol(argv[1]) << 8;
  choose_cpus();
  open_userfaultfd();
  pidfd = syscall(SYS_pidfd_open, getpid(), 0);
  region = registered(), stage = registered(), scattered = shuffled(pages);
  store = memset(map_pages(pages, MAP_PRIVATE), 7, pages * PAGE);

  for (size_t count = 1; count <= BATCH; count *= 4) measure("memcpy", "", copy_bytes, count);
  measure_mapping("");
  pthread_t other;
  MUST(pthread_create(&other, NULL, spin, NULL) == 0);
  measure_mapping("-busy");
  stop = true;
  pthread_join(other, NULL);
  measure_faults("fault-nearby-", true);
  measure_faults("fault-elsewhere-", false);
  measure_tcp();
}
