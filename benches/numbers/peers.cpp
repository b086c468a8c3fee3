// The C++ peers of benches/numbers: ips4o and Highway's vqsort, as Debian ships them.
#include <hwy/contrib/sort/vqsort.h>

#include <cstddef>
#include <cstdint>
#include <ips4o.hpp>

namespace {

// As in main.rs: the key is where vqsort wants it.
struct Pair {
    uint64_t value, key;
    bool operator<(const Pair& other) const { return key < other.key; }
};

struct __attribute__((packed, aligned(4))) Record {
    uint64_t key;
    uint32_t rest[23];
    bool operator<(const Record& other) const { return key < other.key; }
};

}  // namespace

#define IPS4O(name, Type)                                                  \
    extern "C" void ips4o_##name(Type* elements, size_t len, int threads) { \
        ips4o::parallel::sort(elements, elements + len, std::less<>(), threads); \
    }
// vqsort has one thread.
#define VQSORT(name, Type) \
    extern "C" void vqsort_##name(Type* elements, size_t len, int) { hwy::Sorter()(elements, len, hwy::SortAscending()); }
#define BOTH(name, Type) IPS4O(name, Type) VQSORT(name, Type)

BOTH(u32, uint32_t)
BOTH(u64, uint64_t)
BOTH(i64, int64_t)
BOTH(f32, float)
BOTH(f64, double)
IPS4O(pairs, Pair)
VQSORT(pairs, hwy::K64V64)
IPS4O(records, Record)
