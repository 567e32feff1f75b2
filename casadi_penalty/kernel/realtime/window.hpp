// The estimator's memory: the last few measurements, the arrival cost that sums up earlier ones, and the plan
// that fits them. It poses the program that a step then solves, in real time or to the end.
#pragma once

#include "realtime/filter.hpp"
#include "realtime/shift.hpp"

namespace penalty {

class Window {
 public:
  Filter filter;
  const int size, steps;
  Point plan;
  // The arrival belief; for each unknown constant, whether it is held; and a record for each point of the
  // window: the inputs of the step up to it, whether time passed in that, the measurement and its whitening.
  // Some constants follow. The program's parameters are a selection of all these.
  Vector data;

  Window(const Tables& tables, const Routine::Code& step, const Routine::Code& output)
      : filter(tables, step, output),
        size(filter.size),
        steps(tables.count("steps")),
        plan(empty_plan(tables.table("x").size, tables.table("lam_g").size)),
        data(tables.numbers("data")),
        next_(plan),
        shift_(tables, length(plan.x), length(plan.lam)),
        selection_(tables.indices("selection", length(data))),
        states_(tables.indices("states", length(plan.x), (steps + 1) * size)),
        inner_(tables.indices("inner", length(plan.x), steps * filter.transition.inner)),
        fresh_(tables.indices("fresh", length(plan.x))),
        unknown_(tables.indices("unknown", size)),
        scale_(tables.numbers("scale")),
        guess_(tables.numbers("guess", size)),
        reach_(tables.numbers("reach", length(unknown_))),
        checked_(tables.count("checked")),
        belief_(size * (1 + size)),
        before_(size),
        after_(size),
        z_(filter.transition.inner) {
    require(steps > 0 && checked_ <= size && record(steps + 1).inputs <= data.data() + data.size(),
            "the data do not fit the window");
    freeze(selection_, states_, inner_);
    shift_.aim(1.0 / steps);
    start(tables);
  }

  void start(const Tables& tables) {
    tables.copy("data", data), tables.copy("x", plan.x), tables.copy("lam_x", plan.lam_x);
    tables.copy("lam_g", plan.lam);
    started_ = tables.number("started") != 0;
  }

  int parameters() const { return length(selection_); }
  void write_parameters(double* p) const {
    for (int k : selection_) *p++ = data[k];
  }

  // Move on by one measurement, whose entries that are not finite are missing.
  void push(const double* inputs, const double* measurement) {
    if (started_) update(data.data(), 1);
    std::copy(record(1).inputs, record(steps + 1).inputs, record(0).inputs);
    const Record newest = record(steps);
    for (int k = started_ ? steps : 0; k <= steps; ++k)
      std::copy_n(inputs, filter.transition.inputs, record(k).inputs);
    *newest.moved = std::exchange(started_, true);
    for (int i = 0; i < filter.outputs; ++i)
      newest.measured[i] = std::isfinite(measurement[i]) ? measurement[i] : 0;
    filter.whiten(measurement, newest.whitening);
    forecast(newest);
    release();
  }

  // Fill the window as if it had long been running, for a sample of its typical values.
  void rehearse(const double* inputs) {
    const Vector measurement(filter.outputs);
    for (int k = 0; k <= steps; ++k) {
      std::copy_n(inputs, filter.transition.inputs, record(k).inputs);
      *record(k).moved = 1, filter.whiten(measurement.data(), record(k).whitening);
    }
    const Matrix root{data.data() + size, size, size};
    for (int j = 0; j < size; ++j)
      std::fill(root.column(j) + j, root.column(j + 1), kTypicalSpread * scale_[j]);
  }

  // The estimate at a point of the window, in the user's units.
  void read(int point, double* state) const {
    for (int k = 0; k < size; ++k) state[k] = plan.x[states_[point * size + k]] * scale_[k];
  }

  // The belief about the newest state, from the measurements alone.
  const double* belief() {
    std::copy_n(data.begin(), belief_.size(), belief_.begin());
    for (int k = 1; k <= steps; ++k) update(belief_.data(), k);
    return belief_.data();
  }

  // Of the first `count` entries.
  void covariance(int count, double* to) {
    belief();
    for (int i = 0; i < count; ++i)
      for (int j = 0; j < count; ++j) *to++ = covariance_entry(i, j);
  }

  // The optimal cost is the sum of the squared, normalised innovations, so it is χ² with a degree of freedom
  // for each entry measured. Returns its ratio to a level that chance passes once in 10⁹ (Laurent and
  // Massart).
  double misfit(double cost) {
    constexpr double kLogOdds = 21;
    double count = 0;
    for (int k = 1; k <= steps; ++k)
      for (int i = 0; i < filter.outputs; ++i) count += record(k).whitening(i, i) != 0;
    return cost / (count + 2 * std::sqrt(count * kLogOdds) + 2 * kLogOdds);
  }

  // Take the newest step again in two halves. Returns the first state for which that makes a difference,
  // beside both its uncertainty and how much it moves, or -1.
  int poorly_integrated() {
    const Record newest = record(steps);
    if (!checked_ || !*newest.moved) return -1;
    Transition& transition = filter.transition;
    read(steps - 1, before_.data());
    read_inner(steps - 1);
    if (std::isnan(transition.linearise(before_.data(), z_.data(), newest.inputs, 0, 1))) return 0;
    std::copy_n(transition.reached(), size, error_.begin());
    for (double from : {0.0, 0.5}) {
      if (!transition.advance(before_.data(), z_.data(), newest.inputs, from, 0.5)) return 0;
      std::copy_n(transition.reached(), size, before_.begin());
    }
    for (int k = 0; k < size; ++k) error_[k] = std::abs(error_[k] - before_[k]);
    bool believed = false;
    for (int k = 0; k < checked_; ++k) {
      double motion = kRounding * std::abs(plan.x[states_[k]]);
      for (int at = k; at < steps * size; at += size)
        motion = std::max(motion, std::abs(plan.x[states_[at + size]] - plan.x[states_[at]]));
      if (error_[k] <= kShareOfMotion * motion * scale_[k]) continue;
      if (!std::exchange(believed, true)) belief();
      if (!(error_[k] <= std::sqrt(covariance_entry(k, k)))) return k;
    }
    return -1;
  }

 private:
  static constexpr double kShareOfMotion = 0.01, kRounding = 1e-6, kTypicalSpread = 0.01;
  // A constant is held until the data tell it to this share of its reach, or put it so many deviations away.
  static constexpr double kDetermined = 0.5, kSignificant = 4;

  struct Record {
    double *inputs, *moved, *measured;
    Matrix whitening;
  };

  double* held() { return data.data() + size * (1 + size); }

  Record record(int k) {
    const int inputs = filter.transition.inputs, outputs = filter.outputs;
    double* first = held() + unknown_.size() + k * (inputs + 1 + outputs * (1 + outputs));
    return {first, first + inputs, first + inputs + 1, {first + inputs + 1 + outputs, outputs, outputs}};
  }

  double covariance_entry(int i, int j) {
    const Matrix root{belief_.data() + size, size, size};
    double sum = 0;
    for (int k = 0; k < size; ++k) sum += root(i, k) * root(j, k);
    return sum;
  }

  void read_inner(int step) {
    for (int k = 0; k < length(z_); ++k) z_[k] = plan.x[inner_[step * length(z_) + k]];
  }

  // Take a belief about the point before this one up to it.
  void update(double* belief, int point) {
    const Record own = record(point);
    read(point - 1, before_.data()), read(point, after_.data()), read_inner(point - 1);
    if (*own.moved) filter.predict(belief, before_.data(), z_.data(), after_.data(), own.inputs);
    filter.correct(belief, after_.data(), own.inputs, own.measured, own.whitening);
  }

  // Shift the plan, and end it with what the model foretells.
  void forecast(const Record& newest) {
    shift_.apply(plan, next_);
    plan = next_;
    for (int j : fresh_) plan.x[j] = 0;
    Transition& transition = filter.transition;
    read(steps - 1, before_.data());
    if (transition.advance(before_.data(), z_.data(), newest.inputs, 1 - *newest.moved, *newest.moved))
      for (int k = 0; k < size; ++k) plan.x[states_[steps * size + k]] = transition.reached()[k] / scale_[k];
    else
      transition.hold_still(before_.data(), z_.data());
    for (int k = 0; k < length(z_); ++k) plan.x[inner_[(steps - 1) * length(z_) + k]] = z_[k];
  }

  // A constant that the data say little of would be fitted to their noise, and the filter would then trust
  // the slopes that it finds there. So a term in the cost holds it near its guess, outside the filter.
  void release() {
    if (max_norm(held(), length(unknown_)) == 0) return;
    const double* mean = belief();
    for (int k = 0; k < length(unknown_); ++k) {
      const int entry = unknown_[k];
      const double deviation = std::sqrt(covariance_entry(entry, entry));
      if (deviation <= kDetermined * reach_[k] ||
          std::abs(mean[entry] - guess_[entry]) > kSignificant * deviation)
        held()[k] = 0;
    }
  }

  Point next_;
  PlanShift shift_;
  Indices selection_;
  // In x: the estimates, the method's inner unknowns, and the newest step's noise.
  Indices states_, inner_, fresh_;
  Indices unknown_;  // in the state: the constants for which no covariance was given
  Vector scale_, guess_, reach_;
  int checked_;  // how many states are integrated
  Vector belief_, before_, after_, z_, error_ = Vector(size);
  bool started_ = false;
};

}  // namespace penalty
