// Reads a vector that is laid out over the horizon a little later in time.
#pragma once

#include <numeric>

#include "realtime/tables.hpp"
#include "sqp/model.hpp"

namespace penalty {

// The vector is a run of blocks, and a block has the same few entries at each of several times. A time is a
// fraction of the horizon, and a multiplier is proportional to its time's width.
class Shift {
 public:
  const int size;

  Shift(const Tables& tables, int size)
      : size(size),
        entries_(tables.indices("entries", size + 1)),
        times_(tables.indices("times", Tables::kAny, length(entries_))),
        fraction_(tables.numbers("fractions")),
        width_(tables.numbers("widths", length(fraction_))) {
    int64_t position = 0;
    for (int b = 0; b < length(entries_); ++b) position += int64_t{entries_[b]} * times_[b];
    require(
        position == size && std::accumulate(times_.begin(), times_.end(), int64_t{0}) == length(fraction_),
        "the blocks do not cover the vector");
    moves_.reserve(fraction_.size());
    aim(0);
  }

  // Read `later` of the horizon ahead from now on.
  void aim(double later) {
    if (later == std::exchange(later_, later)) return;
    moves_.clear();
    for (int b = 0, first = 0, time = 0; b < length(entries_);
         first += entries_[b] * times_[b], time += times_[b++])
      if (entries_[b]) aim_block(first, entries_[b], &fraction_[0] + time, &width_[0] + time, times_[b] - 1);
  }

  void values(const double* from, double* PENALTY_RESTRICT to) const {
    for (const Move& m : moves_)
      for (int k = 0; k < m.entries; ++k)
        to[m.to + k] = from[m.before + k] + m.blend * (from[m.after + k] - from[m.before + k]);
  }

  // Take the nearest in time, not a blend, so that the signs still spell the active set.
  void multipliers(const double* from, double* PENALTY_RESTRICT to) const {
    for (const Move& m : moves_)
      for (int k = 0; k < m.entries; ++k) to[m.to + k] = m.factor * from[m.nearest + k];
  }

 private:
  struct Move {
    int to, entries, before, after, nearest;
    double blend, factor;
  };
  static constexpr double kRounding = 1e-12;

  void aim_block(int first, int entries, const double* fraction, const double* width, int last) {
    // The multipliers of a state's first and last values answer to boundary conditions: they stay at their
    // end, and keep their size.
    const bool has_ends = last > 1 && fraction[0] < kRounding && fraction[last] > 1 - kRounding;
    for (int t = 0, before = 0; t <= last; ++t) {
      const double wanted = fraction[t] + later_;
      while (before < last && fraction[before + 1] <= wanted + kRounding) ++before;
      const int after = std::min(before + 1, last);
      const bool between = before < last && wanted > fraction[before] + kRounding;
      const double blend = between ? (wanted - fraction[before]) / (fraction[after] - fraction[before]) : 0;
      int nearest = blend > 0.5 ? after : before;
      if (has_ends) nearest = t == 0 || t == last ? t : std::clamp(nearest, 1, last - 1);
      const auto at = [&](int time) { return first + time * entries; };
      moves_.push_back(
          {at(t), entries, at(before), at(after), at(nearest), blend, width[t] / width[nearest]});
    }
  }

  Indices entries_, times_;
  Vector fraction_, width_;
  List<Move> moves_;
  double later_ = -1;
};

// A plan keeps no values of the rows.
inline Point empty_plan(int n, int m) {
  Point plan(n, 0);
  plan.lam.resize(m);
  return plan;
}

// Moves a plan and its multipliers.
class PlanShift {
 public:
  PlanShift(const Tables& tables, int n, int m)
      : of_x_(tables.under("x_"), n), of_g_(tables.under("g_"), m) {}

  void aim(double later) { of_x_.aim(later), of_g_.aim(later); }

  void apply(const Point& from, Point& to) const {
    of_x_.values(from.x.data(), to.x.data());
    of_x_.multipliers(from.lam_x.data(), to.lam_x.data());
    of_g_.multipliers(from.lam.data(), to.lam.data());
  }

 private:
  Shift of_x_, of_g_;
};

}  // namespace penalty
