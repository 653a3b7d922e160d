/* Lines on which only the recorded faults tell which data is far, how large it is, and how it is walked. */
#include "common.h"

enum { ITEM_BYTES = 1640, SLAB_ITEMS = 128, ITEMS = 4 * RECORDS };
struct page { long value; char rest[PAGE - 8]; };
struct item { long key; char bytes[]; };

static struct item *items[ITEMS];
static long weights[16];

APART long two_phases(const struct page *pages, size_t k) {
    return pages[k].value; /* leave: it scans in one phase */
}

APART long ends(const char *bytes, size_t length) {
    return bytes[length - 1]; /* leave: fetches its pages */
}

APART long look_up(const struct item *item) {
    long key = item->key;
    __asm__ volatile("" : "+r"(key) : : "memory"); /* hint: hint_fault(item, .size = 1640); */
    return key + ends(item->bytes, ITEM_BYTES - sizeof *item);
}

int main(void) {
    long *near = calloc(16, sizeof *near), sum = 0;
    long *far = malloc(RECORDS * PAGE); /* site: far */
    struct page *pages = malloc(RECORDS * PAGE);
    memset(far, 1, RECORDS * PAGE);
    memset(pages, 2, RECORDS * PAGE);
    for (size_t i = 0; i < 16; i++) weights[i] = near[i] = (long)draw();
    for (size_t i = 0; i < ITEMS; i++) {
        items[i] = i % SLAB_ITEMS ? (void *)((char *)items[i - 1] + ITEM_BYTES) : malloc(SLAB_ITEMS * ITEM_BYTES);
        memset(items[i], 3, ITEM_BYTES);
    }
    for (int pass = 0; pass < 3; pass++)
        for (size_t i = 0; i < RECORDS; i++) sum += two_phases(pages, i) % 7;
    for (int round = 0; round < 1500; round++) sum += two_phases(pages, draw()) % 7;
    for (int round = 0; round < 1500; round++) {
        size_t k = draw() * (PAGE / 8), j = draw() % 16;
        sum ^= near[j] + far[k] + weights[j]; /* site: gather */ /* hint: hint_fault(&far[k]); */
    }
    for (int round = 0; round < 1500; round++) sum += look_up(items[draw() * 4 + (size_t)round % 4]) % 7;
    printf("%ld\n", sum);
}
