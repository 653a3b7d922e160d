// Faults in the proportions 6:3:1, inside templates and the standard library, after a fill.
#include <algorithm>
#include <cstdio>
#include <numeric>
#include <random>
#include <vector>

namespace shop {
constexpr std::size_t pages = 16384, per_page = 512;

template <typename T> class Ledger {
  public:
    Ledger() : cells_(pages * per_page, 1) {} // site: fill

    [[gnu::noinline]] T total(std::size_t page) const {
        auto first = cells_.begin() + page * per_page;
        return std::accumulate(first, first + 5, T{}); // site: lookup
    }

    [[gnu::noinline]] void copy_out(std::size_t page, std::vector<T> &row) const {
        std::copy_n(cells_.begin() + page * per_page, row.size(), row.begin()); // site: copy
        row.back()++;
    }

    void set(std::size_t page, T value) {
        cells_[page * per_page] = value; // site: store
    }

  private:
    std::vector<T> cells_;
};
} // namespace shop

int main(int, char **argv) {
    shop::Ledger<long> ledger;
    std::mt19937 random;
    std::vector<long> row(32);
    long sum = 0;
    for (long round = std::atol(argv[1]); round > 0; round--) {
        for (int i = 0; i < 6; i++) sum += ledger.total(random() % shop::pages);
        for (int i = 0; i < 3; i++) ledger.copy_out(random() % shop::pages, row);
        ledger.set(random() % shop::pages, sum % 7 + row[0] % 3);
    }
    std::printf("sum %ld\n", sum);
}
