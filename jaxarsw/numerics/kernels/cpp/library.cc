// The library's entry points, which `native.py` calls through `jax.ffi`.
//
// `hatch_build.py` compiles this file once for each set of instructions. XLA flushes denormal
// numbers to zero on all its threads, so they cost nothing here either.

#include "near_field.h"
#include "nearest.h"
#include "sweep.h"

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(sweep, Sweep,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::BufferR0<ffi::S32>>()
                                  .Arg<ffi::AnyBuffer>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<Numbers>("power")
                                  .Attr<Numbers>("diagonal")
                                  .Attr<ffi::Span<const double>>("cutoff")
                                  .Attr<Numbers>("kernel_of")
                                  .Attr<Numbers>("transposed"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(nearest, Nearest,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::BufferR1<ffi::S32>>()
                                  .Ret<ffi::BufferR2<ffi::S32>>()
                                  .Ret<ffi::BufferR2<ffi::F32>>()
                                  .Ret<ffi::BufferR2<ffi::F32>>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(near_sum, NearSum,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<ffi::BufferR3<ffi::S32>>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Ret<ffi::AnyBuffer>()
                                  .Attr<bool>("transposed"));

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
