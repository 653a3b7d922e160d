/* Every form of hint, against a runtime that only takes notes. Valid C11 and C++17. Link with
 * -rdynamic, so that the header finds that runtime. */
#include <assert.h>
#include <farmem.h>
#include <farmem_green.h>
#include <stdio.h>
#include <string.h>

static const uintptr_t FAR = 1u << 30;
static uint64_t leaf[FARMEM_LEAF_WORDS_];
static const uint64_t *directory[FARMEM_DIRECTORY_ENTRIES_];
static struct farmem_hint_ last;
static int misses;
static size_t prefetched;

static uint8_t note(const struct farmem_hint_ *hint) { return last = *hint, misses++, 0; }
static uint8_t arrived(const struct farmem_hint_ *hint) { return hint->size > 0; }
static void await_hint(const struct farmem_hint_ *hint) { assert(hint->address == last.address); }
static void note_list(const void *const *list, size_t count) { prefetched += list ? count : 0; }
static uint64_t length_of(const char *name) { return strlen(name); }

#ifdef __cplusplus
extern "C" struct farmem_runtime_ farmem_runtime_v1;
#endif
struct farmem_runtime_ farmem_runtime_v1 = {
    sizeof(struct farmem_runtime_), directory, note, arrived, await_hint, note_list, length_of};

static int missed(int write, size_t size, int rdahead, int ev_prio) {
    const int once = misses == 1;
    misses = 0;
    return once && last.write == write && last.size == size && last.rdahead == rdahead &&
           last.ev_prio == ev_prio;
}

static void arguments(void) {
    hint_fault(FAR + 5);
    assert(last.site->line == __LINE__ - 1 && strcmp(last.site->file, __FILE__) == 0);
    assert(missed(0, 1, 0, 0) && last.address == FAR + 5);
    hint_fault(FAR, .mut = 1, .size = 9, .rdahead = -16, .ev_prio = 2, .seq = 1);
    assert(missed(1, 9, -16, 2));
    hint_fault(FAR, .block = 1, .seq = 1, .ev_prio = 999, .rdahead = INT64_MAX, .size = 9, .mut = 256);
    assert(missed(1, 9, INT32_MAX, 255));
    size_t size = 1;
    uintptr_t address = FAR;
    if (size) hint_fault(address++, .size = size++);
    else assert(0);
    assert(missed(0, 1, 0, 0) && size == 2 && address == FAR + 1);
}

#define EXPECT(hint, write, rdahead, ev_prio) hint; assert(missed(write, 1, rdahead, ev_prio))

static void short_forms(void) {
    EXPECT(hint_read_fault(FAR), 0, 0, 0);
    EXPECT(hint_read_fault_rdahead(FAR, 7), 0, 7, 0);
    EXPECT(hint_read_fault_prio(FAR, 1), 0, 0, 1);
    EXPECT(hint_read_fault_all(FAR, -7, 1), 0, -7, 1);
    EXPECT(hint_write_fault(FAR), 1, 0, 0);
    EXPECT(hint_write_fault_rdahead(FAR, 7), 1, 7, 0);
    EXPECT(hint_write_fault_prio(FAR, 1), 1, 0, 1);
    EXPECT(hint_write_fault_all(FAR, -7, 1), 1, -7, 1);
}

static void hits(void) {
    leaf[8] = leaf[10] = FARMEM_READ_HIT_;
    hint_fault(FAR + 8 * 4096, .size = 4096);
    hint_fault(FAR + 8 * 4096, .size = 0);
    hint_fault(NULL);
    hint_fault(&misses);
    hint_fault(leaf);
    assert(misses == 0);
    hint_fault(FAR + 8 * 4096, .mut = 1);
    hint_fault(FAR + 9 * 4096 - 1, .size = 2);
    hint_fault(FAR + 8 * 4096, .size = 3 * 4096);
    hint_fault(FAR + 8 * 4096, .size = SIZE_MAX);
    assert(misses == 4);
    misses = 0;
}

static void *scan_three_pages(void *result) {
    for (uintptr_t offset = 3 * 4096; offset-- > 0;) hint_fault(FAR + offset, .seq = 1);
    farmem_yield();
    return result;
}

#ifdef __cplusplus
template <typename T> inline void in_a_template(T address) { hint_fault(address, .seq = true); }
static void only_in_cpp() {
    in_a_template(FAR);
    in_a_template(nullptr);
    [] { hint_fault(FAR, .mut = true); }();
    assert(misses == 2);
}
#else
static void only_in_cpp(void) {}
#endif

int main(void) {
    directory[1] = leaf;
    arguments();
    short_forms();
    hits();

    farmem_thread thread;
    scan_three_pages(NULL);
    assert(farmem_spawn(&thread, scan_three_pages, leaf) == 0 && farmem_join(thread) == leaf);
    assert(misses == 6);
    misses = 0;

    const void *list[] = {leaf, directory};
    farmem_prefetch(list, 2);
    assert(prefetched == 2 && farmem_statistic("four") == 4);
    only_in_cpp();
    puts("ok");
}
