// Mehrotra's predictor-corrector method on the subproblem, with Gondzio's correctors where factors are dear.
//
// Each corner of a row's penalty, at level b, has a multiplier y in [low, high] and the equation
// c - b = excess - shortfall, with shortfall ⟂ y - low and excess ⟂ high - y. These and the bounds'
// slacks fold into the diagonal of the KKT matrix. All complementary pairs sit in two flat arrays:
// the corners' shortfalls, their excesses, then the bounds.
#pragma once

#include "qp/kkt.hpp"
#include "qp/pairs.hpp"

namespace penalty {

class InteriorPoint {
 public:
  InteriorPoint(const Qp& qp, Kkt& kkt) : qp_(qp), kkt_(kkt), point_(qp.n, qp.m), compliance_(qp.m) {}

  // Take the memory for so many finite limits of rows, of which an equality has one, and of variables.
  void reserve(int corners, int bounds) {
    const size_t most = 2 * corners + bounds;
    for (Vector* v : {&pairs_.slack, &pairs_.dual, &pairs_.slack_step, &pairs_.dual_step, &aim_, &ratio_})
      v->reserve(most);
    if (kkt_.ldl()->cost_in_solves() >= tuning.solves_a_corrector)
      kept_slack_step_.reserve(most), kept_dual_step_.reserve(most), kept_vector_.reserve(qp_.order());
    corners_.reserve(corners), bounds_.reserve(bounds);
  }

  // Start near the multipliers in `solution`, which is replaced only on success, with a duality gap of
  // `first_gap`. Stop when the gap is below `forcing` times what the step gains.
  // With `follows`, this subproblem is the last one linearised anew, so its slacks and multipliers may be
  // kept.
  Outcome solve(Solution& solution, double first_gap, double forcing, bool follows = false) {
    const int before = pairs_.size();
    list_pairs();
    bold_steps_left_ = is_large() ? tuning.most_bold_steps : 0;
    if (follows && resumable_ && pairs_.size() == before && gap_ > tuning.kept_gap * first_gap && pairs_fit())
      carry_over();
    else
      start(solution, first_gap / std::max(pairs_.size(), 1));
    return iterate(solution, forcing);
  }

  // Go on from where solve() stopped: to be more exact, or with a changed Hessian after the wrong inertia.
  Outcome resume(Solution& solution, double forcing) {
    require(resumable_, "there is nothing to resume");
    point_.evaluate(qp_);
    return iterate(solution, forcing);
  }

  bool is_large() const { return qp_.n + qp_.m >= tuning.large_size; }

  // What the latest solution gains.
  double gained = 0;
  int most_iterations = tuning.most_interior_steps;

 private:
  Outcome iterate(Solution& solution, double forcing) {
    resumable_ = false;
    double infeasibility = 1;  // the share of the starting residuals that is left
    double recent = 1;         // the length of the step before
    gap_ = pairs_.gap();
    for (int iteration = 0, restarts = 0; iteration < most_iterations; ++iteration) {
      if (kkt_.is_spent()) return iteration ? (finish(solution), Outcome::kCapped) : Outcome::kGaveUp;
      if (!factor()) return resumable_ = true, Outcome::kWrongInertia;
      const double step = advance();
      infeasibility *= 1 - step;
      point_.evaluate(qp_);
      if (!std::isfinite(gap_) || !all_finite(point_.slope)) break;
      const bool crawling =
          step + std::exchange(recent, step) < tuning.two_short_steps || step < tuning.blocked_step;
      if (crawling && infeasibility > tuning.far_from_met) {
        if (++restarts > tuning.most_restarts) break;
        // The gap may have collapsed while the equations stood still, so never go back below the last start.
        recentre(std::max(tuning.inflation * gap_ / pairs_.size(),
                          (restarts > 1 ? tuning.inflation : 1) * barrier_));
        infeasibility = recent = 1, gap_ = pairs_.gap();
        continue;
      }
      if (iteration >= tuning.patience)
        forcing = std::max(forcing, std::min(2 * forcing, tuning.eased_forcing));
      if (infeasibility > std::max(tuning.residual_share * forcing, tuning.least_residual)) continue;
      gained = gain();
      if (gap_ <= forcing * gained || gap_ <= tuning.least_product * pairs_.size()) return finish(solution);
    }
    return Outcome::kGaveUp;
  }

  struct Corner {
    int row;
    Place place;
    double level, low, high;
    double compliance = 0, offset = 0;  // Newton's equation is Δy = compliance (Δc + offset)
  };
  struct Bound {
    int variable;
    float sign;
    double limit;  // slack = sign (limit - d)
    double residual = 0;
  };

  int first_bound() const { return 2 * length(corners_); }

  // The positive pair with this difference and this product; returns its first member.
  static double split(double difference, double product) {
    const double root = std::sqrt(difference * difference + 4 * product);
    return difference > 0 ? (difference + root) / 2 : 2 * product / (root - difference);
  }

  void list_pairs() {
    corners_.clear();
    bounds_.clear();
    for (int i = 0; i < qp_.m; ++i) {
      const double low = qp_.low[i], high = qp_.high[i], inner = inner_slope(low, high);
      const auto add = [&](Place place, double level, double from, double to) {
        if (from < to && std::isfinite(level))
          corners_.push_back({i, place, level, from - inner, to - inner});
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
    for (Vector* v : {&pairs_.slack, &pairs_.dual, &pairs_.slack_step, &pairs_.dual_step, &aim_, &ratio_})
      v->resize(first_bound() + bounds_.size());
  }

  void start(const Solution& guess, double barrier) {
    barrier_ = barrier;
    for (int k = 0; k < length(corners_); ++k) {
      const int i = corners_[k].row;
      place_corner(k, guess.lam[i] - inner_slope(qp_.low[i], qp_.high[i]), qp_.value[i], barrier);
    }
    for (int b = 0; b < length(bounds_); ++b) {
      const auto& [j, sign, limit, residual] = bounds_[b];
      place_bound(b, guess.variable[j] == sign ? -sign * guess.slope[j] : 0, 0, barrier);
    }
    point_.evaluate(qp_);
  }

  // Whether each corner's duals still add up to its range, which R sets.
  bool pairs_fit() const {
    for (int k = 0, count = length(corners_); k < count; ++k) {
      const double width = corners_[k].high - corners_[k].low;
      if (std::abs(pairs_.dual[k] + pairs_.dual[count + k] - width) > kSameRange * width) return false;
    }
    return true;
  }

  void carry_over() {
    barrier_ = gap_ / pairs_.size();
    for (int k = 0; k < length(corners_); ++k)
      point_.lam[corners_[k].row] += corners_[k].low + pairs_.dual[k];
    point_.evaluate(qp_);
  }

  void recentre(double barrier) {
    barrier_ = barrier;
    for (int k = 0; k < length(corners_); ++k) {
      const Corner& corner = corners_[k];
      const double y = corner.low + pairs_.dual[k];
      point_.lam[corner.row] -= y;
      place_corner(k, y, point_.rows[corner.row], barrier);
    }
    for (int b = 0; b < length(bounds_); ++b)
      place_bound(b, pairs_.dual[first_bound() + b], point_.d[bounds_[b].variable], barrier);
    point_.evaluate(qp_);
  }

  // Put a corner's pairs on the central path, near the multiplier y and the row's value c.
  void place_corner(int k, double y, double c, double barrier) {
    const Corner& corner = corners_[k];
    const double width = corner.high - corner.low;
    if (qp_.is_equality(corner.row)) {
      y = clip(y, corner.low + tuning.start_room * width, corner.high - tuning.start_room * width);
    } else {
      const double size =
          split(std::max(corner.place * y, 0.0) + std::min(corner.place * (c - corner.level), 0.0), barrier);
      y = corner.place * std::min(size, 0.5 * width);
    }
    point_.lam[corner.row] += y;
    const int other = length(corners_) + k;
    pairs_.dual[k] = y - corner.low, pairs_.slack[k] = barrier / pairs_.dual[k];
    pairs_.dual[other] = corner.high - y, pairs_.slack[other] = barrier / pairs_.dual[other];
  }

  void place_bound(int b, double multiplier, double d, double barrier) {
    const int k = first_bound() + b;
    pairs_.dual[k] =
        split(std::max(multiplier, 0.0) - std::max(bounds_[b].sign * (bounds_[b].limit - d), 0.0), barrier);
    pairs_.slack[k] = barrier / pairs_.dual[k];
  }

  bool factor() {
    const int count = length(corners_);
    for (int k = 0; k < 2 * count; ++k) ratio_[k] = pairs_.slack[k] / pairs_.dual[k];
    for (int k = 2 * count, end = pairs_.size(); k < end; ++k) ratio_[k] = pairs_.dual[k] / pairs_.slack[k];
    std::fill(compliance_.begin(), compliance_.end(), 1 / Kkt::kPinned);
    for (int k = 0; k < count; ++k)
      compliance_[corners_[k].row] += corners_[k].compliance = 1 / (ratio_[k] + ratio_[count + k]);
    double *rows = kkt_.row_diagonal(), *variables = kkt_.variable_diagonal();
    for (int i = 0; i < qp_.m; ++i) rows[i] = compliance_[i] = 1 / compliance_[i];
    for (int j = 0; j < qp_.n; ++j) variables[j] = fixed(j) ? Kkt::kPinned : 0;
    for (int b = 0, k = first_bound(); b < length(bounds_); ++b, ++k) {
      Bound& bound = bounds_[b];
      variables[bound.variable] += ratio_[k];
      bound.residual = bound.sign * (bound.limit - point_.d[bound.variable]) - pairs_.slack[k];
    }
    return kkt_.factor();
  }

  // Set aim_ from product(k), the value wanted of slack × dual.
  template <class Product>
  void aim_at(const Product& product) {
    for (int k = 0, end = first_bound(); k < end; ++k) aim_[k] = product(k) / pairs_.dual[k];
    for (int k = first_bound(), end = pairs_.size(); k < end; ++k) aim_[k] = product(k) / pairs_.slack[k];
  }

  // Newton's direction towards aim_ or, for the predictor, towards products of 0.
  template <bool kPredictor>
  void direction() {
    const auto aim = [&](int k) { return kPredictor ? 0.0 : aim_[k]; };
    const int count = length(corners_), bounds = length(bounds_);
    double *dx = kkt_.vector.data(), *dy = dx + qp_.n;
    for (int j = 0; j < qp_.n; ++j) dx[j] = -point_.slope[j];
    for (int b = 0, k = 2 * count; b < bounds; ++b, ++k)
      dx[bounds_[b].variable] -= bounds_[b].sign * (aim(k) - ratio_[k] * bounds_[b].residual);
    std::fill_n(dy, qp_.m, 0.0);
    for (int k = 0; k < count; ++k) {
      Corner& corner = corners_[k];
      corner.offset = point_.rows[corner.row] - corner.level + aim(k) - aim(count + k);
      dy[corner.row] -= corner.offset * corner.compliance * compliance_[corner.row];
    }
    kkt_.solve();
    const auto step_corner = [&](int k, double change) {
      pairs_.dual_step[k] = change, pairs_.dual_step[count + k] = -change;
      pairs_.slack_step[k] = aim(k) - ratio_[k] * change - pairs_.slack[k];
      pairs_.slack_step[count + k] = aim(count + k) + ratio_[count + k] * change - pairs_.slack[count + k];
    };
    for (int k = 0; k < count; ++k) {
      const Corner& corner = corners_[k];
      if (k + 1 == count || corners_[k + 1].row != corner.row) {
        step_corner(k, dy[corner.row]);
        continue;
      }
      // A range's two corners share the row's change. This form cancels nothing when one is active.
      const Corner& other = corners_[k + 1];
      const double exchange = corner.compliance * other.compliance * (corner.offset - other.offset);
      step_corner(k, (corner.compliance * dy[corner.row] + exchange) * compliance_[corner.row]);
      step_corner(++k, (other.compliance * dy[corner.row] - exchange) * compliance_[corner.row]);
    }
    for (int b = 0, k = 2 * count; b < bounds; ++b, ++k) {
      const double change = pairs_.slack_step[k] =
          bounds_[b].residual - bounds_[b].sign * dx[bounds_[b].variable];
      pairs_.dual_step[k] = aim(k) - ratio_[k] * change - pairs_.dual[k];
    }
  }

  double advance() {
    direction<true>();
    Lengths lengths;
    if (pairs_.size()) {
      const Lengths predicted = pairs_.reach(1);
      const double ratio = clip(pairs_.gap_after(predicted) / gap_, tuning.least_ratio, 1);
      const double centre = ratio * ratio * ratio * gap_ / pairs_.size();
      const double trust = std::min(1.0, predicted.product() / tuning.trusted_lengths);
      aim_at([&](int k) { return centre - trust * pairs_.slack_step[k] * pairs_.dual_step[k]; });
      direction<false>();
      const double share = 1 - tuning.clearance * std::min(1.0, ratio / tuning.fast_ratio);
      lengths = lengthen(pairs_.reach(share), share, centre);
    }
    const double allowed = lengths.shorter();
    if (bold_steps_left_ > 0 && allowed > tuning.least_bold && allowed < tuning.bold_below) {
      --bold_steps_left_;
      const auto longer = [](double step) {
        return std::max(step, std::min(step + tuning.further, tuning.long_enough));
      };
      lengths = {longer(lengths.primal), longer(lengths.dual)};
      pairs_.rebound(lengths, length(corners_));
    }
    gap_ = pairs_.move(lengths);
    for (int j = 0; j < qp_.n; ++j)
      if (!fixed(j)) point_.d[j] += lengths.primal * kkt_.vector[j];
    for (int k = 0; k < length(corners_); ++k)
      point_.lam[corners_[k].row] += lengths.dual * pairs_.dual_step[k];
    return (allowed + lengths.shorter()) / 2;  // what rebounds leave makes a bold part count by half
  }

  // Spend solves to spare factorisations: offset the products that block a longer step towards the centre.
  Lengths lengthen(Lengths lengths, double share, double centre) {
    const double rounds =
        std::min<double>(kkt_.ldl()->cost_in_solves() / tuning.solves_a_corrector, tuning.most_correctors);
    const auto exchange_directions = [&] {
      kept_slack_step_.resize(pairs_.size()), kept_dual_step_.resize(pairs_.size()),
          kept_vector_.resize(qp_.order());
      kept_slack_step_.swap(pairs_.slack_step), kept_dual_step_.swap(pairs_.dual_step),
          kept_vector_.swap(kkt_.vector);
    };
    for (int round = 1; round <= rounds && lengths.shorter() < tuning.long_enough; ++round) {
      const Lengths hoped{std::min(1.0, tuning.stretch * lengths.primal + tuning.further),
                          std::min(1.0, tuning.stretch * lengths.dual + tuning.further)};
      aim_at([&](int k) {
        const double product = pairs_.product_after(k, hoped), most = tuning.central * centre;
        return aim_[k] * (k < first_bound() ? pairs_.dual[k] : pairs_.slack[k]) +
               std::max(clip(product, centre / tuning.central, most) - product, -most);
      });
      exchange_directions();
      direction<false>();
      const Lengths found = pairs_.reach(share);
      if (!(found.product() > lengths.product())) return exchange_directions(), lengths;
      if (found.product() < tuning.worth_another * std::exchange(lengths, found).product()) break;
    }
    return lengths;
  }

  // What the step lowers a merit function by, but for the duality gap.
  double gain() const {
    double total = std::abs(dot(point_.d, point_.curved));
    for (int b = 0; b < length(bounds_); ++b)
      total += pairs_.dual[first_bound() + b] * std::abs(bounds_[b].limit);
    for (int k = 0, count = length(corners_); k < count; ++k) {
      const double distance = qp_.value[corners_[k].row] - corners_[k].level;
      const double nearest_limit = std::min(pairs_.dual[k], pairs_.dual[count + k]);
      total += std::abs(distance) * std::min(nearest_limit, std::abs(point_.lam[corners_[k].row]));
    }
    return total;
  }

  Outcome finish(Solution& solution) {
    for (int j = 0; j < qp_.n; ++j) point_.variable[j] = fixed(j) ? kAtLower : kInside;
    for (int b = 0; b < length(bounds_); ++b) {
      const int j = bounds_[b].variable;
      if (pairs_.slack_vanishes(first_bound() + b) && bounds_[b].sign * point_.slope[j] < 0)
        point_.variable[j] = bounds_[b].sign > 0 ? kAtUpper : kAtLower;
    }
    std::fill(point_.row.begin(), point_.row.end(), kInside);
    for (int k = 0, count = length(corners_); k < count; ++k) {
      const Corner& corner = corners_[k];
      const bool equality = qp_.is_equality(corner.row);
      const double near = tuning.near_limit * (corner.high - corner.low);
      const bool under = pairs_.dual[k] < near && !pairs_.slack_vanishes(k);
      const bool over = pairs_.dual[count + k] < near && !pairs_.slack_vanishes(count + k);
      if (over && corner.place == kAtUpper)
        point_.row[corner.row] = kAbove;
      else if (under && (equality || corner.place == kAtLower))
        point_.row[corner.row] = kBelow;
      else if (!over && !under)
        point_.row[corner.row] = corner.place;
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
  static constexpr double kSameRange = 1e-10;
  bool fixed(int j) const { return qp_.upper[j] - qp_.lower[j] <= kNarrow; }

  const Qp& qp_;
  Kkt& kkt_;
  Solution point_;
  bool resumable_ = false;
  int bold_steps_left_ = 0;
  double barrier_ = 0;  // at the latest start or restart
  List<Corner> corners_;
  List<Bound> bounds_;
  Pairs pairs_;
  double gap_ = 0;
  // Each pair's wanted product, and its other member, over the member that Newton's equations keep: a
  // corner's dual or a bound's slack.
  Vector aim_, ratio_;
  Vector kept_slack_step_, kept_dual_step_, kept_vector_;  // the direction before a corrector
  Vector compliance_;                                      // of each row; factor() leaves its inverse
};

}  // namespace penalty
