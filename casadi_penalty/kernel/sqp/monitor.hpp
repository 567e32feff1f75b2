// Judges each iterate of a run, keeps the record of them, and says when to stop.
#pragma once

#include <array>

#include "sqp/merit.hpp"
#include "sqp/progress.hpp"
#include "sqp/stopping.hpp"

namespace penalty {

// A point with the figures by which it is compared and reported; see Candidate in sqp/outcome.py.
struct Mark : Point {
  using Point::Point;
  double violation = kInfinity, cost = kInfinity, scaled_violation = 0, cost_unit = 1, inf_pr = 0, inf_du = 0;
  int index = 0;  // in the history
};

class Monitor {
 public:
  using Row = std::array<double, 9>;  // the fields of Iteration in sqp/result.py

  StoppingTest test;
  Kind kind = Kind::kOther;
  List<Row> history;
  // The least violating iterate, or the cheapest feasible one; and where the run ended, after conclude().
  Mark best, last;
  double least_minimum = kInfinity;  // the least violation at which the run has found it stationary

  Monitor(Iterate& iterate, Merit& merit, const Tolerances& tolerances, int acceptable_iter)
      : test(iterate, tolerances),
        best(iterate.qp.n, iterate.qp.m),
        last(best),
        iterate_(iterate),
        merit_(merit),
        progress_(iterate),
        acceptable_iter_(acceptable_iter) {}

  // A run starts, and may have so many iterates.
  void restart(double iterates, Patience patience) {
    history.clear();
    progress_.restart(patience), enough_ = patience.enough;
    iterates_ = iterates, kind = Kind::kOther, factorisations_ = iterate_.qp.kkt.factorisations;
    holds_acceptable_ = false, acceptable_ = 0, acceptable_kkt_ = least_minimum = kInfinity;
  }

  bool is_spent() const { return length(history) >= iterates_; }

  // Note the iterate that a step of this length and scaled size led to.
  template <class Probe>
  Stop record(double step_length, double moved, const Probe& probe) {
    if (history.empty() && !iterate_.continues) test.restart();
    kind = test.judge(step_length, moved, probe);
    add_row(step_length, moved);
    // A solution is not passed over for noise in the cost.
    const double margin = kind == Kind::kStationary ? noise() : 0;
    if (length(history) == 1 ||
        std::pair{violation(), cost() - margin} <= std::pair{best.violation, best.cost})
      mark(best);
    if (kind == Kind::kStationary || note_acceptable()) return Stop::kConverged;
    const bool settled = step_length > 0 ? moved <= tuning.rough_step * step_length : iterate_.continues;
    if (settled && iterate_.residuals.kkt < enough_) return kind = Kind::kAcceptable, Stop::kConverged;
    if (kind == Kind::kUnbounded) return Stop::kDiverged;
    const Stop stop = progress_.note(moved, merit_.cost_weight * cost());
    return stop == Stop::kNone && is_spent() ? Stop::kMaxIter : stop;
  }

  // Whether the subproblem shows the iterate to be a stationary point of the violation.
  bool minimises_violation() {
    const bool does = test.minimises_violation(tuning.costless);
    if (does || kind == Kind::kInfeasible) set_kind(does ? Kind::kInfeasible : Kind::kOther);
    return does;
  }

  // Say what an iterate is that the run cannot improve.
  template <class Probe>
  void judge_stall(const Probe& probe, bool near_undefined) {
    set_kind(test.judge_stall(probe));
    if (kind == Kind::kOther && near_undefined) kind = Kind::kUndefined;
  }

  // Set `last`. An acceptable iterate stands if the run has finished and found nothing better.
  void conclude(bool finished) {
    if (finished && holds_acceptable_ && kind != Kind::kStationary)
      kind = Kind::kAcceptable;
    else
      mark(last);
  }

 private:
  void set_kind(Kind found) {
    if ((kind = found) == Kind::kInfeasible)
      least_minimum = std::min(least_minimum, iterate_.residuals.total_violation);
  }
  double violation() const { return iterate_.residuals.feasible ? 0 : iterate_.residuals.total_violation; }
  double cost() const { return iterate_.point.f + iterate_.residuals.soft_cost; }
  double noise() const { return tuning.cheaper / iterate_.scaling.cost; }

  void mark(Mark& to) const {
    const Residuals& residuals = iterate_.residuals;
    static_cast<Point&>(to) = iterate_.point;
    to.violation = violation(), to.cost = cost(), to.index = length(history) - 1;
    to.scaled_violation = residuals.largest_violation, to.cost_unit = 1 / iterate_.scaling.cost;
    to.inf_pr = residuals.primal, to.inf_du = residuals.dual;
  }

  void add_row(double step_length, double moved) {
    const QpSolver& qp = iterate_.qp;
    Row row{iterate_.point.f, iterate_.residuals.primal, iterate_.residuals.dual, step_length};
    row[6] = qp.kkt.factorisations - std::exchange(factorisations_, qp.kkt.factorisations);
    if (step_length > 0)
      row[4] = merit_.largest_r, row[5] = merit_.largest_gap, row[7] = moved / step_length,
      row[8] = qp.proximal + qp.shift;
    history.push_back(row);
  }

  // Returns whether enough iterates in a row have been acceptable, with no halving of D.
  bool note_acceptable() {
    if (kind != Kind::kAcceptable) {
      acceptable_ = 0, acceptable_kkt_ = kInfinity;
      holds_acceptable_ &= cost() >= last.cost - noise();  // else that one was near a saddle
      return false;
    }
    mark(last), holds_acceptable_ = true;
    if (iterate_.residuals.kkt < acceptable_kkt_ / 2)
      acceptable_ = 0, acceptable_kkt_ = iterate_.residuals.kkt;
    return ++acceptable_ >= acceptable_iter_ && acceptable_iter_ > 0;
  }

  Iterate& iterate_;
  Merit& merit_;
  Progress progress_;
  int acceptable_iter_, acceptable_ = 0, factorisations_ = 0;
  double iterates_ = 0, enough_ = 0, acceptable_kkt_ = kInfinity;
  bool holds_acceptable_ = false;
};

}  // namespace penalty
