// What a run keeps of its iterates: a row of figures for each, and copies of those that it may return.
#pragma once

#include <array>

#include "sqp/merit.hpp"

namespace penalty {

// A point with the figures by which it is compared and reported; see Candidate in sqp/outcome.py.
struct Mark : Point {
  using Point::Point;
  double violation = kInfinity, cost = kInfinity, scaled_violation = 0, cost_unit = 1, inf_pr = 0, inf_du = 0;
  int index = 0;  // within the run

  void take(const Iterate& iterate, int number) {
    const Residuals& residuals = iterate.residuals;
    Point::operator=(iterate.point);
    violation = violation_of(iterate), cost = cost_of(iterate), index = number;
    scaled_violation = residuals.largest_violation, cost_unit = 1 / iterate.scaling.cost;
    inf_pr = residuals.primal, inf_du = residuals.dual;
  }
  static double violation_of(const Iterate& at) {
    return at.residuals.feasible ? 0 : at.residuals.total_violation;
  }
  static double cost_of(const Iterate& at) { return at.point.f + at.residuals.soft_cost; }
};

class History {
 public:
  // The least violation, and then the least cost; and any other that the caller wants kept.
  Mark best, kept;

  History(Iterate& iterate, Merit& merit)
      : best(iterate.qp.n, iterate.qp.m), kept(best), iterate_(iterate), merit_(merit) {}

  void restart() { count_ = 0, factorisations_ = iterate_.qp.kkt.factorisations; }

  // Note the iterate that a step of this length and scaled size led to. Returns the fields of Iteration.
  std::array<double, 9> add(double length, double moved) {
    const std::pair rank{Mark::violation_of(iterate_), Mark::cost_of(iterate_)};
    if (count_ == 0 || rank <= std::pair{best.violation, best.cost}) best.take(iterate_, count_);
    ++count_;
    const QpSolver& qp = iterate_.qp;
    const double factorisations = qp.kkt.factorisations - factorisations_;
    factorisations_ = qp.kkt.factorisations;
    const Residuals& residuals = iterate_.residuals;
    if (length == 0) return {iterate_.point.f, residuals.primal, residuals.dual, 0, 0, 0, factorisations};
    return {iterate_.point.f, residuals.primal, residuals.dual,
            length,           merit_.largest_r, merit_.largest_gap,
            factorisations,   moved / length,   qp.proximal + qp.shift};
  }

  void keep() { kept.take(iterate_, count_ - 1); }

 private:
  Iterate& iterate_;
  Merit& merit_;
  int count_ = 0, factorisations_ = 0;
};

}  // namespace penalty
