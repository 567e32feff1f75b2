// The subproblem with its methods. The caller decides which to try, and in what order.
#pragma once

#include "qp/active_set.hpp"
#include "qp/convexify.hpp"
#include "qp/curvature.hpp"
#include "qp/interior_point.hpp"

namespace penalty {

class QpSolver : public Qp {
 public:
  Kkt kkt;
  Solution solution;

  QpSolver(Pattern jacobian_pattern, const Pattern& hessian_pattern, int largest_block, int memory,
           Means means)
      : Qp(std::move(jacobian_pattern), hessian_pattern, largest_block, memory),
        kkt(*this, std::move(means)),
        solution(n, m),
        kept_(n, m),
        active_set_(*this, kkt),
        interior_point_(*this, kkt),
        curvature_(*this, kkt) {}
  QpSolver(const QpSolver&) = delete;

  Outcome active_set(int most_steps, int most_swaps) {
    [[maybe_unused]] const FlushSubnormals guard;
    return active_set_.solve(solution, most_steps, most_swaps);
  }

  Outcome interior_point(double barrier, double looseness) {
    [[maybe_unused]] const FlushSubnormals guard;
    return interior_point_.solve(solution, barrier, looseness);
  }

  Outcome resume_interior_point(double looseness) {
    [[maybe_unused]] const FlushSubnormals guard;
    return interior_point_.resume(solution, looseness);
  }
  int updates() const { return active_set_.updates(); }
  double gained() const { return interior_point_.gained; }

  bool negative_curvature() {
    [[maybe_unused]] const FlushSubnormals guard;
    proximal = shift = stabiliser = 0;
    return curvature_.find(solution);
  }

  // See Convexifier.
  bool convexify(double share) { return convexifier_.apply(share); }
  void restore_hessian() { convexifier_.restore(); }
  void hessian_replaced() { convexifier_.forget(); }

  // Bring back the solution that active_set() has just replaced.
  void undo_active_set() { active_set_.undo(solution); }
  // Set the solution aside, and bring it back.
  void keep() { kept_ = solution; }
  void revert() { solution = kept_; }

  bool has_inequalities = true;
  void note_inequalities() {
    has_inequalities = false;
    const auto note = [&](double low, double high) {
      has_inequalities |= low < high && (low > -kInfinity || high < kInfinity);
    };
    for (int j = 0; j < n; ++j) note(lower[j], upper[j]);
    for (int i = 0; i < m; ++i) note(row_lower[i], row_upper[i]);
  }

 private:
  Solution kept_;
  ActiveSet active_set_;
  InteriorPoint interior_point_;
  NegativeCurvature curvature_;
  Convexifier convexifier_{*this};
};

}  // namespace penalty
