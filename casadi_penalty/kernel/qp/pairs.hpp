// The interior point's complementary pairs, slack ⟂ dual, and how far a direction can move them.
// On a large problem these passes are bound by memory, so each does as much as it can at once.
#pragma once

#include "common.hpp"
#include "qp/tuning.hpp"

namespace penalty {

struct Lengths {
  double primal = 1, dual = 1;

  double shorter() const { return std::min(primal, dual); }
  double product() const { return primal * dual; }
};

struct Pairs {
  Vector slack, dual, slack_step, dual_step;

  int size() const { return length(slack); }
  double gap() const { return dot(slack, dual); }
  double product_after(int k, Lengths by) const {
    return (slack[k] + by.primal * slack_step[k]) * (dual[k] + by.dual * dual_step[k]);
  }

  double gap_after(Lengths by) const {
    Pack sum{};
    int k = 0;
    for (; k + kLanes <= size(); k += kLanes)
      sum += (load(&slack[k]) + by.primal * load(&slack_step[k])) *
             (load(&dual[k]) + by.dual * load(&dual_step[k]));
    double total = lane_sum(sum);
    for (; k < size(); ++k) total += product_after(k, by);
    return total;
  }

  // The longest steps, up to 1, that go no more than `share` of the way to the boundary.
  Lengths reach(double share) const {
    Pack primals = broadcast(share), duals = primals;
    int k = 0;
    for (; k + kLanes <= size(); k += kLanes) {
      primals = larger(-load(&slack_step[k]) / load(&slack[k]), primals);
      duals = larger(-load(&dual_step[k]) / load(&dual[k]), duals);
    }
    double primal = lane_max(primals), other = lane_max(duals);
    for (; k < size(); ++k)
      primal = std::max(primal, -slack_step[k] / slack[k]), other = std::max(other, -dual_step[k] / dual[k]);
    return {share / primal, share / other};
  }

  // Bend the steps so that a move `by` leaves every member positive. One that would not keeps a share of its
  // size, or of its overshoot, as its new value. The duals k and `linked` + k, for k < linked, keep their
  // sum.
  void rebound(Lengths by, int linked) {
    const auto landing = [](double from, double to) { return tuning.rebound * std::max(from, -to); };
    for (int k = 0; k < size(); ++k) {
      const double s = slack[k] + by.primal * slack_step[k], z = dual[k] + by.dual * dual_step[k];
      if (s < tuning.collapsed * slack[k]) slack_step[k] = (landing(slack[k], s) - slack[k]) / by.primal;
      if (!(z < tuning.collapsed * dual[k])) continue;
      dual_step[k] = (landing(dual[k], z) - dual[k]) / by.dual;
      if (k >= 2 * linked) continue;
      const int other = k < linked ? k + linked : k - linked;
      dual_step[k] = std::min(dual_step[k], 0.5 * dual[other] / by.dual);
      dual_step[other] = -dual_step[k];
    }
  }

  // Returns the new gap.
  double move(Lengths by) {
    Pack sum{};
    int k = 0;
    for (; k + kLanes <= size(); k += kLanes) {
      const Pack s = load(&slack[k]) + by.primal * load(&slack_step[k]);
      const Pack z = load(&dual[k]) + by.dual * load(&dual_step[k]);
      store(&slack[k], s), store(&dual[k], z), sum += s * z;
    }
    double total = lane_sum(sum);
    for (; k < size(); ++k)
      total += (slack[k] += by.primal * slack_step[k]) * (dual[k] += by.dual * dual_step[k]);
    moved_ = by;
    return total;
  }

  // Whether pair k's slack is the member that tends to zero: it shrank more in the last move.
  bool slack_vanishes(int k) const {
    return moved_.primal * slack_step[k] * dual[k] < moved_.dual * dual_step[k] * slack[k];
  }

 private:
  Lengths moved_;
};

}  // namespace penalty
