// The user's problem in the user's units: its bounds, and the buffers that its functions work on.
#pragma once

#include "linalg/sparse.hpp"

namespace penalty {

struct Model {
  int n, m;
  // The trial point and its multipliers, which the functions read ...
  double *x, *lam;
  // ... and what they write. The Jacobian and the Hessian's lower triangle follow their patterns.
  double *f, *g, *gradient, *jacobian, *hessian;
  int hessian_entries;
  Vector lbx = Vector(n), ubx = Vector(n), lbg = Vector(m), ubg = Vector(m);
  // A row with a finite weight is soft: violating it costs that much, and is no failure.
  Vector soft = Vector(m, kInfinity);

  // The first pair of bounds that no number lies between, counting variables and then rows; or -1.
  int first_bad_bound() const {
    const auto bad = [](double low, double high) {
      return !(low <= high) || low == kInfinity || high == -kInfinity;
    };
    for (int j = 0; j < n; ++j)
      if (bad(lbx[j], ubx[j])) return j;
    for (int i = 0; i < m; ++i)
      if (bad(lbg[i], ubg[i])) return n + i;
    return -1;
  }

  // Other solvers write infinity as a huge number.
  void drop_huge_bounds() {
    const auto drop = [](double& low, double& high) {
      if (low <= -kHugeBound && high > -kHugeBound) low = -kInfinity;
      if (high >= kHugeBound && low < kHugeBound) high = kInfinity;
    };
    for (int j = 0; j < n; ++j) drop(lbx[j], ubx[j]);
    for (int i = 0; i < m; ++i) drop(lbg[i], ubg[i]);
  }
  static constexpr double kHugeBound = 1e19;

  // A multiplier that points at an open side is 0.
  double valid_multiplier(int i, double value) const {
    return std::isinf(value > 0 ? ubg[i] : lbg[i]) ? 0 : value;
  }

  bool values_finite() const { return std::isfinite(*f) && all_finite(g, m); }

  bool derivatives_finite(const Pattern& pattern) {
    const auto gradients = [&] { return all_finite(gradient, n + pattern.entries()); };
    if (gradients()) return true;
    // A fixed variable's derivatives are never used, so they need not exist.
    for (int j = 0; j < n; ++j) {
      if (lbx[j] < ubx[j]) continue;
      clear_invalid(gradient + j, 1);
      clear_invalid(jacobian + pattern.start[j], pattern[j].size());
    }
    return gradients();
  }

  static void clear_invalid(double* values, int size) {
    std::replace_if(values, values + size, [](double v) { return !std::isfinite(v); }, 0.0);
  }

  bool all_hard() const {
    return std::all_of(soft.begin(), soft.end(), [](double w) { return w == kInfinity; });
  }
  double violation(int i, double c) const { return std::max(std::max(lbg[i] - c, c - ubg[i]), 0.0); }
  bool is_hard(int i) const { return soft[i] == kInfinity; }
};

// An accepted iterate, in the user's units.
struct Point {
  Vector x, lam_x, g, lam;
  double f = 0;
  Point(int n, int m) : x(n), lam_x(n), g(m), lam(m) {}
};

}  // namespace penalty
