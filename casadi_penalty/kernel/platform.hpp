// All that the kernel needs beyond standard C++17, for GCC and Clang on any system.
#pragma once

#include <cstdint>

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif
// Loading a library takes memory from the heap.
#if defined(__AVX2__) && defined(__GLIBC__) && !defined(PENALTY_NO_HEAP)
#define PENALTY_LIBMVEC
#include <dlfcn.h>
#endif

#if !defined(__GNUC__) && !defined(__clang__)
#error \
    "The kernel needs vector types, which GCC and Clang have. On Windows, use MinGW-w64 or install a wheel."
#endif

#define PENALTY_RESTRICT __restrict

// An export has no exceptions, no clock and no threads, which some embedded toolchains lack.
#ifdef PENALTY_EXPORTED
#define PENALTY_NO_THREADS
#endif

// A processor with no operating system has no storage for each thread.
#if defined(__unix__) || defined(__APPLE__) || defined(_WIN32)
#define PENALTY_THREAD_LOCAL thread_local
#else
#define PENALTY_THREAD_LOCAL
#endif

namespace penalty {

// One AVX2 register; other builds split it into narrower ones.
constexpr int kLanes = 4;
typedef double Pack __attribute__((vector_size(32)));
typedef double UnalignedPack __attribute__((vector_size(32), aligned(8), may_alias));

inline void prefetch(const double* address) { __builtin_prefetch(address); }

inline bool has_avx2() {
#if defined(__x86_64__)
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return false;
#endif
}

using PackFunction = Pack (*)(Pack, Pack);

// glibc's vector maths is four times as fast as its scalar maths, but not everywhere to be had.
inline PackFunction vector_version([[maybe_unused]] const char* name, PackFunction fallback) {
#ifdef PENALTY_LIBMVEC
  static void* const library = dlopen("libmvec.so.1", RTLD_NOW);
  if (void* found = library && name ? dlsym(library, name) : nullptr)
    return reinterpret_cast<PackFunction>(found);
#endif
  return fallback;
}

// Fill that decays along a long horizon ends in subnormal numbers, which cost 100 cycles each on x86.
class FlushSubnormals {
#if defined(__SSE2__)
 public:
  FlushSubnormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_;
#else
 public:
  FlushSubnormals() {}
#endif
};

}  // namespace penalty
