// The KKT system of one active set. When only a few variables or rows differ from the set that was last
// factored, the matrix is bordered with them instead of being factored again: one solve for each.
#pragma once

#include "qp/kkt.hpp"

namespace penalty {

class ActiveSystem {
 public:
  // Set for each variable, then each row, that does not take part.
  List<char> pinned;
  int updates = 0;
  bool may_border = true;

  ActiveSystem(const Qp& qp, Kkt& kkt) : pinned(qp.n + qp.m), qp_(qp), kkt_(kkt), factored_(pinned.size()) {}

  // Both return what Kkt::factor does. An update is possible only after factor() has returned true.
  bool factor() {
    for (int k = 0; k < length(pinned); ++k) kkt_.variable_diagonal()[k] = pinned[k] ? Kkt::kPinned : 0;
    factored_ = pinned;
    count_ = 0;
    return kkt_.factor();
  }

  bool update() {
    if (length(pinned) < tuning.least_bordered || !may_border) return factor();
    reserve();
    int changed[kMostBorders], count = 0;
    for (int k = 0; k < length(pinned); ++k) {
      if (pinned[k] == factored_[k]) continue;
      if (count == most_) return factor();
      changed[count++] = k;
    }
    const auto stale = [&](const Border& border) { return pinned[border.index] == factored_[border.index]; };
    count_ = std::partition(borders_, borders_ + count_, std::not_fn(stale)) - borders_;
    for (int c = 0; c < count; ++c)
      if (std::none_of(borders_, borders_ + count_,
                       [&](const Border& border) { return border.index == changed[c]; }))
        add_border(changed[c]);
    ++updates;
    return factor_schur_complement();
  }

  // Take the memory that updates need.
  void reserve() {
    if (schur_) return;
    unit_.resize(qp_.n), curved_.resize(qp_.n);
    most_ = static_cast<int>(
        clip(kkt_.ldl()->cost_in_solves() / tuning.solves_a_border, tuning.few_borders, kMostBorders));
    Indices row, column;
    for (int a = 0; a < most_; ++a) {
      for (int b = 0; b <= a; ++b) row.push_back(a), column.push_back(b);
      borders_[a].column.reserve(pinned.size()), borders_[a].response.reserve(kkt_.vector.size());
    }
    schur_.emplace(most_, row, column, Indices(most_), nullptr, Means{natural_order, {}, {}});
    schur_->reserve();
  }

  bool updated() const { return count_ > 0; }

  // Replace the KKT system's vector by the solution.
  void solve() {
    Vector& y = kkt_.vector;
    double weight[kMostBorders] = {};
    for (int a = 0; a < count_; ++a) weight[a] = y[borders_[a].index];
    kkt_.solve();
    if (count_ == 0) return;
    for (int a = 0; a < count_; ++a) weight[a] -= dot(borders_[a].column, y);
    schur_->solve(weight);
    for (int a = 0; a < count_; ++a)
      for (int k = 0; k < length(pinned); ++k) y[k] -= weight[a] * borders_[a].response[k];
    for (int a = 0; a < count_; ++a)
      if (released(borders_[a])) y[borders_[a].index] = weight[a];
  }

 private:
  static constexpr int kMostBorders = 32;

  // A unit column pins its unknown; the matrix's own column releases one that the factors hold pinned.
  struct Border {
    int index = 0;
    Vector column, response;
  };
  bool released(const Border& border) const { return factored_[border.index]; }

  void add_border(int index) {
    Border& border = borders_[count_++];
    border.index = index;
    Vector& column = border.column;
    column.assign(pinned.size(), 0);
    if (!released(border)) {
      column[index] = 1;
    } else if (index < qp_.n) {
      unit_[index] = 1;
      qp_.multiply_hessian(unit_, curved_);
      unit_[index] = 0;
      std::copy(curved_.begin(), curved_.end(), column.begin());
      for (int k = qp_.jacobian.start[index]; k < qp_.jacobian.start[index + 1]; ++k)
        column[qp_.n + qp_.jacobian.row[k]] = qp_.jacobian_values()[k];
    } else {
      for (int j = 0; j < qp_.n; ++j)
        for (int k = qp_.jacobian.start[j]; k < qp_.jacobian.start[j + 1]; ++k)
          if (qp_.jacobian.row[k] == index - qp_.n) column[j] = qp_.jacobian_values()[k];
      column[index] = -Kkt::kDualRegularisation - qp_.dual_regularisation;
    }
    std::copy(column.begin(), column.end(), kkt_.vector.begin());
    kkt_.solve();
    border.response = kkt_.vector;
  }

  bool factor_schur_complement() {
    double values[kMostBorders * (kMostBorders + 1) / 2], *entry = values;
    int expected = 0;  // negative eigenvalues: one for each variable pinned and each row released
    for (int a = 0; a < most_; ++a) {
      for (int b = 0; b <= a; ++b) {
        const Border &first = borders_[a], &second = borders_[b];
        const double own = a < count_ && released(first) && released(second) ? first.column[second.index] : 0;
        *entry++ = a < count_ ? own - dot(first.column, second.response) : a == b;
      }
      expected += a < count_ && released(borders_[a]) == (borders_[a].index >= qp_.n);
    }
    // A surprise may be rounding in a nearly dependent row; only a factorisation can tell.
    return schur_->factor(values) == expected || factor();
  }

  const Qp& qp_;
  Kkt& kkt_;
  List<char> factored_;
  Vector unit_, curved_;
  Border borders_[kMostBorders];
  int count_ = 0, most_ = 0;
  std::optional<Ldl> schur_;
};

}  // namespace penalty
