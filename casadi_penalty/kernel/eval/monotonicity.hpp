// Which way a problem pushes each kink (abs, min, max) of its graph, over the whole box of its variables.
//
// Intervals go forward to give each factor's sign, and wishes go backward from the cost and the rows. A
// maximum that is only ever wished smaller may be replaced by any upper bound on it, and no solution changes.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "eval/operations.hpp"

namespace penalty {

class Monotonicity {
 public:
  // A wish is a set of these. A row with two bounds has both, and a row with none has neither.
  static constexpr int kSmaller = 1, kLarger = 2, kBoth = 3;

  // The kinks that depend on a variable, and on which an output depends.
  Indices kinks;

  // The inputs from `first_parameter` up to `last_parameter` are parameters, and the rest vary.
  Monotonicity(Graph graph, Indices outputs, int inputs, int first_parameter, int last_parameter)
      : graph_(std::move(graph)), outputs_(std::move(outputs)), inputs_(inputs) {
    graph_.check(inputs);
    require(all_within(outputs_, 0, size()), "an output is not a node");
    varies_.resize(size()), range_.resize(size());
    List<char> kinked(size()), needed(size());
    for (int v = 0; v < size(); ++v) {
      const int a = graph_.a[v], b = graph_.b[v];
      if (graph_.is_leaf(v)) {
        varies_[v] = graph_.operation[v] == kINPUT && (a < first_parameter || a >= last_parameter);
      } else {
        varies_[v] = varies_[a] || varies_[b];
        kinked[v] = kinked[a] || kinked[b] || is_kink(v);
      }
    }
    for (int v : outputs_) needed[v] = kinked[v];
    above_ = cone(needed);
    for (int v : above_)
      if (is_kink(v)) kinks.push_back(v);
    needed.assign(size(), false);
    for (int v : kinks) needed[v] = true;
    below_ = cone(needed);
  }

  int size() const { return graph_.size(); }
  int inputs() const { return inputs_; }
  int outputs() const { return length(outputs_); }

  // Sets the value of each kink, and of all that it is computed from.
  void evaluate(const double* inputs, double* value) const {
    for (int v : below_) {
      const int op = graph_.operation[v], a = graph_.a[v];
      value[v] = op == kCONST   ? graph_.value[v]
                 : op == kINPUT ? inputs[a]
                                : apply(op, value[a], value[graph_.b[v]]);
    }
  }

  // The wish of each of `kinks`, given the inputs' bounds and the outputs' wishes.
  Indices wishes(const double* lower, const double* upper, const int* wanted) {
    List<char> wish(size());
    for (int v : above_) {
      const int op = graph_.operation[v], a = graph_.a[v];
      const Range own = op == kCONST   ? Range{graph_.value[v], graph_.value[v]}
                        : op == kINPUT ? Range{lower[a], upper[a]}
                                       : range(v);
      range_[v] = own.low <= own.high ? own : kAll;
    }
    for (int k = 0; k < outputs(); ++k) wish[outputs_[k]] |= wanted[k];
    for (auto v = above_.rbegin(); v != above_.rend(); ++v) {
      if (graph_.is_leaf(*v) || !varies_[*v]) continue;
      const auto [by_a, by_b] = slopes(*v);
      wish[graph_.a[*v]] |= through(by_a, wish[*v]);
      if (kOperationInfo[graph_.operation[*v]].arguments == 2) wish[graph_.b[*v]] |= through(by_b, wish[*v]);
    }
    Indices found;
    for (int v : kinks) found.push_back(wish[v]);
    return found;
  }

 private:
  struct Range {
    double low, high;
    Range operator-() const { return {-high, -low}; }
    bool has_zero() const { return low <= 0 && 0 <= high; }
  };
  static constexpr double kEnd = std::numeric_limits<double>::infinity();
  // As slopes, only their signs matter.
  static constexpr Range kAll{-kEnd, kEnd}, kRising{1, 1}, kFalling{-1, -1};

  static double apply(int op, double a, [[maybe_unused]] double b) {
    switch (op) {
#define X(name, arguments, ...) \
  case k##name:                 \
    return PENALTY_FIRST(__VA_ARGS__, );
#define PENALTY_FIRST(expression, ...) (expression)
      PENALTY_INLINE_OPERATIONS(X) PENALTY_CALLED_OPERATIONS(X)
#undef PENALTY_FIRST
#undef X
    }
    return 0;
  }

  static int through(Range slope, int wish) {
    const int reversed = (wish & kSmaller ? kLarger : 0) | (wish & kLarger ? kSmaller : 0);
    return (slope.high > 0 ? wish : 0) | (slope.low < 0 ? reversed : 0);
  }

  static Range product(Range a, Range b) {
    const auto times = [](double x, double y) { return x == 0 || y == 0 ? 0 : x * y; };
    const auto [low, high] =
        std::minmax({times(a.low, b.low), times(a.low, b.high), times(a.high, b.low), times(a.high, b.high)});
    return {low, high};
  }

  static Range inverse(Range a) {
    if (a.low >= 0) return {1 / std::abs(a.high), 1 / std::abs(a.low)};
    return a.high <= 0 ? -inverse(-a) : kAll;
  }

  static Range magnitude(Range a) { return {std::max({a.low, -a.high, 0.0}), std::max(-a.low, a.high)}; }

  // Whether the function rises with a, and has a finite slope, all over a's range.
  static bool rises(int op, Range a, Range b) {
    switch (op) {
      case kASSIGN:
      case kTWICE:
      case kEXP:
      case kEXPM1:
      case kSINH:
      case kTANH:
      case kASINH:
      case kATAN:
      case kERF:
        return true;
      case kSQRT:
      case kLOG:
        return a.low > 0;
      case kLOG1P:
        return a.low > -1;
      case kPOW:
      case kCONSTPOW:
        return b.low == b.high && b.low > 0 && (a.low > 0 || (a.low == 0 && b.low == std::floor(b.low)));
    }
    return false;
  }

  bool is_kink(int v) const {
    const int op = graph_.operation[v];
    return varies_[v] && (op == kFABS || op == kFMIN || op == kFMAX);
  }

  Indices cone(List<char>& needed) const {
    Indices nodes;
    for (int v = size() - 1; v >= 0; --v) {
      if (!needed[v]) continue;
      nodes.push_back(v);
      if (!graph_.is_leaf(v)) needed[graph_.a[v]] = needed[graph_.b[v]] = true;
    }
    std::reverse(nodes.begin(), nodes.end());
    return nodes;
  }

  Range range(int v) const {
    const int op = graph_.operation[v];
    const Range a = range_[graph_.a[v]], b = range_[graph_.b[v]];
    // A kink's range includes whatever may replace it.
    if (is_kink(v)) {
      if (op == kFMIN) return {-kEnd, std::min(a.high, b.high)};
      return {op == kFMAX ? std::max(a.low, b.low) : magnitude(a).low, kEnd};
    }
    if ((a.low == a.high && b.low == b.high) || rises(op, a, b))
      return {apply(op, a.low, b.low), apply(op, a.high, b.high)};
    switch (op) {
      case kADD:
        return {a.low + b.low, a.high + b.high};
      case kSUB:
        return {a.low - b.high, a.high - b.low};
      case kNEG:
        return -a;
      case kMUL:
        return product(a, b);
      case kDIV:
        return product(a, inverse(b));
      case kINV:
        return inverse(a);
      case kSQ:
        return product(magnitude(a), magnitude(a));
      case kSIN:
      case kCOS:
      case kSIGN:
        return {-1, 1};
      case kSQRT:
      case kHYPOT:
      case kCOSH:
        return {0, kEnd};
      case kLT:
      case kLE:
      case kEQ:
      case kNE:
      case kNOT:
      case kAND:
      case kOR:
        return {0, 1};
      case kIF_ELSE_ZERO:
        return product(gate(a), b);
    }
    return kAll;
  }

  static Range gate(Range condition) {
    return {condition.has_zero() ? 0.0 : 1.0, condition.low == 0 && condition.high == 0 ? 0.0 : 1.0};
  }

  std::pair<Range, Range> slopes(int v) const {
    const int op = graph_.operation[v];
    const Range a = range_[graph_.a[v]], b = range_[graph_.b[v]];
    if (rises(op, a, b)) return {kRising, kAll};
    switch (op) {
      case kADD:
      case kFMIN:
      case kFMAX:
        return {kRising, kRising};
      case kSUB:
        return {kRising, kFalling};
      case kNEG:
        return {kFalling, kAll};
      case kMUL:
        return {b, a};
      case kDIV:
        return {inverse(b), b.has_zero() ? kAll : -a};
      case kINV:
        return {a.has_zero() ? kAll : kFalling, kAll};
      case kSQ:
      case kFABS:
      case kCOSH:
      case kHYPOT:
        return {a, b};
      case kIF_ELSE_ZERO:
        return {kAll, gate(a)};
    }
    return {kAll, kAll};
  }

  Graph graph_;
  Indices outputs_;
  int inputs_;
  // In order: all that the kinked outputs are computed from, and all that the kinks are.
  Indices above_, below_;
  List<char> varies_;
  List<Range> range_;
};

}  // namespace penalty
