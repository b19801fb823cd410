// The exponential, as `exponential.py` has it in JAX.
#pragma once

#include "common.h"

// Of 2^x between -1/2 and 1/2, the highest power first: Taylor's series, economised.
constexpr float kSeries32[] = {0.0013390867351353243, 0.00966637369320806, 0.05550357104253053,
                               0.24022348940946978,   0.6931471880293425,  1};
constexpr double kSeries64[] = {7.072586214560616e-09,
                                1.0205905949661048e-07,
                                1.3215442586429442e-06,
                                1.5252672922171316e-05,
                                0.00015403530441738842,
                                0.0013333558200798775,
                                0.009618129107606887,
                                0.05550410866465165,
                                0.24022650695910094,
                                0.6931471805599461,
                                1};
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
#if defined(__x86_64__)
  asm("" : "+x"(lowest), "+x"(highest));  // GCC has no quick maximum for a constant that it knows
#endif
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
