// Products of kernels with vectors, in one visit to a slab of rows of the costs.
#pragma once

#include "exponential.h"

// A tile of a kernel's entries stays in the first cache while every vector is multiplied by it.
constexpr int kRows = 8, kAcross = 512 / kBytes;
template <class T>
using Tile = Vec<T>[kRows][kAcross];

// What `Form` says, and the vectors that are multiplied.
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

// The addresses of costs that are wanted soon. They may lie beyond the slab.
struct Ahead {
  uintptr_t start, stride, step;
};

// The kernel's entries for a tile of costs.
template <class T>
INLINE void Fill(Tile<T>& tile, const Kernel<T>& kernel, const T* costs, Index stride, int across,
                 Ahead ahead) {
  constexpr int kAtOnce = 4;
  const T scale = kernel.scale;
  for (int row = 0; row < kRows; row += kAtOnce) {
    for (int at = 0; at < across; ++at) {
      Vec<T> x[kAtOnce];
      UNROLLED for (int i = 0; i < kAtOnce; ++i) {
        __builtin_prefetch((const void*)(ahead.start + (row + i) * ahead.stride + at * ahead.step),
                           0, 2);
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
      T* to = (T*)vectors.emplace_back(product.transposed ? tall : wide).data();
      std::copy_n(product.vector + from, count, to);
      part.sums.emplace_back(product.transposed ? wide : tall);
    }
  }
  Tile<T> tile, copy;
  const size_t step = kLanes<T> * sizeof(C) / kernels.size();
  std::vector<Vec<T>> totals(vectors.size() * kRows);
  for (Index row = 0; row < part.rows; row += kRows) {
    const Index rows = std::min<Index>(kRows, part.rows - row);
    for (Index column = 0; column < part.columns; column += kWidth) {
      const Index columns = std::min(kWidth, part.columns - column);
      const int across = Ceil(columns, kLanes<T>);
      const C* given = costs + (part.top + row) * size + part.left + column;
      const T* source = (const T*)given;
      Index stride = size;
      if (!std::is_same_v<T, C> || rows < kRows || columns % kLanes<T>) {
        for (Index i = 0; i < kRows; ++i) {  // unreachable pairs fill up the copy
          T *to = (T*)copy[i], *end = i < rows ? std::copy_n(given + i * size, columns, to) : to;
          std::fill(end, to + across * kLanes<T>, INFINITY);
        }
        source = (const T*)copy, stride = kWidth;
      }
      // Each kernel fetches its share of the tile below.
      Ahead ahead{uintptr_t(given) + kRows * size * sizeof(C), size * sizeof(C), step};
      const Index own = first + part.top + row - part.left - column;
      Index turn = 0;
      for (auto& kernel : kernels) {
        Fill<T>(tile, kernel, source, stride, across, ahead);
        ahead.start += kAcross * step;
        for (Index i = std::max<Index>(0, -own); !kernel.diagonal && i < rows; ++i) {
          if (own + i < columns) ((T*)tile[i])[own + i] = 0;
        }
        for (auto& product : kernel.products) {
          const Vec<T>* vector = vectors[turn].data();
          if (product.transposed) {
            DownColumns<T>(tile, across, (const T*)vector + row,
                           &part.sums[turn][column / kLanes<T>]);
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
        for (Index i = 0, end = transposed ? part.columns : part.rows; i < end; ++i)
          to[i] += sums[i];
      }
      ++turn;
    }
  }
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
      Kernel<T> kernel{
          T(-std::max(rate, 1e-30) / std::log(2.0)), T(cutoff[k]), power[k], diagonal[k] != 0, {}};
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
