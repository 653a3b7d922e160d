// The C++ helpers, and every other header as C++. Prints the share of faults that hints caught.
#include <farmem.hpp>
#include <farmem_io.h>
#include <farmem_sync.h>

#include <array>
#include <cstdio>
#include <cstdlib>
#include <list>
#include <numeric>
#include <string>
#include <vector>
#if __cplusplus >= 202002L
#include <span>
#endif

#define CHECK(condition) ((condition) ? void() : (std::puts(#condition), std::exit(1)))

int main() {
    constexpr size_t count = (3 << 20) + 5, row = 1024;
    std::unique_ptr<size_t[]> memory(new size_t[count]);
#if __cplusplus >= 202002L
    const auto part = [&](size_t first, size_t size) { return std::span(&memory[first], size); };
#else
    const auto part = [&](size_t first, size_t size) { return farmem::chunk<size_t>{&memory[first], size}; };
#endif
    size_t next = 0;
    for (auto chunk : farmem::hinted_chunks(part(0, count), 8192, farmem::hint_options().write().ev_prio(1))) {
        for (size_t &number : chunk) number = next++;
    }
    size_t sum = 0;
    for (auto chunk : farmem::hinted_chunks(part(0, count))) sum = std::accumulate(chunk.begin(), chunk.end(), sum);
    CHECK(next == count && sum == count * (count - 1) / 2);

    farmem::fetch_queue queue;
    for (size_t step = 0; step < 900; step++) {
        const size_t first = step * 1009 * row % (count - row);
        if (step % 3 == 0) farmem::hint(part(first, row));
        if (step % 3 == 1) farmem::hint_object(memory[first + row - 1]);
        while (step % 3 == 2 && !queue.try_hint(part(first, row))) {
            pollfd entry{queue.fd(), POLLIN, 0};
            CHECK(farmem_poll(&entry, 1, 30000) == 1);
            queue.collect();
        }
        CHECK(memory[first + row - 1] == first + row - 1);
    }

    const uint64_t prefetched = farmem_statistic("pages_prefetched");
    std::list<size_t> places;
    for (size_t step = 0; step < 100; step++) places.push_back(step * 30011);
    farmem::prefetch(places, [&](size_t place) { return &memory[place]; });
    CHECK(prefetched == 0 || farmem_statistic("pages_prefetched") > prefetched + 30);

    const int plain[2] = {};
    farmem::hint(plain);
    farmem::hint(std::string("text"), farmem::hint_options().block().rdahead(-1));
    farmem::hint(std::vector<int>());
    farmem::prefetch(std::array{&plain[0], &plain[1]});
    farmem::prefetch(std::vector<std::shared_ptr<int>>(3));
    farmem_queue c_queue;
    CHECK(farmem_queue_open(&c_queue) == 0);
    CHECK(hint_try(&c_queue, plain, .size = 8, .mut = 0));

    const uint64_t hinted = farmem_statistic("faults_hinted");
    std::puts(hinted == 0 ? "no runtime" : hinted > 3 * farmem_statistic("faults_unhinted") ? "hinted" : "trapped");
}
