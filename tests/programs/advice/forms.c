/* Statements of C that a hint on the line above would break. */
#include "common.h"

struct record { long key, value; struct record *next; unsigned flag : 1; char rest[PAGE - 32]; };
struct slot { struct record *record; };
#define MASKED(index) ((index) & (RECORDS - 1))
#define COUNTED(index) (calls++, (index))
#define IF_SET(pointer, value) ((pointer) ? (value) : 0)
#define EACH(i, count) for (int i = 0; i < (count); i++)

static struct record *records, *copies;
static struct slot slots[RECORDS], *sparse[RECORDS];
static long sum, calls;
static volatile size_t shared;

APART void guarded(struct slot *slot) {
    if (slot) slot->record->value += 1; /* hint: { hint_fault(&slot->record->value, .mut = 1); slot */
}

APART void braceless(size_t k) {
    if (k & 1)
        sum += records[k].value; /* hint: if (k & 1) { */
    else
        sum -= 3;
}

APART long conjunction(const struct slot *slot) {
    return slot && slot->record->key > 5; /* hint: if (slot) { hint_fault(&slot->record->key); } */
}

APART long choice(const struct slot *slot) {
    return !slot ? 7 : slot->record->key; /* hint: if (!(!slot)) { hint_fault(&slot->record->key); } */
}

APART long search(const struct record *at, long key) {
    long steps = 0;
    while (at && at->key != key) { /* hint: while (__extension__({ if (at) { hint_fault(&at->key); } }), at */
        at = ++steps < 2 ? &records[draw()] : NULL;
    }
    return steps;
}

APART void cases(size_t k) {
    switch (k & 1) {
    case 0: records[k].value = 4; break; /* hint: case 0: hint_fault(&records[k].value, .mut = 1); records */
    default: sum++;
    }
}

APART size_t stepping(size_t k) {
    sum += records[k++].key; /* hint: hint_fault(&records[k].key); */
    return k;
}

APART long masked(size_t k) {
    return records[MASKED(k * 3)].key; /* hint: hint_fault(&records[MASKED(k * 3)].key); */
}

APART long bits(const struct record *record) {
    return record->flag; /* hint: hint_fault(record); */
}

APART void copy(size_t to, size_t from, size_t bytes) {
    memcpy(copies + to, records + from, bytes); /* hint: hint_fault(records + from, .size = bytes); */
}

APART void in_macro_loop(size_t k) {
    EACH(i, (int)(k & 1))
        records[k].value += i;
}

APART long counted(size_t k) {
    return records[COUNTED(k)].key; /* leave: `COUNTED` may have a side effect */
}

APART long drawn(void) {
    return records[draw()].key; /* leave: `draw()` calls a function */
}

APART long through_volatile(void) {
    return records[shared].key; /* leave: `shared` is volatile */
}

APART long in_macro(const struct slot *slot) {
    return IF_SET(slot, slot->record->key); /* leave: */
}

APART long declared_here(void) {
    long k = (long)draw(), key = records[k].key;
    return key + k; /* leave: `k` gets its value in the same statement */
}

APART long after_call(const struct slot *slot) {
    return draw() > 9 && slot->record->key; /* leave: the access has a condition */
}

int main(void) {
    records = calloc(RECORDS, sizeof *records);
    copies = calloc(RECORDS, sizeof *copies);
    for (size_t i = 0; i < RECORDS; i++) {
        records[i].key = (long)i + 1; /* leave: read-ahead already covers it */
        copies[i].key = 1;
        slots[i].record = &records[i];
        sparse[i] = i % 2 ? &slots[i] : NULL;
    }
    for (int round = 0; round < ROUNDS; round++) {
        guarded(sparse[draw()]);
        braceless(draw());
        sum += conjunction(sparse[draw()]);
        sum += choice(sparse[draw()]);
        sum += search(&records[draw()], 9);
        cases(draw());
        sum += (long)stepping(draw());
        sum += masked(draw());
        sum += bits(&records[draw()]);
        size_t to = draw(), from = draw();
        copy(to, from, 200 + to % 8);
        in_macro_loop(draw());
        sum += counted(draw());
        sum += drawn();
        shared = draw();
        sum += through_volatile();
        sum += in_macro(sparse[draw()]);
        sum += declared_here();
        sum += after_call(&slots[draw()]);
    }
    printf("%ld %ld %lu\n", sum, calls, state);
}
