// Makes the Hessian's dense blocks positive semidefinite, wholly or in part.
#pragma once

#include "linalg/eigen.hpp"
#include "qp/problem.hpp"

namespace penalty {

class Convexifier {
 public:
  explicit Convexifier(Qp& qp) : qp_(qp), layout_(qp.layout), balance_(qp.n) {}

  // Add `share` of what clips every block's negative eigenvalues. Returns whether there are any.
  bool apply(double share) {
    if (!std::exchange(known_, true)) find_correction();
    double* values = qp_.hessian_values();
    for (int k = 0; k < layout_.sparse_offset; ++k) values[k] = original_[k] + share * correction_[k];
    return needed_;
  }

  // The Hessian has been replaced.
  void forget() { known_ = needed_ = false; }

 private:
  void find_correction() {
    balance();
    original_.assign(qp_.hessian_values(), qp_.hessian_values() + layout_.sparse_offset);
    correction_ = original_;
    for (int b = 0; b < layout_.blocks.columns(); ++b) {
      const auto variables = layout_.blocks[b];
      const int first = layout_.block_offset[b];
      int k = first;
      for (int j : variables)
        for (int i : variables) correction_[k++] *= balance_[i] * balance_[j];
      const bool clipped = clipper_.clip(&correction_[first], variables.size());
      needed_ |= clipped;
      k = first;
      for (int j : variables)
        for (int i : variables)
          correction_[k] = clipped ? correction_[k] / (balance_[i] * balance_[j]) - original_[k] : 0, ++k;
    }
  }

  // Ruiz's scaling of H, so that clipping and shifting weigh alike on every variable, whatever its units.
  void balance() {
    const double* values = qp_.hessian_values();
    const double size = max_norm(values, layout_.low_rank_offset);
    Vector& largest = qp_.shift_weight;
    std::fill(balance_.begin(), balance_.end(), 1.0);
    for (int pass = 0; pass < tuning.balancing_passes; ++pass) {
      std::fill(largest.begin(), largest.end(), 0.0);
      for (int k = 0; k < layout_.low_rank_offset; ++k) {
        const int i = layout_.row[k], j = layout_.column[k];
        if (i < 0) continue;
        const double entry = std::abs(values[k]) * balance_[i] * balance_[j];
        largest[i] = std::max(largest[i], entry), largest[j] = std::max(largest[j], entry);
      }
      for (int j = 0; j < qp_.n; ++j)
        if (largest[j] > 0)
          balance_[j] = std::min(balance_[j] * std::sqrt(size / largest[j]), tuning.most_balance);
    }
    for (int j = 0; j < qp_.n; ++j) qp_.shift_weight[j] = 1 / (balance_[j] * balance_[j]);
  }

  Qp& qp_;
  const HessianLayout& layout_;
  EigenvalueClipper clipper_;
  Vector balance_, original_, correction_;
  bool known_ = false, needed_ = false;
};

}  // namespace penalty
