// Statements of C++ whose operators and scopes a hint must respect.
#include "common.h"

#include <memory>
#include <unordered_map>
#include <vector>

struct Page { long value; char rest[PAGE - 8]; };

struct Table {
    Page *pages = new Page[RECORDS]();
    __attribute__((noinline)) long get(size_t k) const { return pages[k].value; } // hint: { hint_fault(&pages[k].value); return
};

struct Counting {
    Page *pages;
    long uses = 0;
    __attribute__((noinline)) Page &operator[](size_t k) { return uses++, pages[k]; }
};

APART long counted(Counting &table, size_t k) {
    return table[k].value; // leave: may call an overloaded operator
}

APART long in_vector(const std::vector<Page> &pages, size_t k) {
    return pages[k].value; // hint: hint_fault(&pages.data()[k].value);
}

APART long owned(const std::unique_ptr<Page[]> &pages, size_t k) {
    return pages[k].value; // hint: hint_fault(&pages.get()[k].value);
}

template <typename Pages> __attribute__((noinline)) long generic(Pages &pages, size_t k) {
    return pages[k].value; // leave:
}

__attribute__((noinline)) constexpr long constant(const Page *pages, size_t k) {
    return pages[k].value; // leave: constexpr
}

int main() {
    Table table;
    Counting counting{table.pages};
    std::vector<Page> vector(RECORDS); // site: vector
    auto owner = std::make_unique<Page[]>(RECORDS);
    std::unordered_map<size_t, Page> map;
    for (size_t i = 0; i < RECORDS; i++) {
        table.pages[i].value = vector[i].value = owner[i].value = long(i) + 1;
        if (i % 2) map[i].value = 1;
    }
    long sum = 0;
    for (int round = 0; round < ROUNDS; round++) {
        sum += table.get(draw());
        sum += counted(counting, draw());
        sum += in_vector(vector, draw());
        sum += owned(owner, draw());
        sum += generic(table.pages, draw());
        sum += generic(counting, draw());
        sum += constant(table.pages, draw());
        size_t key = draw();
        if (map.count(key)) sum += map[key].value; // leave:
    }
    printf("%ld %ld %zu\n", sum, counting.uses, map.size());
}
