// Mehrotra's predictor-corrector method on the subproblem.
//
// Each kink of a row's penalty, at level b, has a multiplier y in [low, high] and the equation
// c - b = excess - shortfall, with shortfall ⟂ y - low and excess ⟂ high - y. These and the bounds'
// slacks fold into the diagonal of the KKT matrix. All complementary pairs sit in two flat arrays:
// the kinks' shortfalls, their excesses, then the bounds.
#pragma once

#include "qp/kkt.hpp"

namespace penalty {

class InteriorPoint {
 public:
  InteriorPoint(const Qp& qp, Kkt& kkt) : qp_(qp), kkt_(kkt), point_(qp.n, qp.m), compliance_(qp.m) {
    const size_t most = 4 * qp.m + 2 * qp.n;
    for (Vector* v : {&slack_, &dual_, &slack_step_, &dual_step_, &target_, &inverse_}) v->reserve(most);
    kinks_.reserve(2 * qp.m);
    bounds_.reserve(2 * qp.n);
  }

  // Start near the multipliers in `solution`, which is replaced only on success, with a duality gap of
  // `first_gap`. Stop when the gap is below `looseness` times what the step gains.
  Outcome solve(Solution& solution, double first_gap, double looseness) {
    list_pairs();
    start(solution, first_gap / std::max(pairs(), 1));
    return iterate(solution, looseness);
  }

  // Go on from where solve() stopped: to be more exact, or with a changed Hessian after the wrong inertia.
  Outcome resume(Solution& solution, double looseness) {
    require(resumable_, "there is nothing to resume");
    point_.evaluate(qp_);
    return iterate(solution, looseness);
  }

  // What the latest solution gains.
  double gained = 0;
  int most_iterations = 150;

 private:
  Outcome iterate(Solution& solution, double looseness) {
    resumable_ = false;
    double infeasibility = 1;  // the share of the starting residuals that is left
    double recent = 1;         // the length of the step before
    for (int iteration = 0, restarts = 0; iteration < most_iterations; ++iteration) {
      if (!factor()) return resumable_ = true, Outcome::kWrongInertia;
      const double step = advance();
      infeasibility *= 1 - step;
      point_.evaluate(qp_);
      const double gap = dot(slack_, dual_);
      if (!std::isfinite(gap) || !all_finite(point_.slope)) break;
      // Short steps while the equations are far from met mean that the start was too near the boundary.
      const bool crawling = step + std::exchange(recent, step) < 0.4 || step < 0.01;
      if (crawling && infeasibility > 0.05) {
        if (++restarts > kMostRestarts) break;
        // The gap may have collapsed while the equations stood still, so never go back below the last start.
        recentre(std::max(kInflation * gap / pairs(), (restarts > 1 ? kInflation : 1) * barrier_));
        infeasibility = recent = 1;
        continue;
      }
      // A solve that drags on is better left to the next subproblem.
      if (iteration >= kPatience) looseness = std::max(looseness, std::min(2 * looseness, 0.1));
      if (infeasibility > std::max(looseness * 0.1, 1e-9)) continue;
      gained = gain();
      if (gap <= looseness * gained || gap <= kSmallestProduct * pairs()) return finish(solution);
    }
    return Outcome::kGaveUp;
  }

  static constexpr int kMostRestarts = 12;
  static constexpr double kSmallestProduct = 1e-17;
  // Iterations before the demands are eased, and what a restart multiplies the products by.
  static constexpr int kPatience = 6;
  static constexpr double kInflation = 30;

  struct Kink {
    int row;
    Place place;
    double level, low, high;
    double compliance = 0, pull = 0;  // Newton's equation is Δy = compliance (Δc + pull)
  };
  struct Bound {
    int variable;
    double sign, limit;  // slack = sign (limit - d)
    double residual = 0;
  };

  int pairs() const { return length(slack_); }
  int first_bound() const { return 2 * length(kinks_); }

  // The positive pair with this difference and this product; returns its first member.
  static double split(double difference, double product) {
    const double root = std::sqrt(difference * difference + 4 * product);
    return difference > 0 ? (difference + root) / 2 : 2 * product / (root - difference);
  }

  void list_pairs() {
    kinks_.clear();
    bounds_.clear();
    for (int i = 0; i < qp_.m; ++i) {
      const double low = qp_.low[i], high = qp_.high[i], inner = inner_slope(low, high);
      const auto add = [&](Place place, double level, double from, double to) {
        if (from < to && std::isfinite(level)) kinks_.push_back({i, place, level, from - inner, to - inner});
      };
      add(kAtUpper, qp_.row_upper[i], qp_.is_equality(i) ? low : inner, high);
      if (!qp_.is_equality(i)) add(kAtLower, qp_.row_lower[i], low, inner);
      point_.lam[i] = inner;
    }
    for (int j = 0; j < qp_.n; ++j) {
      point_.d[j] = fixed(j) ? qp_.lower[j] : 0;
      if (fixed(j)) continue;
      if (qp_.lower[j] > -kFar) bounds_.push_back({j, -1, qp_.lower[j]});
      if (qp_.upper[j] < kFar) bounds_.push_back({j, 1, qp_.upper[j]});
    }
    for (Vector* v : {&slack_, &dual_, &slack_step_, &dual_step_, &target_, &inverse_})
      v->resize(first_bound() + bounds_.size());
  }

  void start(const Solution& guess, double barrier) {
    barrier_ = barrier;
    for (int k = 0; k < length(kinks_); ++k) {
      const int i = kinks_[k].row;
      place_kink(k, guess.lam[i] - inner_slope(qp_.low[i], qp_.high[i]), qp_.value[i], barrier);
    }
    for (int b = 0; b < length(bounds_); ++b) {
      const auto& [j, sign, limit, residual] = bounds_[b];
      place_bound(b, guess.variable[j] == sign ? -sign * guess.slope[j] : 0, 0, barrier);
    }
    point_.evaluate(qp_);
  }

  void recentre(double barrier) {
    barrier_ = barrier;
    for (int k = 0; k < length(kinks_); ++k) {
      const Kink& kink = kinks_[k];
      const double y = kink.low + dual_[k];
      point_.lam[kink.row] -= y;
      place_kink(k, y, point_.rows[kink.row], barrier);
    }
    for (int b = 0; b < length(bounds_); ++b)
      place_bound(b, dual_[first_bound() + b], point_.d[bounds_[b].variable], barrier);
    point_.evaluate(qp_);
  }

  // Put a kink's pairs on the central path, near the multiplier y and the row's value c.
  void place_kink(int k, double y, double c, double barrier) {
    const Kink& kink = kinks_[k];
    const double width = kink.high - kink.low;
    if (qp_.is_equality(kink.row)) {
      y = clip(y, kink.low + 0.1 * width, kink.high - 0.1 * width);
    } else {
      const double size =
          split(std::max(kink.place * y, 0.0) + std::min(kink.place * (c - kink.level), 0.0), barrier);
      y = kink.place * std::min(size, 0.5 * width);
    }
    point_.lam[kink.row] += y;
    const int other = length(kinks_) + k;
    dual_[k] = y - kink.low, slack_[k] = barrier / dual_[k];
    dual_[other] = kink.high - y, slack_[other] = barrier / dual_[other];
  }

  void place_bound(int b, double multiplier, double d, double barrier) {
    const int k = first_bound() + b;
    dual_[k] =
        split(std::max(multiplier, 0.0) - std::max(bounds_[b].sign * (bounds_[b].limit - d), 0.0), barrier);
    slack_[k] = barrier / dual_[k];
  }

  bool factor() {
    for (int k = 0; k < pairs(); ++k) inverse_[k] = 1 / (k < first_bound() ? dual_[k] : slack_[k]);
    const int count = length(kinks_);
    std::fill(compliance_.begin(), compliance_.end(), 1 / Kkt::kPinned);
    for (int k = 0; k < count; ++k) {
      Kink& kink = kinks_[k];
      kink.compliance = 1 / (slack_[k] * inverse_[k] + slack_[count + k] * inverse_[count + k]);
      compliance_[kink.row] += kink.compliance;
    }
    for (int i = 0; i < qp_.m; ++i) kkt_.row_diagonal()[i] = compliance_[i] = 1 / compliance_[i];
    for (int j = 0; j < qp_.n; ++j) kkt_.variable_diagonal()[j] = fixed(j) ? Kkt::kPinned : 0;
    for (int b = 0, k = first_bound(); b < length(bounds_); ++b, ++k) {
      Bound& bound = bounds_[b];
      kkt_.variable_diagonal()[bound.variable] += dual_[k] * inverse_[k];
      bound.residual = bound.sign * (bound.limit - point_.d[bound.variable]) - slack_[k];
    }
    return kkt_.factor();
  }

  // Newton's direction towards slack × dual = target_.
  void direction() {
    const int count = length(kinks_);
    double *dx = kkt_.vector.data(), *dy = dx + qp_.n;
    for (int j = 0; j < qp_.n; ++j) dx[j] = -point_.slope[j];
    for (int b = 0, k = first_bound(); b < length(bounds_); ++b, ++k)
      dx[bounds_[b].variable] -=
          bounds_[b].sign * (target_[k] - dual_[k] * bounds_[b].residual) * inverse_[k];
    std::fill_n(dy, qp_.m, 0.0);
    for (int k = 0; k < count; ++k) {
      Kink& kink = kinks_[k];
      kink.pull = point_.rows[kink.row] - kink.level + target_[k] * inverse_[k] -
                  target_[count + k] * inverse_[count + k];
      dy[kink.row] -= kink.pull * kink.compliance * compliance_[kink.row];
    }
    kkt_.solve();
    for (int k = 0; k < count; ++k) {
      const Kink& kink = kinks_[k];
      dual_step_[k] = dy[kink.row];
      if (k == 0 || kinks_[k - 1].row != kink.row) continue;
      // A range's two kinks share the row's change. This form cancels nothing when one is active.
      const Kink& other = kinks_[k - 1];
      const double exchange = kink.compliance * other.compliance * (kink.pull - other.pull);
      dual_step_[k] = (kink.compliance * dy[kink.row] + exchange) * compliance_[kink.row];
      dual_step_[k - 1] = (other.compliance * dy[kink.row] - exchange) * compliance_[kink.row];
    }
    for (int k = 0; k < count; ++k) dual_step_[count + k] = -dual_step_[k];
    for (int k = 0; k < 2 * count; ++k)
      slack_step_[k] = (target_[k] - slack_[k] * dual_step_[k]) * inverse_[k] - slack_[k];
    for (int b = 0, k = first_bound(); b < length(bounds_); ++b, ++k) {
      slack_step_[k] = bounds_[b].residual - bounds_[b].sign * dx[bounds_[b].variable];
      dual_step_[k] = (target_[k] - dual_[k] * slack_step_[k]) * inverse_[k] - dual_[k];
    }
  }

  // The step at which the first entry of `value` reaches zero.
  static double reach(const Vector& value, const Vector& step) {
    Pack worst = broadcast(1e-30);
    int k = 0;
    for (; k + kLanes <= length(value); k += kLanes) worst = larger(-load(&step[k]) / load(&value[k]), worst);
    double rate = lane_max(worst);
    for (; k < length(value); ++k) rate = std::max(rate, -step[k] / value[k]);
    return 1 / rate;
  }

  double advance() {
    std::fill(target_.begin(), target_.end(), 0.0);
    direction();
    double primal = 1, dual = 1;
    if (pairs()) {
      const double gap = dot(slack_, dual_);
      primal = std::min(1.0, reach(slack_, slack_step_)), dual = std::min(1.0, reach(dual_, dual_step_));
      const double left = gap + primal * dot(slack_step_, dual_) + dual * dot(slack_, dual_step_) +
                          primal * dual * dot(slack_step_, dual_step_);
      const double ratio = clip(left / gap, 1e-3, 1), centre = ratio * ratio * ratio * gap / pairs();
      // After a very short predictor its second-order term is no guide.
      const double trust = std::min(1.0, 10 * primal * dual);
      for (int k = 0; k < pairs(); ++k) target_[k] = centre - trust * slack_step_[k] * dual_step_[k];
      direction();
      const double margin = 1 - 0.01 * std::min(1.0, 10 * ratio);
      primal = std::min(1.0, margin * reach(slack_, slack_step_));
      dual = std::min(1.0, margin * reach(dual_, dual_step_));
    }
    for (int k = 0; k < pairs(); ++k) {
      slack_[k] += slack_step_[k] *= primal;
      dual_[k] += dual_step_[k] *= dual;
    }
    for (int j = 0; j < qp_.n; ++j)
      if (!fixed(j)) point_.d[j] += primal * kkt_.vector[j];
    for (int k = 0; k < length(kinks_); ++k) point_.lam[kinks_[k].row] += dual_step_[k];
    return std::min(primal, dual);
  }

  // What the step lowers a merit function by, but for the duality gap.
  double gain() const {
    double total = std::abs(dot(point_.d, point_.curved));
    for (int b = 0; b < length(bounds_); ++b) total += dual_[first_bound() + b] * std::abs(bounds_[b].limit);
    for (int k = 0, count = length(kinks_); k < count; ++k) {
      const double distance = qp_.value[kinks_[k].row] - kinks_[k].level;
      const double nearest_limit = std::min(dual_[k], dual_[count + k]);
      total += std::abs(distance) * std::min(nearest_limit, std::abs(point_.lam[kinks_[k].row]));
    }
    return total;
  }

  // Whether pair k's slack is the member that tends to zero: it shrank more in the last step.
  bool slack_vanishes(int k) const { return slack_step_[k] * dual_[k] < dual_step_[k] * slack_[k]; }

  Outcome finish(Solution& solution) {
    for (int j = 0; j < qp_.n; ++j) point_.variable[j] = fixed(j) ? kAtLower : kInside;
    for (int b = 0; b < length(bounds_); ++b) {
      const int j = bounds_[b].variable;
      if (slack_vanishes(first_bound() + b) && bounds_[b].sign * point_.slope[j] < 0)
        point_.variable[j] = bounds_[b].sign > 0 ? kAtUpper : kAtLower;
    }
    std::fill(point_.row.begin(), point_.row.end(), kInside);
    for (int k = 0, count = length(kinks_); k < count; ++k) {
      const Kink& kink = kinks_[k];
      const bool equality = qp_.is_equality(kink.row);
      const double near = 0.05 * (kink.high - kink.low);
      const bool under = dual_[k] < near && !slack_vanishes(k);
      const bool over = dual_[count + k] < near && !slack_vanishes(count + k);
      if (over && kink.place == kAtUpper)
        point_.row[kink.row] = kAbove;
      else if (under && (equality || kink.place == kAtLower))
        point_.row[kink.row] = kBelow;
      else if (!over && !under)
        point_.row[kink.row] = kink.place;
    }
    solution = point_;
    solution.interior = true;
    bool clipped = false;
    for (int j = 0; j < qp_.n; ++j) {
      solution.d[j] = clip(point_.d[j], qp_.lower[j], qp_.upper[j]);
      clipped |= solution.d[j] != point_.d[j];
    }
    if (clipped) solution.evaluate(qp_);
    resumable_ = true;
    return Outcome::kSolved;
  }

  // Bounds beyond this are no bounds, and those closer together than kNarrow fix their variable.
  static constexpr double kFar = 1e19, kNarrow = 1e-14;
  bool fixed(int j) const { return qp_.upper[j] - qp_.lower[j] <= kNarrow; }

  const Qp& qp_;
  Kkt& kkt_;
  Solution point_;
  bool resumable_ = false;
  double barrier_ = 0;  // at the latest start or restart
  std::vector<Kink> kinks_;
  std::vector<Bound> bounds_;
  Vector slack_, dual_, slack_step_, dual_step_, target_, inverse_;
  Vector compliance_;  // of each row; factor() leaves its inverse
};

}  // namespace penalty
