/* Rewrites and checks 32 MiB until SIGUSR1 comes, while it holds the locks of the loader, of stdio and of
 * the locale. It also fails if a thread of farmem's calls a function that takes some other lock of libc's.
 * Link it with -rdynamic. It prints "ready" once it holds the locks, and "ok" at the end. */
#include "check.h"
#include <dlfcn.h>
#include <link.h>
#include <locale.h>
#include <sys/prctl.h>

enum { BLOCKS = 1024, BLOCK_BYTES = 8 * 4096 };

void _IO_list_lock(void);
void _IO_list_unlock(void);

static char *heap, *locale_name;
static uint64_t versions[BLOCKS];
static volatile sig_atomic_t done;

static void refuse_pager(const char *function) {
    char thread[16] = "";
    prctl(PR_GET_NAME, thread);
    if (strncmp(thread, "farmem-", 7) != 0) return;
    /* That thread has no standard error of its own. */
    dprintf(open("/proc/self/fd/2", O_WRONLY | O_APPEND), "%s called %s\n", thread, function);
    _exit(99);
}

typedef void *Function(void *, void *, void *, void *, void *, void *, void *);

#define GUARD(name)                                                                                \
    Function guarded_##name __asm__(#name);                                                        \
    void *guarded_##name(void *a, void *b, void *c, void *d, void *e, void *f, void *g) {          \
        refuse_pager(#name);                                                                       \
        return ((Function *)dlsym(RTLD_NEXT, #name))(a, b, c, d, e, f, g);                         \
    }

GUARD(getaddrinfo)
GUARD(getnameinfo)
GUARD(getpwuid_r)
GUARD(getenv)
GUARD(dlopen)
GUARD(dladdr)
GUARD(fopen)
GUARD(fopen64)
GUARD(opendir)
GUARD(realpath)
GUARD(localtime_r)
GUARD(gmtime_r)
GUARD(strerror)
GUARD(__cxa_thread_atexit_impl)

static void finish(int signal) { done = signal; }

static void rewrite(size_t block) { fill(heap + block * BLOCK_BYTES, BLOCK_BYTES, ++versions[block] * BLOCKS + block); }

static void check(size_t block) { CHECK(holds(heap + block * BLOCK_BYTES, BLOCK_BYTES, versions[block] * BLOCKS + block)); }

/* `setlocale` takes its lock, and then reads the name that cannot be read. */
static void work_within_setlocale(int signal) {
    uint64_t state = (uint64_t)signal;
    CHECK(write(1, "ready\n", 6) == 6);
    while (!done) {
        size_t block = next_random(&state) % BLOCKS;
        check(block);
        rewrite(block);
        usleep(1000);
    }
    for (size_t block = 0; block < BLOCKS; block++) check(block);
    CHECK(mprotect(locale_name, PAGE, PROT_READ) == 0);
}

static int work_within_loader(struct dl_phdr_info *library, size_t size, void *data) {
    (void)library, (void)size, (void)data;
    _IO_list_lock();
    setlocale(LC_ALL, locale_name);
    _IO_list_unlock();
    return 1;
}

int main(void) {
    signal(SIGUSR1, finish);
    signal(SIGSEGV, work_within_setlocale);
    heap = map((size_t)BLOCKS * BLOCK_BYTES);
    for (size_t block = 0; block < BLOCKS; block++) rewrite(block);
    locale_name = strcpy(map(PAGE), "C");
    CHECK(mprotect(locale_name, PAGE, PROT_NONE) == 0);
    dl_iterate_phdr(work_within_loader, NULL);
    CHECK(done);
    puts("ok");
    return 0;
}
