// A C++ program that links an allocator, and passes blocks between all of its entry points.
// One of JEMALLOC, TCMALLOC and MIMALLOC is defined.
#include <dlfcn.h>
#include <malloc.h>
#include <pwd.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <map>
#include <new>
#include <string>
#include <thread>
#include <vector>

#define CHECK(condition) ((condition) ? (void)0 : (dprintf(2, "line %d: %s\n", __LINE__, #condition), _exit(1)))

extern "C" {
void *mallocx(size_t, int), *rallocx(void *, size_t, int), sdallocx(void *, size_t, int);
void *tc_malloc(size_t), *tc_realloc(void *, size_t), tc_free(void *);
void *mi_malloc(size_t), *mi_realloc(void *, size_t), mi_free(void *);
void *mi_heap_new(), *mi_heap_malloc(void *, size_t);
}

#if JEMALLOC
static void *own_malloc(size_t bytes) { return mallocx(bytes, 0); }
static void *own_realloc(void *block, size_t bytes) { return rallocx(block, bytes, 0); }
static void own_free(void *block, size_t bytes) { sdallocx(block, bytes, 0); }
#elif TCMALLOC
static void *own_malloc(size_t bytes) { return tc_malloc(bytes); }
static void *own_realloc(void *block, size_t bytes) { return tc_realloc(block, bytes); }
static void own_free(void *block, size_t) { tc_free(block); }
#elif MIMALLOC
static void *own_malloc(size_t bytes) { return mi_heap_malloc(mi_heap_new(), bytes); }
static void *own_realloc(void *block, size_t bytes) { return mi_realloc(block, bytes); }
static void own_free(void *block, size_t) { mi_free(block); }
#endif

using Allocate = std::function<void *(size_t)>;
using Release = std::function<void(void *, size_t)>;
constexpr std::align_val_t WIDE{256};

static void mix(const std::vector<Allocate> &allocators, const std::vector<Release> &releasers, size_t alignment) {
    for (size_t bytes : {2048, 65536, 1 << 20})
        for (const auto &allocate : allocators)
            for (const auto &release : releasers) {
                void *block = allocate(bytes);
                CHECK(block && (uintptr_t)block % alignment == 0 && malloc_usable_size(block) >= bytes);
                release(memset(block, 1, 256), bytes);
            }
}

static void mix_entry_points() {
    std::vector<Allocate> allocators = {
        malloc,
        own_malloc,
        [](size_t n) { return calloc(n, 1); },
        [](size_t n) { return realloc(operator new(8), n); },
        [](size_t n) { return reallocarray(own_malloc(8), n, 1); },
        [](size_t n) { return own_realloc(strdup("from libc"), n); },
        [](size_t n) { return operator new(n); },
        [](size_t n) { return operator new[](n); },
        [](size_t n) { return operator new(n, std::nothrow); },
        [](size_t n) { return operator new[](n, std::nothrow); },
    };
    std::vector<Release> releasers = {
        own_free,
        [](void *p, size_t) { free(p); },
        [](void *p, size_t) { operator delete(p); },
        [](void *p, size_t) { operator delete[](p); },
        [](void *p, size_t n) { operator delete(p, n); },
        [](void *p, size_t n) { operator delete[](p, n); },
        [](void *p, size_t) { operator delete(p, std::nothrow); },
        [](void *p, size_t) { operator delete[](p, std::nothrow); },
    };
    // Libraries such as RocksDB use jemalloc's functions wherever they find them.
    if (auto found = (void *(*)(size_t, int))dlsym(RTLD_DEFAULT, "mallocx"))
        allocators.push_back([=](size_t n) { return found(n, 0); });
    if (auto found = (void (*)(void *, int))dlsym(RTLD_DEFAULT, "dallocx"))
        releasers.push_back([=](void *p, size_t) { found(p, 0); });
    mix(allocators, releasers, 16);
    mix({[](size_t n) { return aligned_alloc(256, n); },
         [](size_t n) { return operator new(n, WIDE); },
         [](size_t n) { return operator new[](n, WIDE); },
         [](size_t n) { return operator new(n, WIDE, std::nothrow); },
         [](size_t n) { return operator new[](n, WIDE, std::nothrow); }},
        {[](void *p, size_t) { free(p); },
         [](void *p, size_t) { operator delete(p, WIDE); },
         [](void *p, size_t) { operator delete[](p, WIDE); },
         [](void *p, size_t n) { operator delete(p, n, WIDE); },
         [](void *p, size_t n) { operator delete[](p, n, WIDE); },
         [](void *p, size_t) { operator delete(p, WIDE, std::nothrow); },
         [](void *p, size_t) { operator delete[](p, WIDE, std::nothrow); }},
        256);
}

using Table = std::map<int, std::string>;

static void check(const Table &table) {
    for (const auto &[key, value] : table) CHECK(value == std::string(2000, 'a' + key % 26));
}

int main() {
    mix_entry_points();
    CHECK(getpwuid(0) && dlopen("libm.so.6", RTLD_NOW));
    Table table;
    std::thread([&] {
        for (int key = 0; key < 16000; key++) table[key] = std::string(2000, 'a' + key % 26);
    }).join();
    std::thread(pause).detach();
    check(table);
    pid_t child = fork();
    CHECK(getpwuid(0));
    mix_entry_points();
    check(table);
    if (child == 0) _exit(0);
    int status;
    CHECK(waitpid(child, &status, 0) == child && status == 0);
    puts("ok");
}
