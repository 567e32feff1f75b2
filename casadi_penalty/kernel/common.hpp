// Array types and the four-lane vector that every hot loop uses.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <string>
#include <utility>

#include "memory.hpp"

namespace penalty {

using Vector = List<double>;
using Indices = List<int>;

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kEpsilon = std::numeric_limits<double>::epsilon();

inline void require(bool holds, const char* message) {
  if (!holds) fail(message);
}

inline bool all_within(const Indices& indices, int low, int end) {
  return std::all_of(indices.begin(), indices.end(), [&](int i) { return low <= i && i < end; });
}

template <class T>
int length(const List<T>& v) {
  return static_cast<int>(v.size());
}

inline Pack load(const double* from) { return *reinterpret_cast<const UnalignedPack*>(from); }
inline void store(double* to, Pack value) { *reinterpret_cast<UnalignedPack*>(to) = value; }
inline Pack broadcast(double x) { return Pack{x, x, x, x}; }
inline Pack larger(Pack a, Pack b) { return a > b ? a : b; }
inline Pack magnitude(Pack a) { return larger(a, -a); }
inline double lane_sum(Pack a) { return (a[0] + a[2]) + (a[1] + a[3]); }
inline double lane_max(Pack a) { return std::max(std::max(a[0], a[2]), std::max(a[1], a[3])); }
constexpr int round_down(int i) { return i & ~(kLanes - 1); }
constexpr int round_up(int i) { return round_down(i + kLanes - 1); }

inline double dot(const double* a, const double* b, int n) {
  Pack sum{};
  int i = 0;
  for (; i + kLanes <= n; i += kLanes) sum += load(a + i) * load(b + i);
  double total = lane_sum(sum);
  for (; i < n; ++i) total += a[i] * b[i];
  return total;
}
inline double dot(const Vector& a, const Vector& b) { return dot(a.data(), b.data(), length(a)); }

// NaN entries may be passed over: check with all_finite.
inline double max_norm(const double* a, int n) {
  Pack most{};
  int i = 0;
  for (; i + kLanes <= n; i += kLanes) most = larger(magnitude(load(a + i)), most);
  double result = lane_max(most);
  for (; i < n; ++i) result = std::max(result, std::abs(a[i]));
  return result;
}
inline double max_norm(const Vector& a) { return max_norm(a.data(), length(a)); }

inline bool all_finite(const double* a, int n) {
  Pack sum{};
  int i = 0;
  for (; i + kLanes <= n; i += kLanes) sum += load(a + i) * 0.0;
  double total = lane_sum(sum);
  for (; i < n; ++i) total += a[i] * 0.0;
  return total == 0;
}
inline bool all_finite(const Vector& a) { return all_finite(a.data(), length(a)); }

inline double clip(double x, double low, double high) { return std::min(std::max(x, low), high); }

// Storage on a cache-line boundary that only grows, so repeated solves allocate nothing.
class Arena {
 public:
  double* data() { return storage_.data() + skip_; }
  const double* data() const { return storage_.data() + skip_; }

  // Make room for `size` numbers, keeping the first `keep`.
  void reserve(size_t size, size_t keep = 0) {
    if (size + kLine <= storage_.size()) return;
    Vector grown(size + (storage_.empty() ? 0 : size / 8) + kLine);
    const size_t skip = (kLine - reinterpret_cast<uintptr_t>(grown.data()) / sizeof(double) % kLine) % kLine;
    if (keep) std::copy_n(data(), keep, grown.data() + skip);
    storage_.swap(grown);
    skip_ = skip;
  }

 private:
  static constexpr size_t kLine = 8;
  Vector storage_;
  size_t skip_ = 0;
};

// A seeded sequence in (-1, 1) that is the same on every platform.
class Noise {
 public:
  explicit Noise(uint64_t seed) : state_(seed * 0x9E3779B97F4A7C15ull + 1) {}
  double operator()() {
    state_ = state_ * 6364136223846793005ull + 1442695040888963407ull;
    return static_cast<double>(state_ >> 11) * 0x1p-52 - 1;
  }

 private:
  uint64_t state_;
};

// Union-find.
class Partition {
 public:
  explicit Partition(int size) : parent_(size) {
    for (int i = 0; i < size; ++i) parent_[i] = i;
  }
  int find(int i) {
    while (parent_[i] != i) i = parent_[i] = parent_[parent_[i]];
    return i;
  }
  void join(int i, int j) { parent_[find(i)] = find(j); }

 private:
  Indices parent_;
};

}  // namespace penalty
