// The one linear system behind every method here:  [H + Dx, Jᵀ; J, -Dy].
#pragma once

#include <functional>
#include <optional>

#include "linalg/ldl.hpp"
#include "qp/problem.hpp"

namespace penalty {

class Kkt {
 public:
  // A diagonal this large pins its unknown at zero, so one pattern serves every active set.
  static constexpr double kPinned = 1e40;
  // Keeps dependent rows solvable. It acts on the change in the multipliers, so it biases nothing.
  static constexpr double kDualRegularisation = 1e-12;
  // The same for an inequality whose barrier already gives it a diagonal. More would swamp ∇gH⁻¹∇gᵀ where the
  // rows are second differences on a fine mesh, and the interior point's steps would not meet them.
  static constexpr double kBesideABarrier = 1e-20;

  // More of that, for inequalities.
  double inequality_regularisation = 0;

  // The methods make no further factorisation once the first of these has reached the second.
  int factorisations = 0, limit = INT_MAX;
  bool is_spent() const { return factorisations >= limit; }
  // Called before each factorisation, and within long ones; it may throw to end the solve.
  std::function<void()> poll = [] {};
  // The right-hand side, which solve() replaces by the solution: variables, then rows.
  Vector vector;

  Kkt(Qp& qp, Means means) : vector(qp.order()), qp_(qp), means_(std::move(means)), hollow_(qp.order()) {}

  // Order the matrix, unless that has been done for the same equalities.
  void prepare() {
    bool same = ldl_.has_value();
    for (int i = 0; i < qp_.m; ++i) {
      same &= hollow_[qp_.n + i] == qp_.is_equality(i);
      hollow_[qp_.n + i] = qp_.is_equality(i);
    }
    if (same) return;
    ldl_.reset();
    for (int j = 0; j < qp_.n; ++j) variable_diagonal()[j] = qp_.lower[j] == qp_.upper[j] ? kPinned : 0;
    Indices row, column;
    row.reserve(qp_.matrix.size()), column.reserve(qp_.matrix.size());
    for (int k = 0; k < qp_.order(); ++k) row.push_back(k), column.push_back(k);
    for (int i : qp_.layout.row) row.push_back(i < qp_.n ? i : i + qp_.m);
    column.insert(column.end(), qp_.layout.column.begin(), qp_.layout.column.end());
    for (int j = 0; j < qp_.n; ++j)
      for (int i : qp_.jacobian[j]) row.push_back(qp_.n + i), column.push_back(j);
    ldl_.emplace(qp_.order(), row, column, hollow_, qp_.matrix.data(), means_);
    ldl_->watch(poll);
  }

  // After prepare() and this, nothing allocates. See Ldl::reserve.
  double* reserve(size_t spare) { return ldl_->reserve(spare); }

  // The caller fills Dx and Dy, both non-negative, before each factor().
  double* variable_diagonal() { return qp_.matrix.data(); }
  double* row_diagonal() { return qp_.matrix.data() + qp_.n; }

  // Returns whether the Hessian is positive definite on the null space of the active rows.
  bool factor() {
    poll();
    ++factorisations;
    double* diagonal = qp_.matrix.data();
    for (int j = 0; j < qp_.n; ++j) diagonal[j] += qp_.proximal;
    if (qp_.shift > 0)
      for (int j : qp_.layout.loose) diagonal[j] += qp_.shift * qp_.shift_weight[j];
    for (int i = qp_.n; i < qp_.n + qp_.m; ++i) {
      const double least = hollow_[i] || diagonal[i] == 0 ? kDualRegularisation : kBesideABarrier;
      diagonal[i] =
          -diagonal[i] - least - qp_.dual_regularisation - (hollow_[i] ? 0 : inequality_regularisation);
    }
    // The low-rank pairs border the matrix; eliminating the border adds u uᵀ - v vᵀ.
    for (int k = 0; k < 2 * qp_.layout.rank; ++k) diagonal[qp_.n + qp_.m + k] = k % 2 ? 1 : -1;
    // Too few negative eigenvalues can only be rounding in a dependent row's pivot.
    const int expected = qp_.m + qp_.layout.rank;
    return ldl_->factor(diagonal, expected) <= expected;
  }

  void solve() {
    std::fill(vector.begin() + qp_.n + qp_.m, vector.end(), 0.0);
    ldl_->solve(vector.data());
  }

  const std::optional<Ldl>& ldl() const { return ldl_; }

 private:
  Qp& qp_;
  Means means_;
  Indices hollow_;
  std::optional<Ldl> ldl_;
};

}  // namespace penalty
