// The update of a front by a panel of pivots: C ← C - L Wᵀ, on and below the diagonal.
#pragma once

#include "parallel.hpp"

namespace penalty {

class PanelProduct {
 public:
  // L, W and C are column-major and share their rows. C's columns from `first` to `size` are updated, in
  // tiles that may spill above the diagonal and into kLanes spare columns.
  struct Operands {
    const double *l, *w;
    double* c;
    int depth, first, size;
    size_t stride;
  };

  void reserve(size_t stride, int depth) {
    if (stride >= kWorthPacking) packed_.reserve(2 * (stride + kHeight) * depth);
  }

  void subtract(const Operands& o, int threads) {
    if (o.size - o.first >= kWorthPacking) return subtract_packed(o, threads);
    for (int j = o.first, rows = static_cast<int>(o.stride); j < o.size; j += kLanes)
      for (int i = round_down(j); i < rows; i += kHeight)
        subtract_tile(rows - i, o.l + i, o.stride, o.w + j, o.stride, o, i, j);
  }

 private:
  // A tile fills the registers, and a strip of L the second-level cache.
  static constexpr int kHeight = 3 * kLanes, kStrip = 12 * kHeight;
  // Below this order the operands stay in the first-level cache as they are.
  static constexpr int kWorthPacking = 96;
  // Starting a thread costs about as much as this many flops.
  static constexpr double kThreadFlops = 4e6;

  void subtract_packed(const Operands& o, int threads) {
    reserve(o.stride, o.depth);
    const int top = round_down(o.first), rows = static_cast<int>(o.stride);
    double *w = packed_.data(), *l = w + (o.stride + kHeight) * o.depth;
    for (int j = o.first; j < o.size; j += kLanes)
      for (int t = 0; t < o.depth; ++t)
        store(w + size_t(j - o.first) * o.depth + t * kLanes, load(o.w + t * o.stride + j));
    const int strips = (rows - top + kStrip - 1) / kStrip;
    const double flops = std::pow(rows - top, 2) * o.depth;
    // The lowest strips are the widest, so they start first.
    parallel_for(static_cast<int>(std::min<double>(threads, flops / kThreadFlops)), strips, [&](int item) {
      const int begin = top + (strips - 1 - item) * kStrip, end = std::min(begin + kStrip, rows);
      const auto sliver = [&](int i) { return l + size_t(i - top) * o.depth; };
      for (int t = 0; t < o.depth; ++t)
        for (int i = begin; i < end; i += kHeight)
          for (int k = 0; k < std::min(kHeight, end - i); k += kLanes)
            store(sliver(i) + t * kHeight + k, load(o.l + t * o.stride + i + k));
      for (int j = o.first; j < std::min(o.size, end); j += kLanes)
        for (int i = begin + std::max(j - begin, 0) / kHeight * kHeight; i < end; i += kHeight)
          subtract_tile(end - i, sliver(i), kHeight, w + size_t(j - o.first) * o.depth, kLanes, o, i, j);
    });
  }

  static void subtract_tile(int rows, const double* l, size_t l_step, const double* w, size_t w_step,
                            const Operands& o, int i, int j) {
    const auto run = rows >= kHeight ? tile<3> : rows > kLanes ? tile<2> : tile<1>;
    run(l, l_step, w, w_step, o.depth, o.c + j * o.stride + i, o.stride);
  }

  template <int kPacks>
  static void tile(const double* l, size_t l_step, const double* w, size_t w_step, int depth, double* c,
                   size_t stride) {
    Pack sum[kLanes][kPacks] = {};
    for (int k = 0; k < kLanes; ++k) prefetch(c + k * stride), prefetch(c + k * stride + kPacks * kLanes - 1);
    for (int t = 0; t < depth; ++t, l += l_step, w += w_step)
      for (int k = 0; k < kLanes; ++k)
        for (int p = 0; p < kPacks; ++p) sum[k][p] += load(l + p * kLanes) * w[k];
    for (int k = 0; k < kLanes; ++k, c += stride)
      for (int p = 0; p < kPacks; ++p) store(c + p * kLanes, load(c + p * kLanes) - sum[k][p]);
  }

  Arena packed_;
};

}  // namespace penalty
