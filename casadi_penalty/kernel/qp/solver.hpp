// The subproblem with the parts that need eigenvalues, which an exported controller does without.
#pragma once

#include "qp/convexify.hpp"
#include "qp/curvature.hpp"
#include "qp/subproblem.hpp"

namespace penalty {

class QpSolver : public Subproblem {
 public:
  QpSolver(Pattern jacobian_pattern, const Pattern& hessian_pattern, int largest_block, int memory,
           Means means)
      : Subproblem(std::move(jacobian_pattern), hessian_pattern, largest_block, memory, std::move(means)) {
    clip_eigenvalues = [this](double share) { return convexifier_.apply(share); };
  }

  void hessian_replaced() { convexifier_.forget(), clipped_ = false, shift = 0; }

  // Make the step a direction of negative curvature, if there is one.
  bool negative_curvature() {
    [[maybe_unused]] const FlushSubnormals guard;
    use_true_hessian();
    proximal = dual_regularisation = 0;
    if (!curvature_.find(solution)) return false;
    step = Step(*this, solution);
    return true;
  }

  // The methods on their own, for their tests.
  Outcome active_set(int most_steps, int most_swaps) {
    [[maybe_unused]] const FlushSubnormals guard;
    return active_set_.solve(solution, most_steps, most_swaps);
  }
  Outcome interior_point(double gap, double forcing) {
    [[maybe_unused]] const FlushSubnormals guard;
    return interior_point_.solve(solution, gap, forcing);
  }
  Outcome resume_interior_point(double forcing) {
    [[maybe_unused]] const FlushSubnormals guard;
    return interior_point_.resume(solution, forcing);
  }
  int updates() const { return active_set_.updates(); }

 private:
  NegativeCurvature curvature_{*this, kkt};
  Convexifier convexifier_{*this};
};

}  // namespace penalty
