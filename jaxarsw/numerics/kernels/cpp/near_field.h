// Products with a matrix that has a few entries in every row, laid out as `near_field.py` has it.
#pragma once

#include "common.h"

constexpr int kGroup = 8;

// Adds one group's terms for rows `top` to `bottom`. Tables have a batch along their last axis.
template <class T, class Batch>
void AddGroup(const int32_t* columns, const T* values, const T* __restrict table,
              T* __restrict sums, Index top, Index bottom, Batch batch, bool transposed) {
  for (Index row = top; row < bottom; ++row) {
    const int32_t* column = columns + row * kGroup;
    const T* value = values + row * kGroup;
    if (transposed) {
      UNROLLED for (int k = 0; k < kGroup; ++k) {
        for (Index b = 0; b < batch; ++b)
          sums[column[k] * batch + b] += value[k] * table[row * batch + b];
      }
      continue;
    }
    for (Index b = 0; b < batch; ++b) {
      T sum = 0;
      UNROLLED for (int k = 0; k < kGroup; ++k) sum += value[k] * table[column[k] * batch + b];
      sums[row * batch + b] += sum;
    }
  }
}

// `columns` is (groups, rows, kGroup), `values` has members before those, and `tables` is
// (members, rows, batch).
ffi::Error NearSum(ffi::ThreadPool pool, ffi::BufferR3<ffi::S32> columns, ffi::AnyBuffer values,
                   ffi::AnyBuffer tables, ffi::Result<ffi::AnyBuffer> result, bool transposed) {
  const Index groups = columns.dimensions()[0], rows = columns.dimensions()[1];
  const Index members = tables.dimensions()[0], batch = tables.dimensions()[2];
  // Transposed, each band of rows has sums of its own, which are added up in order.
  const Index bands = std::clamp<Index>(rows / 1024, 1, transposed ? 4 : 64), size = rows * batch;
  WithNumbers(tables, [&](auto* table) {
    using T = std::decay_t<decltype(*table)>;
    T* totals = (T*)result->untyped_data();
    std::fill_n(totals, members * size, 0);
    std::vector<std::vector<T>> own(members * bands);
    InParallel(pool, members * bands, values.element_count() * batch, [&](Index task) {
      const Index member = task / bands, band = task % bands;
      const Index top = rows * band / bands, bottom = rows * (band + 1) / bands;
      if (transposed && band) own[task].resize(size);
      T* sums = transposed && band ? own[task].data() : totals + member * size;
      for (Index group = 0; group < groups; ++group) {
        auto add = [&](auto batch) {
          AddGroup(columns.typed_data() + group * rows * kGroup,
                   (const T*)values.untyped_data() + (member * groups + group) * rows * kGroup,
                   table + member * size, sums, top, bottom, batch, transposed);
        };
        batch == 1 ? add(std::integral_constant<Index, 1>()) : add(batch);
      }
    });
    for (Index task = 0; task < members * bands; ++task) {
      T* sums = totals + task / bands * size;
      for (size_t at = 0; at < own[task].size(); ++at) sums[at] += own[task][at];
    }
  });
  return ffi::Error::Success();
}
