/* Hints for spans and containers. C++17, with GCC or Clang. Nothing to link.
 *
 *   farmem::hint(row);                                     // a vector, string, span or array
 *   farmem::hint(row, farmem::hint_options().write());
 *   for (auto chunk : farmem::hinted_chunks(fares)) for (auto fare : chunk) total += fare;
 *   farmem::prefetch(ids, [&](size_t id) { return &table[id]; });
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#ifndef FARMEM_HPP
#define FARMEM_HPP

#include <algorithm>
#include <iterator>
#include <memory>
#include <system_error>
#include <type_traits>

#include "farmem_queue.h"

namespace farmem {

/* The arguments of hint_fault. The place where it is made is the one that fltrace reports. */
class hint_options {
  public:
    explicit hint_options(const char *file = __builtin_FILE(), uint32_t line = __builtin_LINE())
        : site_{file, line} {}

    hint_options write(bool on = true) const { return with(&farmem_request_::mut, int{on}); }
    hint_options block(bool on = true) const { return with(&farmem_request_::block, int{on}); }
    hint_options rdahead(int64_t pages) const { return with(&farmem_request_::rdahead, pages); }
    hint_options ev_prio(int priority) const { return with(&farmem_request_::ev_prio, priority); }

    /* Private. Without a queue it waits, and is true. */
    bool apply_(const volatile void *address, size_t bytes, farmem_queue *queue = nullptr) const {
        farmem_request_ request = request_;
        request.address_ = reinterpret_cast<uintptr_t>(address);
        request.size = bytes;
        return bytes == 0 || farmem_hits_(request, nullptr) || miss(request, queue);
    }

  private:
    template <class T> hint_options with(T farmem_request_::*member, T value) const {
        hint_options changed = *this;
        changed.request_.*member = value;
        return changed;
    }

    /* The runtime reads a site only from static memory. Past 1,024 of them, a hint has none. */
    const farmem_site_ *lasting_site() const {
        enum { empty, filling, full, count = 1024 };
        static farmem_site_ sites[count];
        static int states[count];
        for (uint32_t step = 0; step < count; step++) {
            const uint32_t at = (site_.line + step) % count;
            if (__atomic_load_n(&states[at], __ATOMIC_ACQUIRE) == full) {
                if (sites[at].line == site_.line && sites[at].file == site_.file) return &sites[at];
            } else if (__sync_bool_compare_and_swap(&states[at], empty, filling)) {
                sites[at] = site_;
                __atomic_store_n(&states[at], full, __ATOMIC_RELEASE);
                return &sites[at];
            }
        }
        return nullptr;
    }

    __attribute__((cold, noinline)) bool miss(farmem_request_ request, farmem_queue *queue) const {
        if (queue) return farmem_attempt_(queue, request, lasting_site());
        farmem_fetch_(request, lasting_site());
        return true;
    }

    farmem_site_ site_;
    farmem_request_ request_{};
};

/* Neighbouring elements, as std::span is in C++20. */
template <class T> struct chunk {
    T *first;
    size_t count;

    T *data() const { return first; }
    size_t size() const { return count; }
    T *begin() const { return first; }
    T *end() const { return first + count; }
    T &operator[](size_t index) const { return first[index]; }
};

/* In each of these, the defaults of `file` and `line` name the caller. */
#define FARMEM_CALLER_ const char *file = __builtin_FILE(), uint32_t line = __builtin_LINE()

/* Hints the elements of anything that has std::data and std::size. */
template <class Range> void hint(const Range &range, const hint_options &options) {
    options.apply_(std::data(range), std::size(range) * sizeof *std::data(range));
}

template <class Range> void hint(const Range &range, FARMEM_CALLER_) {
    hint(range, hint_options(file, line));
}

/* Hints one object, such as a node of a tree. */
template <class T> void hint_object(const T &object, const hint_options &options) {
    options.apply_(std::addressof(object), sizeof object);
}

template <class T> void hint_object(const T &object, FARMEM_CALLER_) {
    hint_object(object, hint_options(file, line));
}

/* Starts to fetch address_of(element) for each element of any container, and does not wait. */
template <class Range, class AddressOf> void prefetch(const Range &range, AddressOf address_of) {
    const void *batch[64];
    size_t count = 0;
    for (const auto &element : range) {
        batch[count++] = address_of(element);
        if (count == std::size(batch)) {
            farmem_prefetch(batch, count);
            count = 0;
        }
    }
    if (count) farmem_prefetch(batch, count);
}

/* The same for a container of pointers, plain or smart. */
template <class Range> void prefetch(const Range &pointers) {
    prefetch(pointers, [](const auto &pointer) -> const void * {
        if constexpr (std::is_pointer_v<std::decay_t<decltype(pointer)>>) return pointer;
        else return pointer.get();
    });
}

/* What hinted_chunks returns. It is its own iterator. */
template <class T> struct chunks {
    chunk<T> rest_;
    size_t step_;
    hint_options options_;

    chunks begin() const { return *this; }
    std::nullptr_t end() const { return nullptr; }
    bool operator!=(std::nullptr_t) const { return rest_.count > 0; }

    chunk<T> operator*() const {
        const chunk<T> next{rest_.first, std::min(step_, rest_.count)};
        hint(next, options_);
        return next;
    }

    chunks &operator++() {
        const size_t count = std::min(step_, rest_.count);
        rest_ = {rest_.first + count, rest_.count - count};
        return *this;
    }
};

/* Goes through a span or a container `elements` at a time, and hints each chunk as it is reached. The
 * loop over a chunk has no hint in it, so the compiler can vectorize it. */
template <class Range> auto hinted_chunks(Range &&range, size_t elements, const hint_options &options) {
    using T = std::remove_pointer_t<decltype(std::data(range))>;
    return chunks<T>{{std::data(range), std::size(range)}, std::max<size_t>(elements, 1), options};
}

/* Zero elements means 64 KiB. It reads 64 pages ahead. */
template <class Range> auto hinted_chunks(Range &&range, size_t elements = 0, FARMEM_CALLER_) {
    const size_t step = elements ? elements : 65536 / sizeof *std::data(range);
    return hinted_chunks(range, step, hint_options(file, line).rdahead(64));
}

/* A farmem_queue that closes itself. */
class fetch_queue {
  public:
    fetch_queue() {
        if (farmem_queue_open(&queue_)) throw std::system_error(errno, std::generic_category());
    }
    fetch_queue(const fetch_queue &) = delete;
    fetch_queue &operator=(const fetch_queue &) = delete;
    ~fetch_queue() { farmem_queue_close(&queue_); }

    int fd() const { return farmem_queue_fd(&queue_); }
    void collect() { farmem_queue_collect(&queue_); }

    /* hint_try, for the elements of a span or a container. */
    template <class Range> bool try_hint(const Range &range, const hint_options &options) {
        return options.apply_(std::data(range), std::size(range) * sizeof *std::data(range), &queue_);
    }

    template <class Range> bool try_hint(const Range &range, FARMEM_CALLER_) {
        return try_hint(range, hint_options(file, line));
    }

  private:
    farmem_queue queue_;
};

#undef FARMEM_CALLER_

} // namespace farmem

#endif
