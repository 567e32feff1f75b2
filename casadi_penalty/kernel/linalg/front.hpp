// Partial LDLᵀ of one dense symmetric front, with 1×1 and 2×2 threshold pivots.
#pragma once

#include "common.hpp"

namespace penalty {

// A front is column-major with stride round_up(size) and kLanes spare columns. Only its lower triangle
// counts, and its padding rows are zero. Factoring leaves the strictly lower part of L in the first
// columns, zero from the Pack that holds the diagonal down to the diagonal, and the Schur complement
// in the rest.
class FrontFactoriser {
 public:
  int negative = 0;  // running count of negative eigenvalues of D

  void reserve(size_t stride) { work_.reserve(stride * (kPanel + 4) + kLanes); }

  // Eliminate as many of the first `candidates` indices as is stable, and then unstably until no more than
  // `most_delayed` are left. `index` is permuted with the rows. D⁻¹ goes to `diagonal` and `coupling`,
  // whose entry k joins k and k + 1.
  int factor(double* front, int size, int candidates, int most_delayed, int* index, double* diagonal,
             double* coupling) {
    a_ = front, size_ = size, stride_ = round_up(size), index_ = index;
    diagonal_ = diagonal, coupling_ = coupling;
    reserve(stride_);
    done_ = panel_ = 0;
    for (threshold_ = kThreshold;;) {
      const int before = done_;
      for (int untried = candidates; done_ < untried;) {
        const bool taken =
            untried - done_ >= 4 ? take_in_order<4>() : untried - done_ >= 2 && take_in_order<2>();
        if (!taken && !pivot(candidates)) swap(done_, --untried, 0);
        if (done_ - panel_ >= kPanel) update_rest();
      }
      if (candidates - done_ <= most_delayed) break;
      if (done_ == before) threshold_ = threshold_ > 1e-13 ? threshold_ * 1e-4 : 0;
    }
    update_rest();
    return done_;
  }

 private:
  // Bounds the entries of L by its inverse. A smaller one delays fewer pivots and needs more refinement.
  static constexpr double kThreshold = 1e-7;
  // A 2×2 pivot whose determinant has lost more than this is better taken as two.
  static constexpr double kCancellation = 1e-3;
  // Pivots between updates of the rest; this many columns stay in the cache.
  static constexpr int kPanel = 32;

  double* column(int j) const { return a_ + static_cast<size_t>(j) * stride_; }
  // Column j of L D, for the pivots of the current panel.
  double* scaled(int j) { return work_.data() + static_cast<size_t>(j - panel_) * stride_; }

  template <int kPacks>
  void subtract_panel(const double* from, double* to, int i, int count) {
    Pack sum[kPacks];
    for (int p = 0; p < kPacks; ++p) sum[p] = load(from + i + p * kLanes);
    for (int t = 0; t < count; ++t) {
      const double* l = used_column_[t] + i;
      for (int p = 0; p < kPacks; ++p) sum[p] -= load(l + p * kLanes) * used_weight_[t];
    }
    for (int p = 0; p < kPacks; ++p) store(to + i + p * kLanes, sum[p]);
  }

  // Column j of the current Schur complement.
  void current_column(int j, double* to) {
    const double* from = column(j);
    int i = round_down(done_);
    if (j != done_) {
      std::fill(to + i, to + done_, 0.0);
      for (int k = done_; k < j; ++k) to[k] = column(k)[j];
      std::copy(from + j, from + stride_, to + j);
      from = to;
    }
    int count = 0;  // fronts hold many zeros, so list the pivots that touch this column
    const double *weight = scaled(panel_) + j, *l = column(panel_);
    for (int t = panel_; t < done_; ++t, weight += stride_, l += stride_) {
      used_column_[count] = l;
      used_weight_[count] = *weight;
      count += *weight != 0;
    }
    for (; i + 6 * kLanes <= stride_; i += 6 * kLanes) subtract_panel<6>(from, to, i, count);
    switch ((stride_ - i) / kLanes) {
      case 5:
        return subtract_panel<5>(from, to, i, count);
      case 4:
        return subtract_panel<4>(from, to, i, count);
      case 3:
        return subtract_panel<3>(from, to, i, count);
      case 2:
        return subtract_panel<2>(from, to, i, count);
      case 1:
        return subtract_panel<1>(from, to, i, count);
    }
  }

  // The Pack at row i, with the rows up to `last` cleared.
  static Pack below(const double* w, int i, int last) {
    return Pack{0, 1, 2, 3} > broadcast(last - i) ? load(w + i) : Pack{};
  }

  double largest_below(const double* w, int last) const {
    int i = round_down(last);
    Pack most = magnitude(below(w, i, last));
    for (i += kLanes; i < stride_; i += kLanes) most = larger(magnitude(load(w + i)), most);
    return lane_max(most);
  }

  template <int kColumns, int kPacks>
  void subtract_panel_from_next(int i) {
    Pack sum[kColumns][kPacks];
    for (int c = 0; c < kColumns; ++c)
      for (int p = 0; p < kPacks; ++p) sum[c][p] = load(column(done_ + c) + i + p * kLanes);
    const double *l = column(panel_) + i, *w = scaled(panel_) + done_;
    for (int t = panel_; t < done_; ++t, l += stride_, w += stride_)
      for (int c = 0; c < kColumns; ++c)
        for (int p = 0; p < kPacks; ++p) sum[c][p] -= load(l + p * kLanes) * w[c];
    for (int c = 0; c < kColumns; ++c)
      for (int p = 0; p < kPacks; ++p) store(scaled(done_ + c) + i + p * kLanes, sum[c][p]);
  }

  // The inverse of a 2×2 pivot.
  struct Pair {
    double a, b, c;
    int negative;
    bool sound;  // whether its determinant survived cancellation

    Pair(double first, double coupling, double second) {
      const double determinant = first * second - coupling * coupling, inverse = 1 / determinant;
      a = second * inverse, b = -coupling * inverse, c = first * inverse;
      negative = determinant < 0 ? 1 : first < 0 ? 2 : 0;
      sound = std::abs(determinant) > kCancellation * coupling * coupling;
    }
  };

  // The fast path: take the next columns as 2×2 pivots, in the order that the analysis proposed, and check
  // their stability together. Column by column, each division and each test would wait for the last.
  template <int kColumns>
  bool take_in_order() {
    const int k = done_, top = round_down(k), stride = stride_;
    int i = top;
    for (; i + 3 * kLanes <= stride; i += 3 * kLanes) subtract_panel_from_next<kColumns, 3>(i);
    if (i + 2 * kLanes == stride) subtract_panel_from_next<kColumns, 2>(i);
    if (i + kLanes == stride) subtract_panel_from_next<kColumns, 1>(i);

    double *u = scaled(k), *v = u + stride, *y = v + stride, *z = y + stride;
    const Pair first(u[k], u[k + 1], v[k + 1]);
    if (!first.sound) return false;
    Pack most{};
    if constexpr (kColumns == 2) {
      for (i = top; i < stride; i += kLanes) {
        const Pack ui = below(u, i, k + 1), vi = below(v, i, k + 1);
        most = larger(larger(magnitude(first.a * ui + first.b * vi), magnitude(first.b * ui + first.c * vi)),
                      most);
      }
      return lane_max(most) * threshold_ <= 1 && take_pair(u, v, first);
    }
    const double u2 = u[k + 2], v2 = v[k + 2], u3 = u[k + 3], v3 = v[k + 3];
    const double p2 = first.a * u2 + first.b * v2, q2 = first.b * u2 + first.c * v2;
    const double p3 = first.a * u3 + first.b * v3, q3 = first.b * u3 + first.c * v3;
    const Pair second(y[k + 2] - p2 * u2 - q2 * v2, y[k + 3] - p3 * u2 - q3 * v2,
                      z[k + 3] - p3 * u3 - q3 * v3);
    Pack most_second{};
    for (i = top; i < stride; i += kLanes) {
      const Pack ui = below(u, i, k + 1), vi = below(v, i, k + 1);
      const Pack p = first.a * ui + first.b * vi, q = first.b * ui + first.c * vi;
      store(y + i, load(y + i) - p * u2 - q * v2);
      store(z + i, load(z + i) - p * u3 - q * v3);
      const Pack yi = below(y, i, k + 3), zi = below(z, i, k + 3);
      most = larger(larger(magnitude(p), magnitude(q)), most);
      most_second =
          larger(larger(magnitude(second.a * yi + second.b * zi), magnitude(second.b * yi + second.c * zi)),
                 most_second);
    }
    if (!(lane_max(most) * threshold_ <= 1)) return false;
    take_pair(u, v, first);
    if (second.sound && lane_max(most_second) * threshold_ <= 1) take_pair(y, z, second);
    return true;
  }

  // The careful path: a 1×1 pivot, or a 2×2 one with the largest entry's row.
  bool pivot(int candidates) {
    const int k = done_;
    double *u = scaled(k), *v = scaled(k + 1);
    current_column(k, u);
    if (std::abs(u[k]) >= threshold_ * largest_below(u, k) || threshold_ == 0) return take_single(u);

    int r = k;
    double largest = 0;
    for (int i = k + 1; i < candidates; ++i)
      if (std::abs(u[i]) > largest) largest = std::abs(u[r = i]);
    if (r == k) return false;
    current_column(r, v);
    swap(k + 1, r, 2);
    const double a = u[k], b = u[k + 1], c = v[k + 1], determinant = a * c - b * b;
    const double rest_u = largest_below(u, k + 1), rest_v = largest_below(v, k + 1);
    const double growth =
        std::max(std::abs(c) * rest_u + largest * rest_v, largest * rest_u + std::abs(a) * rest_v);
    if (std::abs(determinant) > std::max(threshold_ * growth, 0.1 * b * b))
      return take_pair(u, v, Pair(a, b, c));
    if (std::abs(c) >= threshold_ * std::max(largest, rest_v)) {
      swap(k, k + 1, 2);
      std::copy(v + round_down(k), v + stride_, u + round_down(k));
      return take_single(u);
    }
    swap(k + 1, r, 0);  // r may be one that was tried already
    return false;
  }

  bool take_single(const double* u) {
    const int k = done_++;
    const double inverse = u[k] == 0 ? 0 : 1 / u[k];
    negative += u[k] < 0;
    diagonal_[k] = inverse, coupling_[k] = 0;
    double* l = column(k);
    int i = round_down(k);
    store(l + i, below(u, i, k) * inverse);
    for (i += kLanes; i < stride_; i += kLanes) store(l + i, load(u + i) * inverse);
    return true;
  }

  bool take_pair(const double* u, const double* v, const Pair& pair) {
    const int k = done_;
    done_ += 2;
    negative += pair.negative;
    const double a = pair.a, b = pair.b, c = pair.c;
    diagonal_[k] = a, coupling_[k] = b, diagonal_[k + 1] = c, coupling_[k + 1] = 0;
    double *first = column(k), *second = column(k + 1);
    for (int i = round_down(k); i < stride_; i += kLanes) {
      const Pack x = below(u, i, k + 1), y = below(v, i, k + 1);
      store(first + i, a * x + b * y);
      store(second + i, b * x + c * y);
    }
    return true;
  }

  // Exchange indices i <= j, also in the `extra` columns that are being tried as pivots.
  void swap(int i, int j, int extra) {
    if (i == j) return;
    std::swap(index_[i], index_[j]);
    for (int t = panel_; t < done_ + extra; ++t) std::swap(scaled(t)[i], scaled(t)[j]);
    for (int t = 0; t < i; ++t) std::swap(column(t)[i], column(t)[j]);
    std::swap(column(i)[i], column(j)[j]);
    for (int t = i + 1; t < j; ++t) std::swap(column(i)[t], column(t)[j]);
    std::swap_ranges(column(i) + j + 1, column(i) + size_, column(j) + j + 1);
  }

  template <int kPacks>
  void update_tile(int i, int j) {
    Pack sum[kLanes][kPacks] = {};
    const double *l = column(panel_) + i, *w = scaled(panel_) + j;
    for (int t = panel_; t < done_; ++t, l += stride_, w += stride_)
      for (int c = 0; c < kLanes; ++c)
        for (int p = 0; p < kPacks; ++p) sum[c][p] += load(l + p * kLanes) * w[c];
    for (int c = 0; c < kLanes; ++c) {
      double* to = column(j + c) + i;
      for (int p = 0; p < kPacks; ++p) store(to + p * kLanes, load(to + p * kLanes) - sum[c][p]);
    }
  }

  // Apply the panel's pivots to every later column, in tiles that live in registers.
  void update_rest() {
    if (done_ == panel_) return;
    constexpr int kRows = 8 * 3 * kLanes;  // a strip of the panel that fits the first-level cache
    for (int top = round_down(done_); top < stride_; top += kRows) {
      const int bottom = std::min(top + kRows, stride_);
      for (int j = done_; j < std::min(size_, bottom); j += kLanes) {
        int i = std::max(top, round_down(j));
        for (; i + 3 * kLanes <= bottom; i += 3 * kLanes) update_tile<3>(i, j);
        if (i + 2 * kLanes == bottom) update_tile<2>(i, j);
        if (i + kLanes == bottom) update_tile<1>(i, j);
      }
    }
    panel_ = done_;
  }

  double *a_ = nullptr, *diagonal_ = nullptr, *coupling_ = nullptr;
  int* index_ = nullptr;
  double threshold_ = kThreshold;
  int size_ = 0, stride_ = 0, done_ = 0, panel_ = 0;
  Arena work_;
  const double* used_column_[kPanel + 4];
  double used_weight_[kPanel + 4];
};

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
