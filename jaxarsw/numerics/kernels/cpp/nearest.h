// The cheapest columns of each row, in order.
#pragma once

#include "common.h"

// Keys are the bits of costs in 32 bits, which sort as the costs do.
using Keys = std::vector<int32_t>;

inline Index CountBelow(const Keys& keys, int32_t bound) {
  int32_t below = 0;
  for (int32_t key : keys) below += key < bound;
  return below;
}

// A row's keys, and the least in each group of columns that lie a fixed stride apart.
template <class C>
void ReadRow(const C* row, Keys& keys, Keys& least) {
  const Index size = keys.size(), groups = least.size();
  std::fill(least.begin(), least.end(), INT32_MAX);
  for (Index start = 0; start < size; start += groups) {
    for (Index i = 0; i < std::min(groups, size - start); ++i) {
      const float cost = row[start + i];
      int32_t key;
      std::memcpy(&key, &cost, sizeof key);
      keys[start + i] = key &= INT32_MAX;
      least[i] = std::min(least[i], key);
    }
  }
}

// The wanted-th least key, bit by bit. Meanwhile so many bytes are fetched from `next` on.
inline int32_t Threshold(const Keys& least, Index wanted, uintptr_t next, Index bytes) {
  int32_t bound = 0;
  for (int32_t bit = 1 << 30; bit; bit >>= 1) {
    for (Index i = bytes / (31 * 64); i; --i) __builtin_prefetch((void*)(next += 64), 0, 2);
    bound += CountBelow(least, bound + bit) < wanted ? bit : 0;
  }
  return bound;
}

// Every column below the bound, and enough of those at it. It returns how many there are.
inline Index Collect(const Keys& keys, Keys& least, int32_t bound, Index wanted, Keys& columns) {
  const Index size = keys.size(), groups = least.size();
  Index chosen = 0, count = 0;
  for (Index group = 0; group < groups; ++group) {  // `least` becomes a list of groups
    const bool is_chosen = least[group] <= bound;
    least[chosen] = group;
    chosen += is_chosen;
  }
  for (Index at = 0; at < chosen; ++at) {
    const Index limit = bound + Index{count < wanted};
    for (Index column = least[at]; column < size; column += groups) {
      columns[count] = column;
      count += keys[column] < limit;
    }
  }
  return count;
}

// Counting ranks has no branches, and is quicker than sorting so few.
inline void Rank(const Keys& keys, const Keys& columns, Index count, Index wanted,
                 int32_t* nearest) {
  Keys found(16 * Ceil(count, 16), INT32_MAX), ties(wanted);
  for (Index i = 0; i < count; ++i) found[i] = keys[columns[i]];
  for (Index i = 0; i < count; ++i) {
    Index rank = CountBelow(found, found[i]);
    if (rank < wanted) rank += ties[rank]++;
    if (rank < wanted) nearest[rank] = columns[i];
  }
}

// For each row: its cheapest columns, their costs, and the costs of the columns in `landmarks`.
ffi::Error Nearest(ffi::ThreadPool pool, ffi::AnyBuffer costs, ffi::BufferR1<ffi::S32> landmarks,
                   ffi::ResultBufferR2<ffi::S32> nearest,
                   ffi::ResultBufferR2<ffi::F32> nearest_costs,
                   ffi::ResultBufferR2<ffi::F32> to_landmarks) {
  const Index rows = costs.dimensions()[0], size = costs.dimensions()[1];
  const Index wanted = nearest->dimensions()[1], share = std::clamp<Index>(rows / 16, 8, 128);
  const Index clusters = landmarks.element_count();
  WithNumbers(costs, [&](auto* slab) {
    InParallel(pool, Ceil(rows, share), rows * size, [&](Index task) {
      Keys keys(size), least(std::min(size, 16 * (Ceil(wanted, 4) + 33))), found(size + 1);
      for (Index at = task * share; at < std::min(rows, (task + 1) * share); ++at) {
        auto* row = slab + at * size;
        int32_t* columns = nearest->typed_data() + at * wanted;
        ReadRow(row, keys, least);
        const int32_t bound = Threshold(least, wanted, uintptr_t(row + size), size * sizeof *row);
        Rank(keys, found, Collect(keys, least, bound, wanted, found), wanted, columns);
        auto cost = [row](Index column) { return float(row[column]); };
        std::transform(columns, columns + wanted, nearest_costs->typed_data() + at * wanted, cost);
        std::transform(landmarks.typed_data(), landmarks.typed_data() + clusters,
                       to_landmarks->typed_data() + at * clusters, cost);
      }
    });
  });
  return ffi::Error::Success();
}
