/* The whole malloc family gives memory that pages, and keeps glibc's promises. */
#include "cases.h"
#include <malloc.h>

static void check_block(void *block, size_t alignment, size_t bytes) {
    CHECK(block && (size_t)block % alignment == 0 && malloc_usable_size(block) >= bytes);
    bytes = malloc_usable_size(block) & -8;
    fill_far(block, bytes, 1);
    CHECK(holds(block, bytes, 1));
    free(block);
}

CASE(every_function_gives_memory_that_pages) {
    const size_t bytes = MIB / 4 + 8;
    void *block;
    check_block(malloc(bytes), 16, bytes);
    check_block(calloc(bytes / 8, 8), 16, bytes);
    check_block(realloc(NULL, bytes), 16, bytes);
    check_block(reallocarray(NULL, bytes / 8, 8), 16, bytes);
    check_block(memalign(2 * MIB, bytes), 2 * MIB, bytes);
    check_block(aligned_alloc(256, MIB), 256, MIB);
    check_block(valloc(bytes), PAGE, bytes);
    check_block(pvalloc(bytes), PAGE, MIB / 4 + PAGE);
    CHECK(posix_memalign(&block, 16 * PAGE, bytes) == 0);
    check_block(block, 16 * PAGE, bytes);
}

CASE(glibcs_own_names_reach_the_same_allocator) {
    void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);
    void *__libc_memalign(size_t, size_t), __libc_free(void *);
    check_block(__libc_malloc(MIB), 16, MIB);
    check_block(__libc_calloc(MIB, 1), 16, MIB);
    check_block(__libc_realloc(malloc(8), MIB), 16, MIB);
    check_block(__libc_memalign(PAGE, MIB), PAGE, MIB);
    __libc_free(malloc_far(MIB, 1));
}

CASE(small_blocks_page_too) {
    static char *blocks[40000];
    for (size_t index = 0; index < COUNT(blocks); index++) fill(blocks[index] = malloc(8 + index % 64 * 8), 8 + index % 64 * 8, index + 1);
    make_far(blocks[COUNT(blocks) / 2], 8);
    for (size_t index = 0; index < COUNT(blocks); index++) CHECK(holds(blocks[index], 8 + index % 64 * 8, index + 1)), free(blocks[index]);
}

CASE(calloc_zeroes_reused_far_blocks) {
    for (size_t bytes = 16 * PAGE; bytes <= 16 * MIB; bytes *= 4) {
        free(malloc_far(bytes, 1));
        char *block = calloc(bytes, 1);
        CHECK(holds(block, bytes, 0));
        free(block);
    }
}

CASE(realloc_keeps_far_contents) {
    char *block = malloc_far(MIB, 1);
    for (size_t bytes = 2 * MIB; bytes <= 32 * MIB; bytes *= 4) {
        CHECK((block = realloc(block, bytes)) && holds(block, MIB, 1));
        make_far(block, MIB);
    }
    CHECK((block = realloc(block, 5000)) && holds(block, 5000, 1));
}

CASE(odd_requests_get_glibcs_answers) {
    volatile size_t huge = SIZE_MAX - PAGE, odd = 48, zero = 0;
    char *block = malloc_far(MIB, 1);
    void *volatile result;
    void *aligned = NULL;
    CHECK(!(result = malloc(huge)) && errno == ENOMEM);
    CHECK(!(result = calloc(huge, 2)) && errno == ENOMEM);
    CHECK(!(result = pvalloc(huge)) && errno == ENOMEM);
    CHECK(!(result = reallocarray(NULL, huge, 2)) && errno == ENOMEM);
    result = block;
    CHECK(!realloc(result, huge) && errno == ENOMEM && holds(block, MIB, 1));
    CHECK(posix_memalign(&aligned, odd, 8) == EINVAL && posix_memalign(&aligned, 64, huge) == ENOMEM && !aligned);
    CHECK((result = memalign(odd, 8)) && (size_t)result % 64 == 0);
    CHECK((result = memalign(zero, 8)) && (result = malloc(zero)) && !realloc(result, zero));
    CHECK((result = aligned_alloc(1, 1)) && malloc_usable_size(NULL) == 0);
    errno = EDOM;
    free(block);
    CHECK(*(volatile int *)&errno == EDOM);
}

CASE(tuning_calls_are_harmless) {
    char *block = malloc_far(MIB, 1);
    free(malloc_far(8 * MIB, 2));
    CHECK(mallopt(M_MMAP_THRESHOLD, 65536) == 1);
    malloc_trim(0);
    mallinfo2();
    CHECK(holds(block, MIB, 1));
}

static void *free_elsewhere(void *block) {
    CHECK(holds(block, MIB / 4, 1));
    free(block);
    return strdup("from a thread that has ended");
}

CASE(blocks_cross_threads_and_libc) {
    for (int round = 0; round < 4; round++) {
        char *text = join(start_thread(free_elsewhere, malloc_far(MIB / 4, 1))), *longer;
        press();
        CHECK(asprintf(&longer, "%s!", text) == 29);
        free(text), free(longer);
    }
}

CASE(an_allocator_built_on_mmap) {
    char *arenas[48];
    for (size_t index = 0; index < COUNT(arenas); index++) {
        /* Over-allocates and trims to an alignment, as most allocators do. */
        char *wide = mmap64(NULL, MIB / 2, READ_WRITE, ANONYMOUS | MAP_NORESERVE, -1, 0);
        arenas[index] = (char *)(((size_t)wide + MIB / 4 - 1) & -(MIB / 4));
        munmap(wide, arenas[index] - wide);
        munmap(arenas[index] + MIB / 4, wide + MIB / 4 - arenas[index]);
        fill(arenas[index], MIB / 4, index + 1);
    }
    for (size_t index = 0; index < COUNT(arenas); index++) make_far(arenas[index], MIB / 4);
    for (size_t index = 0; index < COUNT(arenas); index++) CHECK(holds(arenas[index], MIB / 4, index + 1));
}

CASE(an_allocator_built_on_sbrk) {
    char *block = sbrk(8 * MIB);
    fill(block, 8 * MIB, 1);
    press();
    CHECK(holds(block, 8 * MIB, 1) && sbrk(-8 * MIB) == block + 8 * MIB);
}
