// The current iterate, and the moves from it to a trial point.
#pragma once

#include "qp/solver.hpp"
#include "sqp/posing.hpp"
#include "sqp/residuals.hpp"

namespace penalty {

class Iterate {
 public:
  Model model;
  QpSolver& qp;
  Scaling scaling;
  Point point;
  Residuals residuals;
  Vector lam;                             // the point's multipliers on the scaled problem
  Vector curvature_terms = Vector(qp.n);  // Σ|H · x| by variables, for the stopping test
  double tol = 1e-8;
  // Whether the units may follow the iterates, and whether the last accept() changed them.
  bool rescaling = true, rescaled = false;
  // Whether the run goes on from another, whose end may hold rounding errors that say nothing of sizes.
  bool continues = false;

  Iterate(Model model_, QpSolver& qp)
      : model(std::move(model_)),
        qp(qp),
        scaling(qp.n, qp.m),
        point(qp.n, qp.m),
        residuals(qp.n),
        lam(qp.m) {}

  // Make the guess in `point` the trial point, within its bounds and with multipliers of valid sign.
  void start() {
    model.drop_huge_bounds();
    for (int j = 0; j < qp.n; ++j) model.x[j] = point.x[j] = clip(point.x[j], model.lbx[j], model.ubx[j]);
    for (int i = 0; i < qp.m; ++i) model.lam[i] = model.valid_multiplier(i, point.lam[i]);
    std::fill_n(qp.hessian_values(), qp.layout.size(), 0.0);
    qp.hessian_replaced();
    qp.dual_regularisation = 0;
    std::fill(qp.solution.d.begin(), qp.solution.d.end(), 0.0);
    scaling.cost_size = scaling.hessian_size = 0;
    scaling.cost_range = 1;
    std::fill(qp.price.begin(), qp.price.end(), 1.0);
    first_ = true;
  }

  // Make the trial point x + length × d, with the subproblem's multipliers taken whole.
  void move(double length) {
    const Solution& s = qp.solution;
    for (int j = 0; j < qp.n; ++j) {
      const double to = point.x[j] + length * s.d[j] * scaling.variable[j];
      model.x[j] = clip(to, model.lbx[j], model.ubx[j]);
      if (length == 1 && s.d[j] == qp.lower[j]) model.x[j] = model.lbx[j];
      if (length == 1 && s.d[j] == qp.upper[j]) model.x[j] = model.ubx[j];
    }
    // With no cost, the multipliers only measure the last step, and would feed on their own Hessian.
    const auto outside = [](Place place) { return std::abs(place) == 2; };
    const bool idle =
        scaling.cost_size == 0 && model.hessian_entries && std::none_of(s.row.begin(), s.row.end(), outside);
    for (int i = 0; i < qp.m; ++i)
      model.lam[i] = idle ? 0 : model.valid_multiplier(i, s.lam[i] * scaling.multiplier_unit(i));
  }

  // Make the trial point a seeded neighbour of x, strictly inside the bounds where they leave room.
  void perturb(double size, int seed) {
    Noise noise(seed);
    for (int j = 0; j < qp.n; ++j) {
      const double x = point.x[j], unit = first_ ? std::max(1.0, std::abs(x)) : scaling.variable[j];
      const double draw = noise(), reach = std::min(size * unit, 0.4 * (model.ubx[j] - model.lbx[j]));
      // Zero is the edge of most domains, so a first try goes up.
      const double step = reach * (0.5 + 0.5 * std::abs(draw)) * (seed > 0 && draw < 0 ? -1 : 1);
      model.x[j] = x + step < model.ubx[j] && x + step > model.lbx[j] ? x + step : x - step;
      model.x[j] = clip(model.x[j], model.lbx[j], model.ubx[j]);
    }
  }

  bool values_finite() const { return model.values_finite(); }
  bool derivatives_finite() { return model.derivatives_finite(qp.jacobian); }

  // Take the trial point, whose values and derivatives are in the buffers, and pose the subproblem there.
  void accept(bool with_hessian) {
    std::copy_n(model.x, qp.n, point.x.begin());
    std::copy_n(model.g, qp.m, point.g.begin());
    std::copy_n(model.lam, qp.m, point.lam.begin());
    point.f = *model.f;
    choose_units(with_hessian);
    pose(qp, model, scaling, point, tol, lam);
    if (with_hessian) load_hessian();
    if (first_) {
      qp.kkt.prepare();
      guess_places(qp, qp.solution, model, scaling, point, lam);
      qp.restart();
    }
    if (rescaled) scaling.cost_range = measure_cost_range(qp, model.hessian_entries > 0);
    measure();
    qp.situation = {residuals.kkt,      residuals.largest_violation,
                    scaling.cost_range, scaling.cost,
                    cost_size(),        hessian_size(),
                    max_norm(lam),      rescaled};
    first_ = false;
  }

  void load_hessian() {
    require(model.hessian_entries == qp.layout.given.entries(), "the model has no Hessian");
    // A second derivative that does not exist is no obstacle.
    if (!all_finite(model.hessian, model.hessian_entries))
      Model::clear_invalid(model.hessian, model.hessian_entries);
    qp.layout.scatter(model.hessian, scaling.variable.data(), scaling.cost, qp.hessian_values());
    hessian_loaded();
  }
  void hessian_loaded() {
    qp.hessian_replaced();
    scaling.hessian_size = max_norm(qp.hessian_values(), qp.layout.low_rank_offset) / scaling.cost;
    qp.situation.hessian_size = hessian_size();
  }
  double hessian_size() const { return scaling.hessian_size * scaling.cost; }

  double cost_size() const { return scaling.cost_size * scaling.cost; }

  // Price each row's violation in the user's units from now on. Returns whether that changes anything.
  bool price_in_given_units() {
    double least = kInfinity, most = 0;
    for (int i = 0; i < qp.m; ++i)
      if (std::abs(qp.solution.lam[i]) > 1e-6)
        least = std::min(least, scaling.row[i]), most = std::max(most, scaling.row[i]);
    if (!rescaling || most <= 1.001 * least) return false;
    for (int i = 0; i < qp.m; ++i) qp.price[i] = clip(least / scaling.row[i], 1e-6, 1e6);
    rescaling = false;
    return true;
  }

  // A quasi-Newton matrix has measured the cost's curvature for the first time.
  void note_curvature() { scaling.cost_size = std::max(scaling.cost_size, scaling.hessian_size); }

  // Return the trial point to x, with the subproblem's multipliers.
  void adopt_multipliers() {
    move(0);
    std::copy_n(model.lam, qp.m, point.lam.begin());
    residuals.measure(model, scaling, qp.jacobian, tol, point);
  }
  // Treat the trial point as a new start, with no multipliers.
  void start_afresh() {
    std::fill_n(model.lam, qp.m, 0.0);
    std::fill(point.lam_x.begin(), point.lam_x.end(), 0.0);
    first_ = true;
  }

  // Whether the equalities leave no variable free, so that Newton's step does not depend on the cost.
  bool is_square() const {
    int freedom = 0;
    for (int j = 0; j < qp.n; ++j) freedom += model.lbx[j] < model.ubx[j];
    for (int i = 0; i < qp.m; ++i) freedom -= model.lbg[i] == model.ubg[i] && !qp.vacuous[i];
    return freedom == 0;
  }

  bool arguments_valid() const {
    return model.first_bad_bound() < 0 && all_finite(point.x) && all_finite(point.lam_x) &&
           all_finite(point.lam);
  }

 private:
  void measure() {
    residuals.measure(model, scaling, qp.jacobian, tol, point);
    // Where the cost is flat, a feasible point needs no multipliers.
    if (residuals.relative_primal < 1e-6 && max_norm(qp.gradient) == 0 && model.all_hard()) {
      std::fill(point.lam.begin(), point.lam.end(), 0.0);
      residuals.measure(model, scaling, qp.jacobian, tol, point);
    }
    for (int j = 0; j < qp.n; ++j)
      qp.solution.slope[j] = residuals.slope[j] * scaling.variable[j] * scaling.cost;
    qp.solution.lam = lam;
  }

  void choose_units(bool with_hessian) {
    rescaled = first_;
    if (!first_ && !rescaling) return;
    if (first_ && !continues) scaling.choose_least_units(model, qp.jacobian);
    if (first_ || scaling.variables_drifted(model)) scaling.scale_variables(model), rescaled = true;
    if (scaling.measure_rows(model, qp.jacobian) || rescaled)
      scaling.scale_rows(model, first_), rescaled = true;

    if (rescaled && with_hessian) {
      scaling.cost = 1;
      load_hessian();
    }
    rescaled = scaling.scale_cost(model, first_, rescaled);
  }

  bool first_ = true;
};

}  // namespace penalty
