// Whether a run still gains anything.
#pragma once

#include "sqp/iterate.hpp"

namespace penalty {

// The first numbers of Stop in sqp/result.py, and 0 for going on.
enum class Stop { kNone, kConverged, kDiverged, kStalled, kSetAside, kMaxIter };

// How soon a run gives way to another; see Patience in sqp/monitor.py.
struct Patience {
  bool brisk, bounded;
  double allowance, refuting, enough;
};

// A gain is an iterate that a filter of cost and violation accepts, or one whose D has halved.
class Progress {
 public:
  explicit Progress(const Iterate& iterate) : iterate_(iterate), residuals_(iterate.residuals) {}

  void restart(Patience patience) {
    patience_ = patience;
    left_ = patience.bounded ? tuning.longest_run + (iterate_.qp.n + iterate_.qp.m) / tuning.size_an_iteration
                             : kInfinity;
    filter_.clear();
    since_gain_ = still_ = 0;
    least_kkt_ = still_kkt_ = wanted_cost_ = wanted_kkt_ = kInfinity;
  }

  // Take in the iterate that a scaled move of this size led to.
  Stop note(double moved, double cost) {
    const double kkt = residuals_.kkt;
    const bool near = residuals_.largest_violation <= tuning.nearly_feasible;
    if (moved > tuning.rounding_step || kkt < tuning.still_share * still_kkt_ || iterate_.rescaled)
      still_ = 0, still_kkt_ = kkt;
    else
      ++still_;
    if (left_ < tuning.extension && near && (cost < wanted_cost_ || kkt < wanted_kkt_)) {
      left_ = tuning.extension;
      wanted_cost_ = std::min(wanted_cost_, cost - tuning.earned_by_cost * std::abs(cost));
      wanted_kkt_ = std::min(wanted_kkt_, kkt / tuning.earned_by_kkt);
    }
    patience_.allowance =
        residuals_.total_violation < patience_.refuting ? kInfinity : patience_.allowance - 1;
    if (kkt < least_kkt_ / 2) {
      since_gain_ = 0, least_kkt_ = kkt;
    } else {
      const bool brisk = patience_.brisk && !near;
      since_gain_ = passes_filter(cost, brisk ? tuning.brisk_gain : tuning.slow_gain) ? 0 : since_gain_ + 1;
      if (still_ >= tuning.still_iterations || since_gain_ >= (brisk ? tuning.brisk_wait : tuning.slow_wait))
        return Stop::kStalled;
    }
    return --left_ < 0 || patience_.allowance <= 0 ? Stop::kSetAside : Stop::kNone;
  }

 private:
  struct Entry {
    double cost, violation;
  };

  bool passes_filter(double cost, double share) {
    const double violation = residuals_.feasible ? 0 : residuals_.total_violation;
    for (const Entry& entry : filter_)
      if (cost >= entry.cost && violation >= entry.violation) return false;
    const auto dominated = [&](const Entry& entry) {
      return entry.cost >= cost && entry.violation >= violation;
    };
    filter_.erase(std::remove_if(filter_.begin(), filter_.end(), dominated), filter_.end());
    // A constant in the cost must not hide its fall, so the cost's unit caps its size.
    const double size = std::min(std::abs(cost), 1 / iterate_.scaling.cost);
    filter_.push_back({cost - share * share * size, violation * (1 - share)});
    return true;
  }

  const Iterate& iterate_;
  const Residuals& residuals_;
  Patience patience_{};
  double left_ = 0;  // iterations until the run is set aside
  List<Entry> filter_;
  int since_gain_ = 0, still_ = 0;
  // The last two would earn more iterations.
  double least_kkt_ = 0, still_kkt_ = 0, wanted_cost_ = 0, wanted_kkt_ = 0;
};

}  // namespace penalty
