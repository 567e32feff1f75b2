// Partial LDLᵀ of one dense symmetric front, with 1×1 and 2×2 threshold pivots.
#pragma once

#include <functional>

#include "linalg/product.hpp"
#include "linalg/substitution.hpp"

namespace penalty {

// Bounds the entries of L by its inverse. A smaller one delays fewer pivots and needs more refinement.
constexpr double kPivotThreshold = 1e-7;

// The inverse of a 2×2 pivot.
struct PairPivot {
  // One whose determinant has lost more than this is better taken as two.
  static constexpr double kCancellation = 1e-3;
  double a, b, c;
  int negative;
  bool sound;  // whether its determinant survived cancellation

  PairPivot(double first, double coupling, double second) {
    const double determinant = first * second - coupling * coupling, inverse = 1 / determinant;
    a = second * inverse, b = -coupling * inverse, c = first * inverse;
    negative = determinant < 0 ? 1 : first < 0 ? 2 : 0;
    sound = std::abs(determinant) > kCancellation * coupling * coupling;
  }
};

// Calls `poll`, which may throw to end a factorisation, every few milliseconds of work.
struct Pulse {
  static constexpr double kFlops = 1e8;
  const std::function<void()>* poll = nullptr;
  double flops = 0;

  void spend(double more) {
    if ((flops += more) < kFlops) return;
    flops = 0;
    if (poll) (*poll)();
  }
};

// A front is column-major with stride round_up(size) and kLanes spare columns. Only its lower triangle
// counts, and its padding rows are zero. Factoring leaves the strictly lower part of L in the first
// columns, zero from the Pack that holds the diagonal down to the diagonal, and the Schur complement
// in the rest.
class FrontFactoriser {
 public:
  int negative = 0;  // running count of negative eigenvalues of D

  int threads = 1;
  Pulse pulse;

  void reserve(size_t stride) {
    if (stride <= widest_) return;
    widest_ = stride;
    const size_t depth = std::min<size_t>(panel_width(stride), stride) + 4;
    work_.reserve(stride * depth + kLanes);
    product_.reserve(stride, depth);
    used_column_.resize(depth), used_weight_.resize(depth);
  }

  // Eliminate as many of the first `candidates` indices as is stable, and then unstably until no more than
  // `most_delayed` are left. `index` is permuted with the rows. D⁻¹ goes to `diagonal` and `coupling`,
  // whose entry k joins k and k + 1. Without `in_order`, the planned order has failed and is not tried.
  int factor(double* front, int size, int candidates, int most_delayed, int* index, double* diagonal,
             double* coupling, bool in_order = true) {
    a_ = front, size_ = size, stride_ = round_up(size), index_ = index;
    diagonal_ = diagonal, coupling_ = coupling;
    reserve(stride_);
    const int width = panel_width(stride_);
    done_ = panel_ = 0;
    for (threshold_ = kPivotThreshold;;) {
      const int before = done_;
      for (int untried = candidates; done_ < untried;) {
        const bool taken = in_order && (untried - done_ >= 4 ? take_in_order<4>()
                                                             : untried - done_ >= 2 && take_in_order<2>());
        if (!taken && !pivot(candidates)) swap(done_, --untried, 0);
        if (done_ - panel_ >= width) update_rest();
      }
      if (candidates - done_ <= most_delayed) break;
      if (done_ == before) threshold_ = threshold_ > kLeastThreshold ? threshold_ * kEasing : 0;
    }
    update_rest();
    return done_;
  }

 private:
  // Pivots between updates of the rest. A wider panel passes less often over a large front, but the work
  // within it is slower, and on one thread.
  static constexpr int kWidestPanel = 128;
  static int panel_width(size_t stride) { return stride < 200 ? 32 : stride < 1500 ? 64 : kWidestPanel; }
  // When too many pivots would be delayed, the threshold falls by this factor at a time, and below the least
  // to 0.
  static constexpr double kEasing = 1e-4, kLeastThreshold = 1e-13;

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
    const PairPivot first(u[k], u[k + 1], v[k + 1]);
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
    const PairPivot second(y[k + 2] - p2 * u2 - q2 * v2, y[k + 3] - p3 * u2 - q3 * v2,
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
      return take_pair(u, v, PairPivot(a, b, c));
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

  bool take_pair(const double* u, const double* v, const PairPivot& pair) {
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

  // Apply the panel's pivots to every later column.
  void update_rest() {
    if (done_ == panel_) return;
    pulse.spend(double(size_ - panel_) * (size_ - panel_) * (done_ - panel_));
    product_.subtract({column(panel_), scaled(panel_), a_, done_ - panel_, done_, size_, size_t(stride_)},
                      threads);
    panel_ = done_;
  }

  double *a_ = nullptr, *diagonal_ = nullptr, *coupling_ = nullptr;
  int* index_ = nullptr;
  double threshold_ = kPivotThreshold;
  int size_ = 0, stride_ = 0, done_ = 0, panel_ = 0;
  size_t widest_ = 0;
  Arena work_;
  PanelProduct product_;
  // The panel's pivots that touch the column in hand.
  List<const double*> used_column_;
  Vector used_weight_;
};

}  // namespace penalty
