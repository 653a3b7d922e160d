/* Fault hints for programs that run on farmem. C11 or C++17, with GCC or Clang. Nothing to link.
 *
 *   hint_fault(&items[i]);
 *   hint_fault(ptr, .mut = 1, .size = len, .rdahead = -16, .ev_prio = 1, .seq = 1);
 *
 * A hint says that the program is about to touch an address, and returns once its pages are local.
 * It is harmless on any address, keeps errno, and does nothing without the runtime. Each argument is
 * evaluated once. All but the address are optional, in any order:
 *
 *   .mut      The access writes.
 *   .size     Bytes from the address. The default is one.
 *   .rdahead  Pages to fetch too: after the region, or before it if negative.
 *   .ev_prio  0 to 255. Under the priority policy, pages with a higher value leave first.
 *   .seq      Skip the hint while this thread's hints from this line stay in one page.
 *   .block    Never switch green threads here, as when a pthread mutex is held.
 *
 * Names that end in an underscore are private.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#ifndef FARMEM_H
#define FARMEM_H

#include <stddef.h>
#include <stdint.h>

#define hint_fault(...)                                                                            \
    FARMEM_CHOOSE_(__VA_ARGS__, FARMEM_WITH_6_, FARMEM_WITH_5_, FARMEM_WITH_4_, FARMEM_WITH_3_,    \
                    FARMEM_WITH_2_, FARMEM_WITH_1_, FARMEM_WITH_0_, unused)(__VA_ARGS__)

/* The short forms that programs hinted for Eden use. */
#define hint_read_fault(addr) hint_fault(addr)
#define hint_read_fault_rdahead(addr, pages) hint_fault(addr, .rdahead = (pages))
#define hint_read_fault_prio(addr, prio) hint_fault(addr, .ev_prio = (prio))
#define hint_read_fault_all(addr, pages, prio)                                                     \
    hint_fault(addr, .rdahead = (pages), .ev_prio = (prio))
#define hint_write_fault(addr) hint_fault(addr, .mut = 1)
#define hint_write_fault_rdahead(addr, pages) hint_fault(addr, .mut = 1, .rdahead = (pages))
#define hint_write_fault_prio(addr, prio) hint_fault(addr, .mut = 1, .ev_prio = (prio))
#define hint_write_fault_all(addr, pages, prio)                                                    \
    hint_fault(addr, .mut = 1, .rdahead = (pages), .ev_prio = (prio))

#ifdef __cplusplus
#define FARMEM_CAST_(type, value) static_cast<type>(value)
#define FARMEM_ADDRESS_(value) uintptr_t(value)
#define FARMEM_NULL_ nullptr
extern "C" {
#else
#define FARMEM_CAST_(type, value) ((type)(value))
#define FARMEM_ADDRESS_(value) ((uintptr_t)(value))
#define FARMEM_NULL_ NULL
#endif

/* Starts to fetch the pages of `count` addresses, and returns without waiting. The reads share round
 * trips. Hint each access as usual afterwards, to collect its page. */
static inline void farmem_prefetch(const void *const *addresses, size_t count);

/* This process's current value of a key of `farmem run --stats`. Zero without the runtime. */
static inline uint64_t farmem_statistic(const char *name);

/* ---- The runtime's interface, as in src/layout.rs. Layouts only ever grow at the end. ---- */

enum {
    FARMEM_PAGE_SHIFT_ = 12,
    FARMEM_LEAF_WORDS_ = 1 << 18,
    FARMEM_DIRECTORY_ENTRIES_ = 1 << 17,
    FARMEM_READ_HIT_ = 1,
    FARMEM_WRITE_HIT_ = 2,
    /* A longer region goes straight to the runtime, which bounds the time that any size can take. */
    FARMEM_INLINE_PAGES_ = 512
};

struct farmem_site_ {
    const char *file;
    uint32_t line;
};

struct farmem_hint_ {
    uintptr_t address;
    size_t size;
    int32_t rdahead;
    uint8_t ev_prio;
    uint8_t write;
    const struct farmem_site_ *site;
};

struct farmem_runtime_ {
    size_t size;
    const uint64_t *const *directory;
    uint8_t (*begin)(const struct farmem_hint_ *);
    uint8_t (*poll)(const struct farmem_hint_ *);
    void (*wait)(const struct farmem_hint_ *);
    void (*prefetch)(const void *const *, size_t);
    uint64_t (*statistic)(const char *);
};

/* See farmem_green.h. */
struct farmem_green_ {
    size_t size;
    void (*miss)(const struct farmem_hint_ *);
    int (*spawn)(void **, void *(*)(void *), void *);
    void *(*join)(void *);
    void (*yield)(void);
};

/* ---- Finding the runtime: once for each executable or shared library, as it is loaded. ---- */

struct farmem_link_ {
    const uint64_t *const *directory;
    const struct farmem_runtime_ *runtime;
    const struct farmem_green_ *green;
    int searched;
};

extern struct farmem_link_ farmem_link_v1_ __attribute__((weak, visibility("hidden")));
struct farmem_link_ farmem_link_v1_;

/* Weak, so that a static program links as it did. The runtime's own symbols cannot be weak
 * references: linkers resolve those to zero in a position-dependent executable. */
static void *farmem_dlsym_(void *, const char *) __attribute__((weakref("dlsym")));
static char *farmem_dlerror_(void) __attribute__((weakref("dlerror")));

static inline const void *farmem_symbol_(const char *name) {
    void *(*volatile find)(void *, const char *) = farmem_dlsym_;
    char *(*volatile forget_error)(void) = farmem_dlerror_;
    const void *symbol = find ? find(FARMEM_NULL_, name) : FARMEM_NULL_;
    if (!symbol && forget_error) {
        forget_error();
    }
    return symbol;
}

__attribute__((constructor(101))) static void farmem_find_(void) {
    struct farmem_link_ *found = &farmem_link_v1_;
    if (found->searched) {
        return;
    }
    found->searched = 1;
    found->runtime =
        FARMEM_CAST_(const struct farmem_runtime_ *, farmem_symbol_("farmem_runtime_v1"));
    if (found->runtime) {
        found->green = FARMEM_CAST_(const struct farmem_green_ *, farmem_symbol_("farmem_green_v1"));
        found->directory = found->runtime->directory;
    }
}

/* ---- A hint. A hit on one page is three loads and three branches, with no call or store. ---- */

struct farmem_request_ {
    uintptr_t address_;
    size_t size;
    int64_t rdahead;
    int mut, ev_prio, seq, block;
};

#define FARMEM_INLINE_ static inline __attribute__((always_inline))

__attribute__((cold, noinline, unused)) static void farmem_miss_(const struct farmem_hint_ *hint,
                                                                 int block) {
    if (farmem_link_v1_.green && !block) {
        farmem_link_v1_.green->miss(hint);
    } else if (!farmem_link_v1_.runtime->begin(hint)) {
        farmem_link_v1_.runtime->wait(hint);
    }
}

FARMEM_INLINE_ int64_t farmem_clamp_(int64_t value, int64_t least, int64_t most) {
    return value < least ? least : value > most ? most : value;
}

FARMEM_INLINE_ int farmem_page_hits_(uintptr_t page, uint64_t bit) {
    const uint64_t *leaf = __atomic_load_n(
        &farmem_link_v1_.directory[page / FARMEM_LEAF_WORDS_ % FARMEM_DIRECTORY_ENTRIES_],
        __ATOMIC_RELAXED);
    return !leaf || (__atomic_load_n(&leaf[page % FARMEM_LEAF_WORDS_], __ATOMIC_RELAXED) & bit);
}

/* `last_page` belongs to the site and the thread, and is null without .seq. */
FARMEM_INLINE_ int farmem_hits_(struct farmem_request_ request, uintptr_t *last_page) {
    const uint64_t bit = request.mut ? FARMEM_WRITE_HIT_ : FARMEM_READ_HIT_;
    uintptr_t page = request.address_ >> FARMEM_PAGE_SHIFT_;
    uintptr_t last;
    if (__builtin_add_overflow(request.address_, request.size ? request.size - 1 : 0, &last)) {
        last = UINTPTR_MAX;
    }
    last >>= FARMEM_PAGE_SHIFT_;
    if (!farmem_link_v1_.directory) {
        return 1;
    }
    if (last_page) {
        if (page == last && __atomic_load_n(last_page, __ATOMIC_RELAXED) == last) {
            return 1;
        }
        __atomic_store_n(last_page, last, __ATOMIC_RELAXED);
    }
    if (last - page >= FARMEM_INLINE_PAGES_) {
        return 0;
    }
    while (farmem_page_hits_(page, bit)) {
        if (page++ == last) {
            return 1;
        }
    }
    return 0;
}

FARMEM_INLINE_ struct farmem_hint_ farmem_hint_of_(struct farmem_request_ request,
                                                   const struct farmem_site_ *site) {
    const struct farmem_hint_ hint = {
        request.address_,
        request.size,
        FARMEM_CAST_(int32_t, farmem_clamp_(request.rdahead, INT32_MIN, INT32_MAX)),
        FARMEM_CAST_(uint8_t, farmem_clamp_(request.ev_prio, 0, UINT8_MAX)),
        request.mut != 0,
        site};
    return hint;
}

FARMEM_INLINE_ void farmem_fetch_(struct farmem_request_ request, const struct farmem_site_ *site) {
    const struct farmem_hint_ hint = farmem_hint_of_(request, site);
    farmem_miss_(&hint, request.block);
}

#define FARMEM_QUOTE_(text) #text
#define FARMEM_STRING_(text) FARMEM_QUOTE_(text)

/* Leaves FILE\0LINE\0 in the section farmem_sites, where fltrace finds hints that never missed. A
 * section attribute would not work in C++ templates and inline functions. */
#define FARMEM_RECORD_SITE_()                                                                      \
    __asm__(".pushsection farmem_sites,\"\",@progbits; .asciz " FARMEM_STRING_(                    \
        __FILE__) ",\"" FARMEM_STRING_(__LINE__) "\"; .popsection")

#define FARMEM_HINT_(address, assignments)                                                         \
    do {                                                                                           \
        static const struct farmem_site_ farmem_here_ = {__FILE__, __LINE__};                      \
        static __thread uintptr_t farmem_last_page_;                                               \
        struct farmem_request_ farmem_ = {FARMEM_ADDRESS_(address), 1, 0, 0, 0, 0, 0};             \
        assignments;                                                                               \
        if (__builtin_expect(                                                                      \
                !farmem_hits_(farmem_, farmem_.seq ? &farmem_last_page_ : FARMEM_NULL_), 0)) {     \
            FARMEM_RECORD_SITE_();                                                                 \
            farmem_fetch_(farmem_, &farmem_here_);                                                 \
        }                                                                                          \
    } while (0)

/* `.name = value` becomes an assignment: C++17 has no designated initializers. */
#define FARMEM_CHOOSE_(address, a, b, c, d, e, f, chosen, ...) chosen
#define FARMEM_WITH_0_(address) FARMEM_HINT_(address, (void)0)
#define FARMEM_WITH_1_(address, a) FARMEM_HINT_(address, farmem_ a)
#define FARMEM_WITH_2_(address, a, b) FARMEM_WITH_1_(address, a; farmem_ b)
#define FARMEM_WITH_3_(address, a, b, c) FARMEM_WITH_2_(address, a, b; farmem_ c)
#define FARMEM_WITH_4_(address, a, b, c, d) FARMEM_WITH_3_(address, a, b, c; farmem_ d)
#define FARMEM_WITH_5_(address, a, b, c, d, e) FARMEM_WITH_4_(address, a, b, c, d; farmem_ e)
#define FARMEM_WITH_6_(address, a, b, c, d, e, f) FARMEM_WITH_5_(address, a, b, c, d, e; farmem_ f)

static inline void farmem_prefetch(const void *const *addresses, size_t count) {
    if (farmem_link_v1_.runtime && count) {
        farmem_link_v1_.runtime->prefetch(addresses, count);
    }
}

static inline uint64_t farmem_statistic(const char *name) {
    return farmem_link_v1_.runtime ? farmem_link_v1_.runtime->statistic(name) : 0;
}

#ifdef __cplusplus
}
#endif

#endif
