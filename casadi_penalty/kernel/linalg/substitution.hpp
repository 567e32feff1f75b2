// Solving with the L of one dense front; front.hpp describes its layout.
#pragma once

#include "common.hpp"

namespace penalty {

// y ← x[index] from `first` on, padded like a column.
inline void gather(const double* x, const int* index, int first, int size, double* y) {
  if (size > 0) store(y + round_up(size) - kLanes, Pack{});
  for (int k = first; k < size; ++k) y[k] = x[index[k]];
}

// y ← L⁻¹ y over one factored front; y is padded like a column.
inline void forward_substitute(const double* l, int stride, int pivots, double* y) {
  int k = 0;
  for (; k + kLanes <= pivots; k += kLanes, l += kLanes * static_cast<size_t>(stride)) {
    const double *l1 = l + stride, *l2 = l1 + stride, *l3 = l2 + stride;
    const double y0 = y[k], y1 = y[k + 1] - l[k + 1] * y0, y2 = y[k + 2] - l[k + 2] * y0 - l1[k + 2] * y1;
    const double y3 = y[k + 3] - l[k + 3] * y0 - l1[k + 3] * y1 - l2[k + 3] * y2;
    for (int i = k; i < stride; i += kLanes)
      store(y + i,
            load(y + i) - load(l + i) * y0 - load(l1 + i) * y1 - load(l2 + i) * y2 - load(l3 + i) * y3);
  }
  for (; k < pivots; ++k, l += stride) {
    const double yk = y[k];
    for (int i = round_down(k); i < stride; i += kLanes) store(y + i, load(y + i) - load(l + i) * yk);
  }
}

// y ← L⁻ᵀ y over one factored front.
inline void back_substitute(const double* l, int stride, int pivots, double* y) {
  int k = pivots;
  l += static_cast<size_t>(pivots) * stride;
  while (k % kLanes) {
    --k, l -= stride;
    Pack sum{};
    int i = stride - kLanes;
    for (; i > k; i -= kLanes) sum += load(l + i) * load(y + i);
    double rest = y[k] - lane_sum(sum);
    for (i += kLanes - 1; i > k; --i) rest -= l[i] * y[i];
    y[k] = rest;
  }
  while (k > 0) {
    k -= kLanes, l -= kLanes * static_cast<size_t>(stride);
    const double *l1 = l + stride, *l2 = l1 + stride, *l3 = l2 + stride;
    Pack s0{}, s1{}, s2{}, s3{};
    for (int i = stride - kLanes; i > k; i -= kLanes) {
      const Pack yi = load(y + i);
      s0 += load(l + i) * yi, s1 += load(l1 + i) * yi, s2 += load(l2 + i) * yi, s3 += load(l3 + i) * yi;
    }
    const double y3 = y[k + 3] - lane_sum(s3), y2 = y[k + 2] - lane_sum(s2) - l2[k + 3] * y3;
    const double y1 = y[k + 1] - lane_sum(s1) - l1[k + 3] * y3 - l1[k + 2] * y2;
    const double y0 = y[k] - lane_sum(s0) - l[k + 3] * y3 - l[k + 2] * y2 - l[k + 1] * y1;
    store(y + k, Pack{y0, y1, y2, y3});
  }
}

}  // namespace penalty
