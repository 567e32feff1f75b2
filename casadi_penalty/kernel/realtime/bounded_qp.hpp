// Subproblem (3.2), solved with a bounded number of factorisations and no allocation.
#pragma once

#include "qp/active_set.hpp"
#include "qp/interior_point.hpp"

namespace penalty {

class BoundedQp : public Qp {
 public:
  // For one subproblem. A good guess of the active set takes one, and the interior point about ten.
  static constexpr int kMostFactorisations = 50;
  static constexpr double kLeastProximal = 1e-10;

  Kkt kkt;
  Solution solution;

  BoundedQp(Pattern jacobian_pattern, const Pattern& hessian_pattern, Ordering ordering)
      : Qp(std::move(jacobian_pattern), hessian_pattern, kLargestBlock, 0),
        kkt(*this, {std::move(ordering), {}, {}}),
        solution(n, m),
        active_set_(*this, kkt),
        interior_point_(*this, kkt) {}
  BoundedQp(const BoundedQp&) = delete;

  // Order the matrix, with the present values as its sample, and take all the memory that solving needs.
  void reserve() {
    kkt.prepare();
    kkt.reserve();
    active_set_.reserve();
  }

  // Factor for the active set in `solution`. Fixed variables may be given other values before finish().
  void start() {
    limit_ = kkt.factorisations + kMostFactorisations;
    while (!(factored_ = active_set_.start(solution)) && left() > kMostFactorisations / 2 && stiffen()) {
    }
  }

  // Returns whether `solution` solves the subproblem. `gap` is the interior point's first duality gap.
  bool finish(double gap) {
    if (factored_ && active_set_.finish(solution, kWarmSteps, n + m) == Outcome::kSolved) return true;
    Outcome outcome = Outcome::kGaveUp;
    do {
      interior_point_.most_iterations = left() - 2 * kPolishSteps;
      outcome = outcome == Outcome::kGaveUp ? interior_point_.solve(solution, gap, kLooseness)
                                            : interior_point_.resume(solution, kLooseness);
    } while (outcome == Outcome::kWrongInertia && stiffen());
    if (outcome != Outcome::kSolved) return false;
    active_set_.solve(solution, kPolishSteps, n + m);
    return true;
  }

  // Add to H, which is indefinite or too flat. Returns whether there was more to add.
  bool stiffen() {
    if (proximal >= kMostProximal) return false;
    proximal = std::max(8 * proximal, kFirstProximal);
    return true;
  }
  void soften() { proximal = proximal > kFirstProximal ? proximal / 4 : kLeastProximal; }

 private:
  static constexpr int kLargestBlock = 48;
  // Active-set steps from the guess, and from the interior point's answer. Each may factor twice.
  static constexpr int kWarmSteps = 6, kPolishSteps = 3;
  static constexpr double kLooseness = 1e-7, kFirstProximal = 1e-4, kMostProximal = 1e8;

  int left() const { return limit_ - kkt.factorisations; }

  ActiveSet active_set_;
  InteriorPoint interior_point_;
  int limit_ = 0;
  bool factored_ = false;
};

}  // namespace penalty
