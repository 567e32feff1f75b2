// A primal–dual active-set method: each step swaps every wrongly placed variable and constraint at once. From
// a good guess it ends in one or two factorisations; from a bad one it may cycle, so it gives up early.
#pragma once

#include "qp/active_system.hpp"

namespace penalty {

class ActiveSet {
 public:
  ActiveSet(const Qp& qp, Kkt& kkt) : qp_(qp), kkt_(kkt), system_(qp, kkt), trial_(qp.n, qp.m) {}

  // Start from the places in `solution`, which is replaced only on success. Give up at once if a
  // step has more than `most_swaps` to make.
  Outcome solve(Solution& solution, int most_steps, int most_swaps) {
    return start(solution) ? finish(solution, most_steps, most_swaps) : Outcome::kWrongInertia;
  }

  // The two halves of solve(). The first factors the matrix, and returns whether its inertia is right.
  // Between them, fixed variables may be given other values.
  bool start(const Solution& guess) {
    trial_.variable = guess.variable;
    trial_.row = guess.row;
    make_places_valid();
    pin(guess);
    return system_.factor();
  }

  Outcome finish(Solution& solution, int most_steps, int most_swaps) {
    int fewest = INT_MAX, setbacks = 0;
    for (int step = 0; step < most_steps; ++step) {
      pin(solution);
      if (step > 0 && kkt_.is_spent()) break;
      if (step > 0 && !system_.update()) return Outcome::kWrongInertia;
      double error = refine();
      if (!(error <= tuning.accurate_residual) && system_.updated() && !kkt_.is_spent()) {
        pin(solution);
        if (!system_.factor()) return Outcome::kWrongInertia;
        error = refine();
      }
      if (!all_finite(trial_.slope) || !all_finite(trial_.rows)) break;
      const int swaps = swap_places();
      if (swaps == 0) {
        if (!(error <= tuning.usable_residual)) break;
        trial_.interior = false;
        std::swap(solution, trial_);
        return Outcome::kSolved;
      }
      if (swaps > most_swaps) break;
      if (swaps >= fewest && (++setbacks > tuning.most_setbacks || swaps > tuning.relapse * (fewest + 1)))
        break;
      fewest = std::min(fewest, swaps);
    }
    return Outcome::kGaveUp;
  }

  // Schur-complement updates take memory, and work that a cap on factorisations would not count.
  void make_real_time() { system_.may_border = false, accuracy_ = tuning.real_time_residual; }
  int updates() const { return system_.updates; }
  void undo(Solution& solution) { std::swap(solution, trial_); }

 private:
  // Sizes are never 0.
  static constexpr double kLeastSize = 1e-100;

  bool active(int i) const { return trial_.row[i] == kAtLower || trial_.row[i] == kAtUpper; }

  void make_places_valid() {
    for (int j = 0; j < qp_.n; ++j) {
      Place& place = trial_.variable[j];
      if (qp_.lower[j] == qp_.upper[j]) place = kAtLower;
      if (std::isinf(place < 0 ? qp_.lower[j] : qp_.upper[j])) place = kInside;
    }
    for (int i = 0; i < qp_.m; ++i) {
      Place& place = trial_.row[i];
      if (qp_.is_equality(i) && std::abs(place) < 2) place = kAtUpper;
      if (std::isinf(place < 0 ? qp_.row_lower[i] : qp_.row_upper[i])) place = kInside;
    }
  }

  void pin(const Solution& guess) {
    for (int j = 0; j < qp_.n; ++j) {
      const Place place = trial_.variable[j];
      trial_.d[j] = place == kInside ? 0 : place < 0 ? qp_.lower[j] : qp_.upper[j];
      system_.pinned[j] = place != kInside;
    }
    for (int i = 0; i < qp_.m; ++i) {
      const Place place = trial_.row[i];
      const double wanted = active(i)          ? (guess.interior ? 0 : guess.lam[i])
                            : place == kInside ? 0
                                               : place * kInfinity;
      trial_.lam[i] = clip(wanted, qp_.low[i], qp_.high[i]);
      system_.pinned[qp_.n + i] = !active(i);
    }
  }

  // Puts the residual of the active equations into the system, and returns its relative size.
  double load_residual() {
    double *dual = kkt_.vector.data(), *primal = dual + qp_.n;
    for (int j = 0; j < qp_.n; ++j) dual[j] = trial_.variable[j] == kInside ? -trial_.slope[j] : 0;
    for (int i = 0; i < qp_.m; ++i)
      primal[i] = !active(i) ? 0 : (trial_.row[i] < 0 ? qp_.row_lower[i] : qp_.row_upper[i]) - trial_.rows[i];
    primal_size_ = max_norm(trial_.d) + tuning.data_share * (1 + max_norm(qp_.value));
    dual_size_ = max_norm(trial_.curved) +
                 tuning.data_share * (max_norm(qp_.gradient) + max_norm(trial_.lam)) + kLeastSize;
    return std::max(max_norm(dual, qp_.n) / dual_size_, max_norm(primal, qp_.m) / primal_size_);
  }

  // Solve the active equations from the pinned start; returns the relative residual.
  double refine() {
    trial_.evaluate(qp_);
    load_residual();
    double error = kInfinity;
    for (int pass = 0; pass < tuning.most_refinements; ++pass) {
      system_.solve();
      for (int j = 0; j < qp_.n; ++j)
        if (trial_.variable[j] == kInside) trial_.d[j] += kkt_.vector[j];
      for (int i = 0; i < qp_.m; ++i)
        if (active(i)) trial_.lam[i] += kkt_.vector[qp_.n + i];
      trial_.evaluate(qp_);
      const double before = std::exchange(error, load_residual());
      if (error <= accuracy_ || error > tuning.stalled_refinement * before) break;
    }
    return error;
  }

  int swap_places() {
    const double primal = tuning.misplaced * primal_size_, dual = tuning.misplaced * dual_size_;
    int swaps = 0;
    const auto move = [&](Place& place, Place to) { swaps += std::exchange(place, to) != to; };
    for (int j = 0; j < qp_.n; ++j) {
      Place& place = trial_.variable[j];
      if (place != kInside) {
        if (place * trial_.slope[j] > dual && qp_.lower[j] < qp_.upper[j]) move(place, kInside);
      } else if (trial_.d[j] < qp_.lower[j] - primal) {
        move(place, kAtLower);
      } else if (trial_.d[j] > qp_.upper[j] + primal) {
        move(place, kAtUpper);
      }
    }
    for (int i = 0; i < qp_.m; ++i) {
      Place& place = trial_.row[i];
      const double c = trial_.rows[i], lam = trial_.lam[i], lower = qp_.row_lower[i],
                   upper = qp_.row_upper[i];
      if (active(i)) {
        if (lower < upper && place * (lam - inner_slope(qp_.low[i], qp_.high[i])) < -dual)
          move(place, kInside);
        else if (lam > qp_.high[i] + dual)
          move(place, kAbove);
        else if (lam < qp_.low[i] - dual)
          move(place, kBelow);
      } else if (place == kAbove ? c < upper - primal : place == kInside && c > upper + primal) {
        move(place, kAtUpper);
      } else if (place == kBelow ? c > lower + primal : place == kInside && c < lower - primal) {
        move(place, lower == upper ? kAtUpper : kAtLower);
      }
    }
    return swaps;
  }

  const Qp& qp_;
  Kkt& kkt_;
  ActiveSystem system_;
  Solution trial_;
  double accuracy_ = tuning.accurate_residual, primal_size_ = 0, dual_size_ = 0;
};

}  // namespace penalty
