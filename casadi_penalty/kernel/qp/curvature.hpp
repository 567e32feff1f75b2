// A direction of negative curvature at a stationary point, for leaving saddles and maxima.
#pragma once

#include "qp/kkt.hpp"

namespace penalty {

class NegativeCurvature {
 public:
  NegativeCurvature(Qp& qp, Kkt& kkt) : qp_(qp), kkt_(kkt), found_(qp.n, qp.m), held_(qp.n + qp.m) {}

  // Look along the constraints that `solution`'s multipliers hold, and inwards from those that only
  // touch. On success solution.d is the direction, with maximum norm 1.
  bool find(Solution& solution) {
    const double size = max_norm(qp_.hessian_values(), qp_.layout.size());
    if (size == 0) return false;
    found_.lam = solution.lam;
    std::fill(found_.d.begin(), found_.d.end(), 0.0);
    found_.evaluate(qp_);
    hold_strongly_active();
    for (int round = 0; round < tuning.curvature_rounds; ++round) {
      if (!lowest_eigenvector(size)) return false;
      const double forwards = blocked(1, false), backwards = blocked(-1, false);
      if (backwards < forwards || (backwards == forwards && dot(qp_.gradient, found_.d) > 0)) {
        for (double& d : found_.d) d = -d;
        found_.evaluate(qp_);
      }
      if (blocked(1, true) > 0) continue;
      found_.row = solution.row;
      std::fill(found_.variable.begin(), found_.variable.end(), kInside);
      std::swap(solution, found_);
      return true;
    }
    return false;
  }

 private:
  void hold_strongly_active() {
    for (int j = 0; j < qp_.n; ++j) {
      const double slope = found_.slope[j], room = slope > 0 ? -qp_.lower[j] : qp_.upper[j];
      held_[j] = qp_.lower[j] == qp_.upper[j] ||
                 (std::abs(slope) > tuning.holding && room < tuning.holding_distance);
    }
    for (int i = 0; i < qp_.m; ++i) {
      const double distance =
          std::min(std::abs(qp_.value[i] - qp_.row_lower[i]), std::abs(qp_.value[i] - qp_.row_upper[i]));
      held_[qp_.n + i] = distance < tuning.holding_distance &&
                         (qp_.is_equality(i) || std::abs(found_.lam[i]) > tuning.holding);
    }
  }

  bool factor(double shift) {
    for (int j = 0; j < qp_.n; ++j) kkt_.variable_diagonal()[j] = held_[j] ? Kkt::kPinned : shift;
    for (int i = 0; i < qp_.m; ++i) kkt_.row_diagonal()[i] = held_[qp_.n + i] ? 0 : Kkt::kPinned;
    return kkt_.factor();
  }

  // Inverse iteration, shifted to just past the most negative eigenvalue.
  bool lowest_eigenvector(double size) {
    double too_small = tuning.flat_curvature * size, enough = 2 * size * qp_.n;
    if (factor(too_small)) return false;
    while (enough > tuning.bracket * too_small) {
      const double middle = std::sqrt(too_small * enough);
      (factor(middle) ? enough : too_small) = middle;
    }
    if (!factor(enough)) return false;
    Noise noise(1);
    for (double& d : found_.d) d = 1 + noise();
    for (int pass = 0; pass < tuning.inverse_iterations; ++pass) {
      std::fill(std::copy(found_.d.begin(), found_.d.end(), kkt_.vector.begin()), kkt_.vector.end(), 0.0);
      kkt_.solve();
      const double norm = max_norm(kkt_.vector.data(), qp_.n);
      for (int j = 0; j < qp_.n; ++j) found_.d[j] = held_[j] ? 0 : kkt_.vector[j] / norm;
    }
    found_.evaluate(qp_);
    return dot(found_.d, found_.curved) < -tuning.flat_curvature * size;
  }

  // How far sign × d pushes into the constraints that touch; optionally hold those from now on.
  double blocked(double sign, bool hold) {
    double total = 0;
    const auto check = [&](int k, double move, double below, double above) {
      if (held_[k] || std::abs(move) < tuning.still || std::abs(move > 0 ? above : below) > tuning.touching)
        return;
      total += move * move;
      held_[k] = hold;
    };
    for (int j = 0; j < qp_.n; ++j) check(j, sign * found_.d[j], qp_.lower[j], qp_.upper[j]);
    for (int i = 0; i < qp_.m; ++i) {
      const double c = qp_.value[i];
      check(qp_.n + i, sign * (found_.rows[i] - c), qp_.row_lower[i] - c, qp_.row_upper[i] - c);
    }
    return total;
  }

  Qp& qp_;
  Kkt& kkt_;
  Solution found_;
  List<char> held_;
};

}  // namespace penalty
