// Vector types, threads and buffers.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <thread>
#include <type_traits>
#include <vector>

#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;
using Index = int64_t;
using Numbers = ffi::Span<const int64_t>;

#if defined(__AVX512F__)
constexpr int kBytes = 64;
#elif defined(__AVX2__)
constexpr int kBytes = 32;
#else
constexpr int kBytes = 16;
#endif

template <class T, int lanes>
struct Lanes {
  typedef T Type __attribute__((vector_size(lanes * sizeof(T))));
};
template <class T>
constexpr int kLanes = kBytes / sizeof(T);
template <class T>
using Vec = typename Lanes<T, kLanes<T>>::Type;

#define UNROLLED _Pragma("GCC unroll 16")
#define INLINE inline __attribute__((always_inline))

Index Ceil(Index count, Index unit) { return (count + unit - 1) / unit; }

template <class T>
INLINE Vec<T> Load(const T* unaligned) {
  Vec<T> loaded;
  std::memcpy(&loaded, unaligned, sizeof loaded);
  return loaded;
}

// Runs task(0) to task(count - 1). The caller works too, and waits only for tasks that another
// thread has begun, so a busy pool cannot block it.
template <class Task>
void InParallel(ffi::ThreadPool& pool, Index count, Index work, const Task& task) {
  struct Progress {
    std::atomic<Index> begun{0}, done{0};
  };
  auto progress = std::make_shared<Progress>();
  auto run = [progress, count, &task] {
    for (Index at; (at = progress->begun++) < count; ++progress->done) task(at);
  };
  // Waking a thread takes as long as this many entries do.
  Index threads = std::min({count, pool.num_threads(), work >> 17});
  for (Index other = 1; other < threads; ++other) pool.Schedule(decltype(run)(run));
  run();
  while (progress->done < count) std::this_thread::yield();
}

// Calls `use` with the buffer's numbers, which are floats or doubles.
template <class Use>
void WithNumbers(const ffi::AnyBuffer& buffer, const Use& use) {
  if (buffer.element_type() == ffi::F32) return use((const float*)buffer.untyped_data());
  use((const double*)buffer.untyped_data());
}
