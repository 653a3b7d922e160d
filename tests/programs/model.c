/* Applies a seeded random sequence of mapping calls, forks, reads and writes to one arena.
 *
 *     model SEED STEPS
 *
 * Prints each step with its result. A read's result is a digest of every byte read, and each
 * process ends by reading all that is mapped. The output depends on the arguments alone, so it must
 * be the same natively and under farmem. */
#include "check.h"

/* Far from where the kernel puts other mappings, so that the arena's holes stay holes. */
#define ARENA ((char *)0x200000000000 - 8 * MIB)
enum { PAGES = 4096, MAX_DEPTH = 2, CHILD_STEPS = 60 };

static struct page {
    bool mapped, dont_fork;
    /* Whether a kernel mapping may start here. mremap may not cross such a place. */
    bool seam;
    int protection;
} pages[PAGES + 1];

static uint64_t state, history;
static int depth, child_report = -1;
static pid_t child;

static size_t below(size_t limit) { return next_random(&state) % limit; }

static char *at(size_t page) { return ARENA + page * PAGE; }

static uint64_t mix(uint64_t digest, uint64_t word) { return (digest << 23 | digest >> 41) * 0x9e3779b97f4a7c15 + word; }

static void record(const char *step, size_t first, size_t count, uint64_t result) {
    history = mix(history, result);
    if (depth == 0) printf("%s %zu+%zu: %lx\n", step, first, count, result);
}

static void set(size_t first, size_t count, struct page page) {
    for (size_t index = first; index < first + count; index++) pages[index] = page, pages[index].seam = false;
    pages[first].seam = pages[first + count].seam = true;
}

static int outcome(long result) { return result == -1 ? errno : 0; }

static int any_protection(void) {
    const int others[] = {PROT_NONE, PROT_READ, PROT_READ | PROT_EXEC, READ_WRITE | PROT_EXEC};
    return below(3) ? READ_WRITE : others[below(COUNT(others))];
}

static void read_pages(size_t first, size_t count) {
    uint64_t digest = 0;
    bool backward = below(4) == 0;
    for (size_t step = 0; step < count; step++) {
        size_t page = backward ? first + count - 1 - step : first + step;
        if (!(pages[page].protection & PROT_READ)) continue;
        for (size_t word = 0; word < PAGE / 8; word++) digest = mix(digest, ((uint64_t *)at(page))[word]);
    }
    record("read", first, count, digest);
}

static void write_pages(size_t first, size_t count, bool whole) {
    size_t stride = whole || below(4) ? 1 : 3;
    bool zeros = below(8) == 0;
    for (size_t page = first; page < first + count; page += stride) {
        if (!(pages[page].protection & PROT_WRITE)) continue;
        if (whole) fill(at(page), PAGE, zeros ? 0 : below(1 << 20) + 1);
        else at(page)[below(PAGE)] += 1 + below(255);
    }
    record("write", first, count, whole);
}

static void map_pages(size_t first, size_t count) {
    int protection = any_protection();
    int flags = (below(8) ? MAP_FIXED : MAP_FIXED_NOREPLACE) | (below(8) ? 0 : MAP_POPULATE);
    int error = outcome((long)mmap(at(first), count * PAGE, protection, ANONYMOUS | flags, -1, 0));
    if (!error) set(first, count, (struct page){.mapped = true, .protection = protection});
    record("mmap", first, count, error);
    write_pages(first, count, false);
}

static void unmap_pages(size_t first, size_t count) {
    record("munmap", first, count, outcome(munmap(at(first), count * PAGE)));
    set(first, count, (struct page){0});
}

static void protect_pages(size_t first, size_t count) {
    int protection = any_protection();
    record("mprotect", first, count, outcome(mprotect(at(first), count * PAGE, protection)));
    for (size_t page = first; page < first + count && pages[page].mapped; page++) pages[page].protection = protection;
    pages[first].seam = pages[first + count].seam = true;
}

static void advise_pages(size_t first, size_t count) {
    const int choices[] = {MADV_DONTNEED, MADV_DONTNEED, MADV_FREE, MADV_WIPEONFORK, MADV_KEEPONFORK,
                           MADV_DONTFORK, MADV_DOFORK, MADV_WILLNEED, MADV_SEQUENTIAL};
    int advice = choices[below(COUNT(choices))];
    /* Freed pages may hold either value, so only those are freed that can be rewritten at once. */
    for (size_t page = first; page < first + count; page++)
        if (advice == MADV_FREE && !(pages[page].protection & PROT_WRITE)) advice = MADV_DONTNEED;
    record("madvise", first, count, advice << 8 | outcome(madvise(at(first), count * PAGE, advice)));
    if (advice == MADV_FREE) write_pages(first, count, true);
    for (size_t page = first; page < first + count; page++)
        if (advice == MADV_DONTFORK || advice == MADV_DOFORK) pages[page].dont_fork = advice == MADV_DONTFORK;
    pages[first].seam = pages[first + count].seam = true;
}

/* Returns where the pages are afterwards. `target` is used only if they move. */
static size_t remap_pages(size_t first, size_t limit, size_t target) {
    struct page source = pages[first];
    size_t count = 1;
    while (count < limit && !pages[first + count].seam) count++;
    int mode = below(4);
    size_t new_count = mode == 3 ? count : 1 + below(2 * count);
    if (!mode) target = first;
    bool overlaps = target < first + count && first < target + new_count;
    if (!source.mapped || target + new_count > PAGES || (mode && overlaps)) return first;

    char *from = at(first);
    size_t bytes = count * PAGE, new_bytes = new_count * PAGE;
    if (mode == 1) {
        /* The kernel chooses where, and a second call brings the pages back into the arena. */
        CHECK((from = mremap(from, bytes, bytes, MREMAP_MAYMOVE | MREMAP_DONTUNMAP, NULL)) != MAP_FAILED);
        CHECK(munmap(at(first), bytes) == 0 && (from = mremap(from, bytes, new_bytes, MREMAP_MAYMOVE)) != MAP_FAILED);
        bytes = new_bytes;
    }
    int flags = mode ? MREMAP_MAYMOVE | MREMAP_FIXED | (mode == 3 ? MREMAP_DONTUNMAP : 0) : 0;
    int error = outcome((long)mremap(from, bytes, new_bytes, flags, at(target)));
    record("mremap", first, count, target << 32 | new_count << 16 | mode << 8 | error);
    if (error) return first;
    set(first, count, mode == 3 ? source : (struct page){0});
    set(target, new_count, source);
    return target;
}

/* The kernel merges a mapping with its neighbours when it comes back, or when it is untouched. */
static void move_pages_about(size_t first, size_t count) {
    size_t target = below(PAGES);
    if (below(2))
        while (target > 0 && !pages[target].seam) target--;
    target = remap_pages(first, count, target);
    if (below(3) == 0) remap_pages(target, count < PAGES - target ? count : PAGES - target, first);
}

static void collect_child(void) {
    uint64_t digest;
    if (!child) return;
    CHECK_SUCCEEDS(child);
    CHECK(read(child_report, &digest, 8) == 8 && close(child_report) == 0);
    record("child", 0, 0, digest);
    child = 0;
}

static void run(size_t steps);

/* The child goes its own way while the parent goes on. */
static void fork_child(void) {
    int ends[2];
    collect_child();
    CHECK(pipe(ends) == 0);
    uint64_t child_state = pattern(state, 0);
    child = IN_CHILD({
        depth++, state = child_state;
        for (size_t page = 0; page < PAGES; page++)
            if (pages[page].dont_fork) set(page, 1, (struct page){0});
        run(CHILD_STEPS);
        CHECK(write(ends[1], &history, 8) == 8);
    });
    child_report = ends[0];
    close(ends[1]);
}

static void run(size_t steps) {
    for (size_t step = 0; step < steps; step++) {
        size_t first = below(PAGES), count = 1 + below(2 << below(9)), choice = below(200);
        if (count > PAGES - first) count = PAGES - first;
        if (choice < 50) read_pages(first, count);
        else if (choice < 110) write_pages(first, count, below(4) == 0);
        else if (choice < 130) map_pages(first, count);
        else if (choice < 136) unmap_pages(first, count);
        else if (choice < 152) protect_pages(first, count);
        else if (choice < 170) advise_pages(first, count);
        else if (choice < 199) move_pages_about(first, count);
        else if (depth < MAX_DEPTH) fork_child();
    }
    for (size_t page = 0; page < PAGES; page++)
        if (pages[page].mapped && pages[page].protection == PROT_NONE)
            CHECK(mprotect(at(page), PAGE, pages[page].protection = PROT_READ) == 0);
    read_pages(0, PAGES);
    collect_child();
}

int main(int argc, char **argv) {
    CHECK(argc == 3);
    uint64_t seed = strtoull(argv[1], NULL, 10);
    state = pattern(1, seed * 8);
    /* With an odd seed, the pager starts in the middle of the sequence. */
    size_t count = seed % 2 ? PAGES / 16 : PAGES;
    map_as(ARENA, count * PAGE, READ_WRITE, MAP_FIXED_NOREPLACE);
    set(0, count, (struct page){.mapped = true, .protection = READ_WRITE});
    write_pages(0, count, true);
    run(atol(argv[2]));
    return 0;
}
