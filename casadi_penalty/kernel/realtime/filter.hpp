// The extended Kalman filter behind the estimator's arrival cost. It carries the covariance's root, which
// stays accurate with entries that are certain or unknown.
#pragma once

#include "realtime/dense.hpp"
#include "realtime/routine.hpp"
#include "realtime/tables.hpp"

namespace penalty {

// The plant over a share of one step. An implicit method has inner unknowns z, and equations E(x, z) = 0.
class Transition {
 public:
  const int size, inner, inputs;

  // The routine takes x, z, the inputs, and where the share starts and how long it is. It gives
  // [∂E/∂z, E, ∂E/∂x], and then the same of the state that is reached.
  Transition(const Tables& tables, const Routine::Code& code)
      : size(tables.table("scale").size),
        inner(tables.table("inner_start").size),
        inputs(tables.count("inputs")),
        routine_(code, size + inner + inputs + 2, (inner + size) * (inner + 1 + size)),
        start_(tables.indices("inner_start", size)),
        start_scale_(tables.numbers("inner_scale", inner)) {}

  // Linearise at x and z, which takes a step of Newton's method. Returns that step's size, or NaN.
  double linearise(const double* x, double* z, const double* given, double from, double share) {
    double* next =
        std::copy_n(given, inputs, std::copy_n(z, inner, std::copy_n(x, size, routine_.inputs.data())));
    next[0] = from, next[1] = share;
    if (!routine_()) return std::nan("");
    const Matrix e = equations(), through{e.end(), size, inner};
    solve_in_place(e);
    if (!all_finite(e.column(inner), inner * (1 + size))) return std::nan("");
    for (int j = 0; j <= size; ++j) through.add_product(e.column(inner + j), reached() + j * size, -1);
    for (int k = 0; k < inner; ++k) z[k] -= e(k, inner);
    return max_norm(e.column(inner), inner);
  }

  // Solve for z, from a plant that stands still. Returns whether reached() is the answer.
  bool advance(const double* x, double* z, const double* given, double from, double share) {
    hold_still(x, z);
    for (int iteration = 0; iteration < kMostIterations; ++iteration)
      if (const double step = linearise(x, z, given, from, share);
          !(step > kSolved * (1 + max_norm(z, inner))))
        return !std::isnan(step);
    return false;
  }

  void hold_still(const double* x, double* z) const {
    for (int k = 0; k < inner; ++k) z[k] = x[start_[k]] / start_scale_[k];
  }

  double* reached() { return equations().end() + size * inner; }
  Matrix slopes() { return {reached() + size, size, size}; }

 private:
  static constexpr int kMostIterations = 12;
  // A step this short leaves an error of about its square.
  static constexpr double kSolved = 1e-5;

  Matrix equations() { return {routine_.outputs.data(), inner, inner + 1 + size}; }

  Routine routine_;
  Indices start_;
  Vector start_scale_;
};

// A belief is its mean, and then the lower triangular L whose L Lᵀ is its covariance.
class Filter {
 public:
  Transition transition;
  const int size, outputs;

  // The output's routine takes x and the inputs, and gives the measured expression and its Jacobian.
  Filter(const Tables& tables, const Routine::Code& step, const Routine::Code& output)
      : transition(tables, step),
        size(transition.size),
        outputs(tables.count("outputs")),
        output_(output, size + transition.inputs, outputs * (1 + size)),
        noise_(tables.numbers("noise")),
        sensor_(tables.numbers("sensor", outputs * outputs)),
        work_(std::max(size * size + length(noise_), (outputs + size) * (outputs + size))),
        moved_(std::max(size, 2 * outputs)) {
    require(size > 0 && noise_.size() % size == 0, "the noise does not fit the state");
  }

  // Set W, so that W e is standard normal in the entries of an error e that were measured, and else zero.
  void whiten(const double* measurement, const Matrix& w) {
    const Matrix root{work_.data(), outputs, 2 * outputs}, sensor{sensor_.data(), outputs, outputs};
    root.clear(), w.clear();
    for (int i = 0; i < outputs; ++i) {
      for (int j = 0; j < outputs && std::isfinite(measurement[i]); ++j) root(i, j) = sensor(i, j);
      root(i, outputs + i) = !std::isfinite(measurement[i]);
    }
    triangulate(root, outputs);
    for (int j = 0; j < outputs; ++j) {
      w(j, j) = std::isfinite(measurement[j]);
      substitute(root, w.column(j));
    }
  }

  // Take a belief about the state `before` to the next one, with the model linearised at the given states.
  // Where the model has no value, the belief keeps its spread.
  void predict(double* belief, const double* before, double* inner, const double* after,
               const double* inputs) {
    if (std::isnan(transition.linearise(before, inner, inputs, 0, 1)))
      return void(std::copy_n(after, size, belief));
    const Matrix a = transition.slopes(), root{belief + size, size, size};
    const Matrix wide{work_.data(), size, size + length(noise_) / size};
    for (int k = 0; k < size; ++k) moved_[k] = belief[k] - before[k];
    std::copy_n(transition.reached(), size, belief);
    a.add_product(moved_.data(), belief);
    wide.clear();
    for (int j = 0; j < size; ++j) a.add_product(root.column(j), wide.column(j));
    std::copy(noise_.begin(), noise_.end(), wide.column(size));
    triangulate(wide, size);
    std::copy_n(wide.values, size * size, root.values);
  }

  // Rotate [I, W C L; 0, L] to [S, 0; K, L⁺], so that the gain is K S⁻¹ (Kailath's array algorithm).
  void correct(double* belief, const double* state, const double* inputs, const double* measured,
               const Matrix& w) {
    std::copy_n(inputs, transition.inputs, std::copy_n(state, size, output_.inputs.data()));
    if (!output_()) return;
    const Matrix c{output_.outputs.data() + outputs, outputs, size}, root{belief + size, size, size};
    const Matrix array{work_.data(), outputs + size, outputs + size};
    double *raw = moved_.data(), *innovation = raw + outputs;
    array.clear();
    for (int j = 0; j < size; ++j) {
      std::fill_n(raw, outputs, 0.0);
      c.add_product(root.column(j), raw);
      w.add_product(raw, array.column(outputs + j));
      std::copy_n(root.column(j), size, array.column(outputs + j) + outputs);
    }
    for (int i = 0; i < outputs; ++i) {
      array(i, i) = 1, innovation[i] = 0, raw[i] = measured[i] - output_.outputs[i];
      for (int j = 0; j < size; ++j) raw[i] -= c(i, j) * (belief[j] - state[j]);
    }
    w.add_product(raw, innovation);
    triangulate(array, outputs + size);
    substitute(array, innovation);
    for (int k = 0; k < size; ++k) {
      for (int i = 0; i < outputs; ++i) belief[k] += array(outputs + k, i) * innovation[i];
      std::copy_n(array.column(outputs + k) + outputs, size, root.column(k));
    }
  }

 private:
  // x ← L⁻¹ x, for the first `outputs` rows of L.
  void substitute(const Matrix& l, double* x) const {
    for (int j = 0; j < outputs; ++j) {
      x[j] /= l(j, j);
      for (int i = j + 1; i < outputs; ++i) x[i] -= l(i, j) * x[j];
    }
  }

  Routine output_;
  Vector noise_, sensor_;  // the roots of Q and R
  Vector work_, moved_;
};

}  // namespace penalty
