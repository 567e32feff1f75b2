// Multifrontal LDLᵀ of a sparse symmetric indefinite matrix. A pivot that is unstable in its own front
// is passed to the parent, so the inertia can be trusted whatever the diagonal holds.
// A matrix with stages is first offered to a Riccati sweep, which is faster.
#pragma once

#include <climits>

#include "linalg/branch.hpp"
#include "linalg/sweep.hpp"

namespace penalty {

// What a factorisation may call on. `dissection` and `threads` are optional, and are called only for heavy
// matrices.
struct Means {
  Ordering ordering, dissection;
  std::function<int()> threads;
};

class Ldl {
 public:
  // See analyse() for the arguments. `sample`, which may be null, holds typical values.
  Ldl(int size, const Indices& row, const Indices& column, const Indices& hollow, const double* sample,
      const Means& means)
      : size_(size), entries_(length(row)) {
    require(size >= 0 && row.size() == column.size() && length(hollow) == size, "the lengths do not agree");
    require(all_within(row, -1, size) && all_within(column, 0, size), "an index is out of range");
    const analysis::Graph graph(size, row, column, hollow, sample);
    tree_ =
        analyse(graph, row, column, analysis::choose_elimination(graph, means.ordering, means.dissection));
    tree_.freeze();
    if (sample) sweep_ = Sweep::plan(graph, row, column, tree_.cycles);
    Indices trunk(tree_.size());
    std::iota(trunk.begin(), trunk.end(), 0);
    if (means.threads && tree_.flops > kWorthBranching) threads_ = means.threads(), trunk = cut_branches();
    trunk_.emplace(tree_, trunk);
  }

  int size() const { return size_; }
  int entries() const { return entries_; }
  double flops() const { return tree_.flops; }
  bool complete() const { return complete_; }
  bool swept() const { return swept_; }
  // How many solves take the time of one factorisation, roughly.
  double cost_in_solves() const { return sweep_ ? 1 : tree_.cycles / std::max(tree_.solve_cycles, 1.0); }

  // After this no factorisation allocates, provided that the means had no threads. Returns room for `spare`
  // numbers, which the caller may use whenever it has no need of the factors.
  double* reserve(size_t spare = 0) {
    trunk_->reserve(tree_, std::max(spare, sweep_ ? sweep_->room() : 0)), complete_ = false;
    return trunk_->storage().data();
  }

  // Long factorisations call this now and then, from any of their threads. It must outlive them.
  void watch(const std::function<void()>& poll) {
    for (Branch& branch : branches_) branch.pulse().poll = &poll;
    if (sweep_) sweep_->pulse().poll = &poll;
    trunk_->pulse().poll = &poll;
  }

  // Returns the number of negative eigenvalues; stops early, unusable, once that exceeds `most_negative`.
  int factor(const double* values, int most_negative = INT_MAX) {
    complete_ = false;
    Arena& storage = trunk_->storage();
    if (sweep_) storage.reserve(sweep_->room());
    std::optional<int> negative =
        sweep_ ? sweep_->factor(values, most_negative, storage.data()) : std::nullopt;
    swept_ = negative.has_value();
    if (!swept_) negative = factor_fronts(values, most_negative);
    complete_ = *negative <= most_negative;
    return *negative;
  }

  // x ← A⁻¹ x
  void solve(double* x) {
    if (swept_) return sweep_->solve(x);
    for (Branch& branch : branches_) branch.forward(tree_, x);
    trunk_->forward(tree_, x);
    trunk_->backward(tree_, x);
    const int threads = tree_.solve_cycles > kWorthBranching / kSolveShare ? threads_ : 1;
    parallel_for(threads, length(branches_), [&](int k) { branches_[heaviest_[k]].backward(tree_, x); });
  }

 private:
  // Flops below which threads gain nothing. A solve is worth them from this share of as many cycles on.
  static constexpr double kWorthBranching = 3e7, kSolveShare = 10;
  // A branch has at most the first share of the flops, so that the threads end together, and at least the
  // second, to be worth its own memory.
  static constexpr double kLargestBranch = 1.0 / 12, kSmallestBranch = 1.0 / 500;

  // Make branches of runs of whole subtrees, and return the fronts that are left.
  Indices cut_branches() {
    Vector subtree(tree_.size());
    double total = 0;
    for (int s = 0; s < tree_.size(); ++s) {
      const double own = AssemblyTree::dense_flops(tree_.pivots[s], tree_.indices[s].size());
      total += own, subtree[s] += own;
      if (tree_.parent[s] >= 0) subtree[tree_.parent[s]] += subtree[s];
    }
    const auto in_trunk = [&](int s) { return s < 0 || subtree[s] > kLargestBranch * total; };
    Indices trunk, run;
    double flops = 0;
    const auto end_run = [&] {
      if (std::exchange(flops, 0) >= kSmallestBranch * total)
        branches_.emplace_back(tree_, run);
      else
        trunk.insert(trunk.end(), run.begin(), run.end());
      run.clear();
    };
    for (int s = 0; s < tree_.size(); ++s) {
      if (in_trunk(s)) {
        end_run(), trunk.push_back(s);
        continue;
      }
      run.push_back(s);
      if (in_trunk(tree_.parent[s]) && (flops += subtree[s]) > kLargestBranch * total / 2) end_run();
    }
    end_run();
    heaviest_.resize(branches_.size());
    std::iota(heaviest_.begin(), heaviest_.end(), 0);
    std::sort(heaviest_.begin(), heaviest_.end(),
              [&](int a, int b) { return branches_[a].flops > branches_[b].flops; });
    return trunk;
  }

  int factor_fronts(const double* values, int most_negative) {
    parallel_for(threads_, length(branches_),
                 [&](int k) { branches_[heaviest_[k]].factor(tree_, values, {}, 1, most_negative); });
    int negative = 0;
    for (const Branch& branch : branches_) negative += branch.negative();
    if (negative > most_negative) return negative;
    trunk_->factor(tree_, values, branches_, threads_, most_negative - negative);
    return negative + trunk_->negative();
  }

  int size_, entries_, threads_ = 1;
  bool complete_ = false, swept_ = false;
  std::optional<Sweep> sweep_;
  AssemblyTree tree_;
  List<Branch> branches_;
  Indices heaviest_;  // the branches by falling work
  std::optional<Branch> trunk_;
};

}  // namespace penalty
