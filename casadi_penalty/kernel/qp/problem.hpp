// Subproblem (3.2) and its solution.
#pragma once

#include "qp/hessian.hpp"
#include "qp/tuning.hpp"

namespace penalty {

// The penalty of one row, min over s in [lower, upper] of p (c - s) + r |c - s|, is piecewise linear in
// c. Its slope is low = p - r below the range, high = p + r above it, and this one inside.
inline double inner_slope(double low, double high) { return clip(0, low, high); }

inline double row_penalty(double c, double lower, double upper, double low, double high) {
  const double inside = clip(c, lower, upper), slope = inner_slope(low, high);
  const double outside = (c > inside ? high : low) * (c - inside);
  return slope == 0 ? outside : outside + slope * (inside - (slope > 0 ? upper : lower));
}

// Minimise gradientᵀd + ½ dᵀ(H + proximal I) d + Σ row_penalty(value + J d) over lower <= d <= upper.
struct Qp {
  int n, m;
  Pattern jacobian;
  HessianLayout layout;
  Vector gradient, lower, upper;
  Vector value, row_lower, row_upper, low, high;
  double proximal = 0;
  // What a unit of violation costs: `price` times R for a hard constraint, and `soft` if that is finite.
  Vector price = Vector(m, 1), soft = Vector(m, kInfinity);
  // Set for a constraint that is met and has no gradient. Any multiplier would do for it, so it gets none.
  List<char> vacuous = List<char>(m);
  // Stabilised SQP: each constraint is shifted by dual_regularisation × (λ - centre).
  double dual_regularisation = 0;
  Vector centre = Vector(m);
  // Added to the loose variables' diagonal, where eigenvalues are too dear to clip.
  double shift = 0;
  Vector shift_weight = Vector(n, 1);
  // The KKT matrix's values: its diagonal, then H, then J.
  Vector matrix;

  Qp(Pattern jacobian_pattern, const Pattern& hessian_pattern, int largest_block, int memory)
      : n(jacobian_pattern.columns()),
        m(jacobian_pattern.rows),
        jacobian(std::move(jacobian_pattern)),
        layout(hessian_pattern, largest_block, memory),
        gradient(n),
        lower(n),
        upper(n),
        value(m),
        row_lower(m),
        row_upper(m),
        low(m),
        high(m),
        matrix(order() + layout.size() + jacobian.entries()) {
    require(layout.n == n, "the Hessian and the Jacobian disagree on the number of variables");
  }

  int order() const { return n + m + 2 * layout.rank; }
  double* hessian_values() { return matrix.data() + order(); }
  const double* hessian_values() const { return matrix.data() + order(); }
  double* jacobian_values() { return hessian_values() + layout.size(); }
  const double* jacobian_values() const { return hessian_values() + layout.size(); }
  bool is_equality(int i) const { return row_lower[i] == row_upper[i]; }

  bool is_hard(int i) const { return soft[i] == kInfinity; }
  double highest_slope(int i, double penalty) const { return is_hard(i) ? penalty * price[i] : soft[i]; }
  double dual_shift(int i, double lam) const { return dual_regularisation * (lam - centre[i]); }

  // y ← (H + proximal I) d
  void multiply_hessian(const Vector& d, Vector& y) const {
    for (int j = 0; j < n; ++j) y[j] = proximal * d[j];
    if (shift > 0)
      for (int j : layout.loose) y[j] += shift * shift_weight[j] * d[j];
    layout.add_product(hessian_values(), d.data(), y.data());
  }
};

// Where a variable or a row stands. Only rows can be outside; an active equality is kAtUpper.
enum Place : int8_t { kBelow = -2, kAtLower = -1, kInside = 0, kAtUpper = 1, kAbove = 2 };

struct Solution {
  Vector d, lam;
  List<Place> variable, row;
  // Set by evaluate(): H d, the linearised rows less their shift, and the Lagrangian's gradient without the
  // bounds' part.
  Vector curved, rows, slope;

  // Whether the interior point found it. Dependent rows then have large multipliers that cancel.
  bool interior = false;

  Solution(int n, int m) : d(n), lam(m), variable(n), row(m), curved(n), rows(m), slope(n) {}

  void evaluate(const Qp& qp) {
    rows = qp.value;
    if (max_norm(d) == 0) {
      std::fill(curved.begin(), curved.end(), 0.0);
    } else {
      qp.multiply_hessian(d, curved);
      qp.jacobian.add_product(qp.jacobian_values(), d.data(), rows.data());
    }
    if (qp.dual_regularisation > 0)
      for (int i = 0; i < qp.m; ++i) rows[i] -= qp.dual_shift(i, lam[i]);
    for (int j = 0; j < qp.n; ++j) slope[j] = qp.gradient[j] + curved[j];
    qp.jacobian.add_transposed_product(qp.jacobian_values(), lam.data(), slope.data());
  }
};

enum class Outcome { kSolved, kWrongInertia, kGaveUp, kCapped };

}  // namespace penalty
