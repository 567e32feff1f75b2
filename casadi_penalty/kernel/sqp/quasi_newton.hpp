// BFGS with Powell's damping: one dense matrix for each block of the Hessian, and limited memory for the
// variables that are in no block; see many_blocks() for the exception. Everything is kept in the user's
// units, which never change.
#pragma once

#include "sqp/iterate.hpp"

namespace penalty {

class QuasiNewton {
 public:
  explicit QuasiNewton(Iterate& iterate)
      : iterate_(iterate),
        qp_(iterate.qp),
        layout_(qp_.layout),
        count_(length(layout_.loose)),
        values_(layout_.size()),
        s_(qp_.n),
        y_(qp_.n),
        bs_(qp_.n),
        block_s_(qp_.n),
        block_y_(qp_.n),
        updates_(layout_.blocks.columns()),
        steps_(layout_.rank * count_),
        changes_(layout_.rank * count_) {}

  // Start again from the identity on the scaled problem.
  void reset() {
    std::fill(values_.begin(), values_.end(), 0.0);
    std::fill(updates_.begin(), updates_.end(), 0);
    for (int k = 0; k < layout_.low_rank_offset; ++k)
      if (layout_.row[k] == layout_.column[k])
        values_[k] = (many_blocks() ? tuning.first_curvature : 1) * identity(layout_.row[k]);
    std::fill(iterate_.curvature_terms.begin(), iterate_.curvature_terms.end(), 0.0);
    pairs_ = 0;
    measured_ = false;
    load();
  }

  // Before the trial point is accepted: note the step, and the Lagrangian's gradient at its start.
  void remember() {
    const Scaling& scaling = iterate_.scaling;
    y_ = qp_.gradient;
    qp_.jacobian.add_transposed_product(qp_.jacobian_values(), qp_.solution.lam.data(), y_.data());
    for (int j = 0; j < qp_.n; ++j) {
      y_[j] /= scaling.variable[j] * scaling.cost;
      s_[j] = iterate_.model.x[j] - iterate_.point.x[j];
    }
  }

  // After it has been accepted.
  void update() {
    const Model& model = iterate_.model;
    for (int j = 0; j < qp_.n; ++j)
      y_[j] = model.lbx[j] < model.ubx[j] ? iterate_.residuals.slope[j] - y_[j] : 0;
    note_curvature_terms();
    for (int b = 0; b < layout_.blocks.columns(); ++b) update_block(b);
    if (count_) update_loose();
    if (all_finite(values_))
      load();
    else
      reset();
    if (!std::exchange(measured_, true) && max_norm(iterate_.point.lam) == 0) iterate_.note_curvature();
  }

 private:
  // One block of many may be indefinite even at a minimum, and damping it again and again blows it up. The
  // symmetric rank-one update can learn such a block, and the subproblem treats it like an exact one.
  bool many_blocks() const { return layout_.blocks.columns() >= tuning.many_blocks; }

  // The matrix is a guess along most directions, so it must not excuse a residual. The secant is a
  // measurement: |y| ≤ Σ|H · x| × max |s / x|.
  void note_curvature_terms() {
    double share = 0;
    for (int j = 0; j < qp_.n; ++j)
      if (s_[j] != 0) share = std::max(share, std::abs(s_[j] / iterate_.point.x[j]));
    for (int j = 0; j < qp_.n && share > 0; ++j) iterate_.curvature_terms[j] = std::abs(y_[j]) / share;
  }

  double identity(int j) const {
    return 1 / (iterate_.scaling.cost * iterate_.scaling.variable[j] * iterate_.scaling.variable[j]);
  }

  // Move y towards Bs until sᵀy is safely positive; returns sᵀy.
  static double damp(double* y, const double* bs, int size, double sy, double sbs) {
    if (sy >= tuning.powell_damping * sbs) return sy;
    const double share = (1 - tuning.powell_damping) * sbs / (sbs - sy);
    for (int i = 0; i < size; ++i) y[i] = share * y[i] + (1 - share) * bs[i];
    return tuning.powell_damping * sbs;
  }

  void update_block(int block) {
    const int size = layout_.blocks[block].size();
    const int* variables = layout_.blocks[block].begin();
    double *b = &values_[layout_.block_offset[block]], *s = block_s_.data(), *y = block_y_.data(),
           *bs = bs_.data();
    double moved = 0, yy = 0, ss = 0;
    for (int i = 0; i < size; ++i) {
      const int j = variables[i];
      s[i] = s_[j], y[i] = y_[j];
      moved = std::max(moved, std::abs(s[i]) / iterate_.scaling.variable[j]);
      yy += y[i] * y[i] / identity(j), ss += s[i] * s[i] * identity(j);
    }
    if (moved < 1e-13) return;
    for (int i = 0; i < size; ++i) bs[i] = dot(b + i * size, s, size);
    double sy = dot(s, y, size), sbs = dot(s, bs, size);
    const auto rescale = [&](double factor) {
      for (int k = 0; k < size * size; ++k) b[k] *= factor;
      for (int i = 0; i < size; ++i) bs[i] *= factor;
      sbs *= factor;
    };
    if (updates_[block]++ == 0 && sbs > 0) rescale(clip(std::sqrt(yy * ss) / sbs, 1e-4, 1e4));
    if (many_blocks()) {
      double rr = 0;
      for (int i = 0; i < size; ++i) y[i] -= bs[i], rr += y[i] * y[i] / identity(variables[i]);
      if (std::abs(sy - sbs) <= 1e-4 * std::sqrt(rr * ss)) return;
      for (int j = 0; j < size; ++j)
        for (int i = 0; i < size; ++i) b[j * size + i] += y[i] * y[j] / (sy - sbs);
      return;
    }
    if (!(sbs > 0)) return;
    sy = damp(y, bs, size, sy, sbs);
    const double gain = 1 / sy, loss = 1 / sbs;
    for (int j = 0; j < size; ++j)
      for (int i = 0; i < size; ++i) b[j * size + i] += gain * (y[i] * y[j]) - loss * (bs[i] * bs[j]);
  }

  double* low_rank(int k) { return &values_[layout_.low_rank_offset + k * count_]; }

  // bs ← B s, with the first `pairs` pairs.
  void multiply_loose(const double* s, int pairs, double* bs) {
    for (int i = 0; i < count_; ++i) bs[i] = values_[layout_.sparse_offset + i] * s[i];
    for (int k = 0; k < 2 * pairs; ++k) {
      const double* u = low_rank(k);
      const double along = (k % 2 ? -1 : 1) * dot(u, s, count_);
      for (int i = 0; i < count_; ++i) bs[i] += along * u[i];
    }
  }

  void update_loose() {
    double *s = block_s_.data(), *y = block_y_.data(), *bs = bs_.data();
    for (int i = 0; i < count_; ++i) s[i] = s_[layout_.loose[i]], y[i] = y_[layout_.loose[i]];
    multiply_loose(s, pairs_, bs);
    const double sbs = dot(s, bs, count_), raw = dot(s, y, count_);
    if (!(sbs > 0)) return;
    const double sy = pairs_ == 0 && raw > 0 ? raw : damp(y, bs, count_, raw, sbs);
    if (pairs_ == layout_.rank) {
      std::copy(steps_.begin() + count_, steps_.end(), steps_.begin());
      std::copy(changes_.begin() + count_, changes_.end(), changes_.begin());
      --pairs_;
    }
    std::copy_n(s, count_, &steps_[pairs_ * count_]);
    std::copy_n(y, count_, &changes_[pairs_ * count_]);
    ++pairs_;

    double ss = 0;
    for (int i = 0; i < count_; ++i) ss += s[i] * s[i] * identity(layout_.loose[i]);
    for (int i = 0; i < count_; ++i)
      values_[layout_.sparse_offset + i] = sy / ss * identity(layout_.loose[i]);
    for (int k = 0; k < pairs_; ++k) {
      const double *step = &steps_[k * count_], *change = &changes_[k * count_];
      multiply_loose(step, k, bs);
      const double gain = 1 / std::sqrt(dot(step, change, count_)),
                   loss = 1 / std::sqrt(dot(step, bs, count_));
      for (int i = 0; i < count_; ++i)
        low_rank(2 * k)[i] = gain * change[i], low_rank(2 * k + 1)[i] = loss * bs[i];
    }
  }

  void load() {
    const Vector& unit = iterate_.scaling.variable;
    const double cost = iterate_.scaling.cost, root = std::sqrt(cost);
    double* to = qp_.hessian_values();
    for (int b = 0, k = 0; b < layout_.blocks.columns(); ++b)
      for (int j : layout_.blocks[b])
        for (int i : layout_.blocks[b]) to[k] = values_[k] * cost * (unit[i] * unit[j]), ++k;
    for (int k = layout_.sparse_offset; k < layout_.size(); ++k) {
      const double own = unit[layout_.column[k]];
      to[k] = values_[k] * own * (k < layout_.low_rank_offset ? cost * own : root);
    }
    iterate_.hessian_loaded();
  }

  Iterate& iterate_;
  QpSolver& qp_;
  const HessianLayout& layout_;
  int count_, pairs_ = 0;
  bool measured_ = false;
  Vector values_, s_, y_, bs_, block_s_, block_y_;
  Indices updates_;
  Vector steps_, changes_;  // the stored pairs, oldest first
};

}  // namespace penalty
