// Visits to a slab of rows of the costs, on a CPU. `native.py` calls them through `jax.ffi`.
//
// `hatch_build.py` compiles this file once for each set of instructions. XLA flushes denormal
// numbers to zero on all its threads, so they cost nothing here either.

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

namespace {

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

// One vector of T from unaligned numbers of either precision.
template <class T, class C>
INLINE Vec<T> Load(const C* from) {
  typename Lanes<C, kLanes<T>>::Type given;
  std::memcpy(&given, from, sizeof given);
  return __builtin_convertvector(given, Vec<T>);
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

// ---- Products with kernels ----

// A tile of a kernel's entries stays in the first cache while every vector is multiplied by it.
constexpr int kRows = 8, kAcross = 1024 / kBytes;
template <class T>
using Tile = Vec<T>[kRows][kAcross];

// Of 2^x between -1/2 and 1/2, as `exponential.py` derives them, the highest power first.
constexpr float kSeries32[] = {0.0013390867351353243, 0.00966637369320806, 0.05550357104253053,
                               0.24022348940946978,   0.6931471880293425,  1};
constexpr double kSeries64[] = {
    7.072586214560616e-09,  1.0205905949661048e-07, 1.3215442586429442e-06, 1.5252672922171316e-05,
    0.00015403530441738842, 0.0013333558200798775,  0.009618129107606887,   0.05550410866465165,
    0.24022650695910094,    0.6931471805599461,     1};
constexpr auto& Series(float) { return kSeries32; }
constexpr auto& Series(double) { return kSeries64; }

// 2^x in place, as a whole power of two times a polynomial. Several at once keep a core busy.
template <class T, int count>
INLINE void Exp2(Vec<T> (&x)[count]) {
  using Limits = std::numeric_limits<T>;
  using Bits = Vec<std::conditional_t<sizeof(T) == 4, uint32_t, uint64_t>>;
  constexpr int kMantissa = Limits::digits - 1, kBias = Limits::max_exponent - 1;
  // Adding this rounds, and leaves the biased exponent in the lowest bits.
  constexpr T kShift = T(Index{3} << (kMantissa - 1)) + kBias;
  // These have the bits of zero and of infinity. The comparisons keep NaN.
  Vec<T> lowest = Vec<T>{} - kBias, highest = Vec<T>{} + (kBias + 1);
  Vec<T> shifted[count], sum[count];
  UNROLLED for (int i = 0; i < count; ++i) {
    x[i] = lowest > x[i] ? lowest : x[i];
    x[i] = highest < x[i] ? highest : x[i];
    shifted[i] = x[i] + kShift;
    x[i] -= shifted[i] - kShift;
    sum[i] = Vec<T>{} + Series(T{})[0];
  }
  UNROLLED for (size_t term = 1; term < std::size(Series(T{})); ++term) {
    UNROLLED for (int i = 0; i < count; ++i) sum[i] = sum[i] * x[i] + Series(T{})[term];
  }
  UNROLLED for (int i = 0; i < count; ++i) x[i] = sum[i] * (Vec<T>)((Bits)shifted[i] << kMantissa);
}

// What `product.Form` says, and the vectors that are multiplied.
template <class T>
struct Kernel {
  struct Product {
    bool transposed;
    const T* vector;
    T* result;
  };
  T scale, cutoff;  // the rate as a power of two; NaN for no cutoff
  Index power;
  bool diagonal;
  std::vector<Product> products;
};

// The kernel's entries for a tile of costs. Meanwhile memory is fetched from `ahead` on, in steps.
template <class T, class C>
INLINE void Fill(Tile<T>& tile, const Kernel<T>& kernel, const C* costs, Index stride, int across,
                 uintptr_t ahead, Index step) {
  constexpr int kAtOnce = 4;
  const T scale = kernel.scale;
  for (int row = 0; row < kRows; row += kAtOnce) {
    for (int at = 0; at < across; ++at) {
      Vec<T> x[kAtOnce];
      UNROLLED for (int i = 0; i < kAtOnce; ++i) {
        __builtin_prefetch((const void*)(ahead + (row + i) * stride * sizeof(C) + at * step));
        x[i] = Load<T>(costs + (row + i) * stride + at * kLanes<T>) * scale;
      }
      Exp2<T>(x);
      UNROLLED for (int i = 0; i < kAtOnce; ++i) tile[row + i][at] = x[i];
    }
  }
  if (!kernel.power && std::isnan(kernel.cutoff)) return;
  const Vec<T> zero{}, largest = zero + T(1e30), cutoff = zero + kernel.cutoff;
  for (int row = 0; row < kRows; ++row) {
    for (int at = 0; at < across; ++at) {
      Vec<T> cost = Load<T>(costs + row * stride + at * kLanes<T>), value = tile[row][at];
      for (Index times = 0; times < kernel.power; ++times) value *= largest < cost ? largest : cost;
      tile[row][at] = cost >= cutoff ? zero : value;
    }
  }
}

template <class T>
INLINE void AlongRows(const Tile<T>& tile, int across, const Vec<T>* vector, Vec<T>* totals) {
  Vec<T> sum[kRows] = {};
  for (int at = 0; at < across; ++at) {
    UNROLLED for (int row = 0; row < kRows; ++row) sum[row] += tile[row][at] * vector[at];
  }
  UNROLLED for (int row = 0; row < kRows; ++row) totals[row] += sum[row];
}

template <class T>
INLINE void DownColumns(const Tile<T>& tile, int across, const T* weights, Vec<T>* totals) {
  T weight[kRows];
  std::memcpy(weight, weights, sizeof weight);
  for (int at = 0; at < across; ++at) {
    Vec<T> sum = tile[0][at] * weight[0];
    UNROLLED for (int row = 1; row < kRows; ++row) sum += tile[row][at] * weight[row];
    totals[at] += sum;
  }
}

// A task's rectangle of the slab, and its part of each product.
template <class T>
struct Part {
  Index top, rows, left, columns;
  std::vector<std::vector<Vec<T>>> sums;
};

template <class T, class C>
void SweepPart(const C* costs, Index size, Index first, const std::vector<Kernel<T>>& kernels,
               Part<T>& part) {
  constexpr Index kWidth = kAcross * kLanes<T>;
  // Copies of the vectors are aligned, and padded with zeros. So are a shard's last rows.
  const Index tall = Ceil(Ceil(part.rows, kRows) * kRows, kLanes<T>);
  const Index wide = Ceil(part.columns, kLanes<T>);
  std::vector<std::vector<Vec<T>>> vectors;
  for (auto& kernel : kernels) {
    for (auto& product : kernel.products) {
      Index from = product.transposed ? std::min(first + part.top, size) : part.left;
      Index count = product.transposed ? std::min(part.rows, size - from) : part.columns;
      T* copy = (T*)vectors.emplace_back(product.transposed ? tall : wide).data();
      std::copy_n(product.vector + from, count, copy);
      part.sums.emplace_back(product.transposed ? wide : tall);
    }
  }
  Tile<T> tile;
  C edge[kRows * kWidth];
  std::vector<Vec<T>> totals(vectors.size() * kRows);
  for (Index row = 0; row < part.rows; row += kRows) {
    const Index rows = std::min<Index>(kRows, part.rows - row);
    for (Index column = 0; column < part.columns; column += kWidth) {
      const Index columns = std::min(kWidth, part.columns - column);
      const int across = Ceil(columns, kLanes<T>);
      const C* source = costs + (part.top + row) * size + part.left + column;
      // Each kernel fetches its share of the next tile.
      Index stride = size, step = kLanes<T> * sizeof(C) / kernels.size();
      Index next = column + kWidth < part.columns ? kWidth : kRows * size - column;
      uintptr_t ahead = uintptr_t(source) + next * sizeof(C);
      if (rows < kRows || columns % kLanes<T>) {  // unreachable pairs fill it up
        for (Index i = 0; i < kRows; ++i) {
          C* end = edge + i * kWidth;
          if (i < rows) end = std::copy_n(source + i * size, columns, end);
          std::fill(end, edge + i * kWidth + across * kLanes<T>, INFINITY);
        }
        source = edge, stride = kWidth;
      }
      const Index own = first + part.top + row - part.left - column;
      Index turn = 0;
      for (auto& kernel : kernels) {
        Fill<T>(tile, kernel, source, stride, across, ahead, step);
        ahead += kAcross * step;
        for (Index i = std::max<Index>(0, -own); !kernel.diagonal && i < rows; ++i) {
          if (own + i < columns) ((T*)tile[i])[own + i] = 0;
        }
        for (auto& product : kernel.products) {
          const Vec<T>* vector = vectors[turn].data();
          if (product.transposed) {
            DownColumns<T>(tile, across, (const T*)vector + row, &part.sums[turn][column / kLanes<T>]);
          } else {
            AlongRows<T>(tile, across, vector + column / kLanes<T>, &totals[turn * kRows]);
          }
          ++turn;
        }
      }
    }
    Index turn = 0;
    for (auto& kernel : kernels) {
      for (auto& product : kernel.products) {
        for (Index i = 0; !product.transposed && i < kRows; ++i) {
          Vec<T>& total = totals[turn * kRows + i];
          T sum = 0;
          for (int lane = 0; lane < kLanes<T>; ++lane) sum += total[lane];
          ((T*)part.sums[turn].data())[row + i] = sum;
          total = Vec<T>{};
        }
        ++turn;
      }
    }
  }
}

template <class T, class C>
void SweepSlab(ffi::ThreadPool& pool, const C* costs, Index rows, Index size, Index first,
               const std::vector<Kernel<T>>& kernels) {
  // The shape alone decides the parts and the order of their sums, so threads change no digit.
  const Index side = 256 * std::clamp<Index>(size / 2048, 1, 8);
  std::vector<Part<T>> parts;
  for (Index top = 0; top < rows; top += side) {
    for (Index left = 0; left < size; left += side) {
      parts.push_back({top, std::min(side, rows - top), left, std::min(side, size - left), {}});
    }
  }
  InParallel(pool, parts.size(), rows * size * kernels.size(),
             [&](Index at) { SweepPart<T>(costs, size, first, kernels, parts[at]); });
  Index turn = 0;
  for (auto& kernel : kernels) {
    for (auto& [transposed, vector, result] : kernel.products) {
      std::fill_n(result, transposed ? size : rows, 0);
      for (auto& part : parts) {
        T* to = result + (transposed ? part.left : part.top);
        const T* sums = (const T*)part.sums[turn].data();
        for (Index i = 0, end = transposed ? part.columns : part.rows; i < end; ++i) to[i] += sums[i];
      }
      ++turn;
    }
  }
}

// Calls `use` with the buffer's numbers, which are floats or doubles.
template <class Use>
void WithNumbers(const ffi::AnyBuffer& buffer, const Use& use) {
  if (buffer.element_type() == ffi::F32) return use((const float*)buffer.untyped_data());
  use((const double*)buffer.untyped_data());
}

// `costs` holds the rows from `first` on. `rates` is (members, kernels), and each stack is
// (members, vectors, columns). Stack i is multiplied by kernel `kernel_of[i]`.
ffi::Error Sweep(ffi::ThreadPool pool, ffi::AnyBuffer costs, ffi::BufferR0<ffi::S32> first,
                 ffi::AnyBuffer rates, ffi::RemainingArgs stacks, ffi::RemainingRets results,
                 Numbers power, Numbers diagonal, ffi::Span<const double> cutoff, Numbers kernel_of,
                 Numbers transposed) {
  const Index rows = costs.dimensions()[0], size = costs.dimensions()[1];
  WithNumbers(*stacks.get<ffi::AnyBuffer>(0), [&](auto* like) {
    using T = std::decay_t<decltype(*like)>;
    std::vector<Kernel<T>> kernels;
    for (size_t at = 0; at < rates.element_count(); ++at) {
      const Index member = at / power.size(), k = at % power.size();
      double rate;
      WithNumbers(rates, [&](auto* given) { rate = given[at]; });
      // A rate of exactly zero would turn an unreachable pair into 0 * inf.
      Kernel<T> kernel{T(-std::max(rate, 1e-30) / std::log(2.0)), T(cutoff[k]), power[k],
                       diagonal[k] != 0, {}};
      for (size_t i = 0; i < stacks.size(); ++i) {
        const ffi::AnyBuffer stack = *stacks.get<ffi::AnyBuffer>(i);
        T* result = (T*)(*results.get<ffi::AnyBuffer>(i))->untyped_data();
        const Index count = kernel_of[i] == k ? stack.dimensions()[1] : 0;
        for (Index v = member * count; v < (member + 1) * count; ++v) {
          kernel.products.push_back({transposed[i] != 0, (const T*)stack.untyped_data() + v * size,
                                     result + v * (transposed[i] ? size : rows)});
        }
      }
      if (!kernel.products.empty()) kernels.push_back(std::move(kernel));
    }
    if (kernels.empty()) return;
    WithNumbers(costs, [&](auto* slab) {
      SweepSlab<T>(pool, slab, rows, size, *first.typed_data(), kernels);
    });
  });
  return ffi::Error::Success();
}

// ---- Nearest neighbours ----

Index CountBelow(const int32_t* keys, Index count, int32_t bound) {
  int32_t below = 0;
  for (Index i = 0; i < count; ++i) below += keys[i] < bound;
  return below;
}

// The cheapest columns of rows, in order. Keys are the bits of 32-bit costs, which sort as they do.
class Selection {
 public:
  Selection(Index size, Index wanted)
      : size_(size), wanted_(wanted), groups_(std::min(size, 16 * Ceil(wanted, 4))), keys_(size),
        least_(groups_), found_(size + 16), columns_(size + 1), ties_(wanted) {}

  template <class C>
  void operator()(const C* row, int32_t* nearest) {
    const Index size = size_, wanted = wanted_, groups = groups_;
    int32_t *__restrict keys = keys_.data(), *__restrict least = least_.data();
    // Columns a fixed stride apart form a group.
    std::fill_n(least, groups, INT32_MAX);
    for (Index start = 0; start < size; start += groups) {
      for (Index i = 0, end = std::min(groups, size - start); i < end; ++i) {
        const float cost = row[start + i];
        int32_t key;
        std::memcpy(&key, &cost, sizeof key);
        keys[start + i] = key &= INT32_MAX;
        least[i] = std::min(least[i], key);
      }
    }
    // The highest bound that has too few groups below it, bit by bit.
    int32_t bound = 0;
    for (int32_t bit = 1 << 30; bit; bit >>= 1) {
      bound += CountBelow(least, groups, bound + bit) < wanted ? bit : 0;
    }
    // So enough columns are at or below it, and few are below.
    Index count = 0;
    for (Index group = 0; group < groups; ++group) {
      if (least[group] > bound) continue;
      for (Index column = group; column < size; column += groups) {
        columns_[count] = column;
        count += keys[column] < bound + Index{count < wanted};
      }
    }
    for (Index i = 0; i < count; ++i) found_[i] = keys[columns_[i]];
    std::fill_n(&found_[count], 16, INT32_MAX);
    // Counting ranks has no branches, and is quicker than sorting so few.
    std::fill(ties_.begin(), ties_.end(), 0);
    for (Index i = 0; i < count; ++i) {
      Index rank = CountBelow(found_.data(), 16 * Ceil(count, 16), found_[i]);
      if (rank < wanted) rank += ties_[rank]++;
      if (rank < wanted) nearest[rank] = columns_[i];
    }
  }

 private:
  Index size_, wanted_, groups_;
  std::vector<int32_t> keys_, least_, found_, columns_, ties_;
};

// For each row: its cheapest columns, their costs, and the costs of the columns in `landmarks`.
ffi::Error Nearest(ffi::ThreadPool pool, ffi::AnyBuffer costs, ffi::ResultBufferR2<ffi::S32> nearest,
                   ffi::ResultBufferR2<ffi::F32> nearest_costs,
                   ffi::ResultBufferR2<ffi::F32> to_landmarks, Numbers landmarks) {
  const Index rows = costs.dimensions()[0], size = costs.dimensions()[1];
  const Index wanted = nearest->dimensions()[1], share = std::clamp<Index>(rows / 16, 8, 128);
  WithNumbers(costs, [&](auto* slab) {
    InParallel(pool, Ceil(rows, share), rows * size, [&](Index task) {
      Selection select(size, wanted);
      for (Index at = task * share; at < std::min(rows, (task + 1) * share); ++at) {
        auto* row = slab + at * size;
        int32_t* columns = nearest->typed_data() + at * wanted;
        select(row, columns);
        auto cost = [row](Index column) { return float(row[column]); };
        std::transform(columns, columns + wanted, nearest_costs->typed_data() + at * wanted, cost);
        std::transform(landmarks.begin(), landmarks.end(),
                       to_landmarks->typed_data() + at * landmarks.size(), cost);
      }
    });
  });
  return ffi::Error::Success();
}

}  // namespace

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    sweep, Sweep,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>()
        .Arg<ffi::AnyBuffer>().Arg<ffi::BufferR0<ffi::S32>>().Arg<ffi::AnyBuffer>()
        .RemainingArgs().RemainingRets()
        .Attr<Numbers>("power").Attr<Numbers>("diagonal").Attr<ffi::Span<const double>>("cutoff")
        .Attr<Numbers>("kernel_of").Attr<Numbers>("transposed"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    nearest, Nearest,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<ffi::AnyBuffer>()
        .Ret<ffi::BufferR2<ffi::S32>>().Ret<ffi::BufferR2<ffi::F32>>().Ret<ffi::BufferR2<ffi::F32>>()
        .Attr<Numbers>("landmarks"));

// How many of the builds this processor can run, in the order baseline, AVX2, AVX-512.
extern "C" int usable_builds() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    return __builtin_cpu_supports("avx512f") ? 3 : 2;
  }
#endif
  return 1;
}

#pragma GCC visibility pop
