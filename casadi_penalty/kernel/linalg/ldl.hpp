// Multifrontal LDLᵀ of a sparse symmetric indefinite matrix. A pivot that is unstable in its own front
// is passed to the parent, so the inertia can be trusted whatever the diagonal holds.
// A matrix with stages is first offered to a Riccati sweep, which is faster.
#pragma once

#include <climits>

#include "linalg/sweep.hpp"

namespace penalty {

class Ldl {
 public:
  // See analyse() for the arguments. `sample`, which may be null, holds typical values.
  Ldl(int size, const Indices& row, const Indices& column, const Indices& hollow, const double* sample,
      const Ordering& ordering = minimum_degree_order)
      : size_(size), entries_(length(row)) {
    require(size >= 0 && row.size() == column.size() && length(hollow) == size, "the lengths do not agree");
    require(all_within(row, -1, size) && all_within(column, 0, size), "an index is out of range");
    const analysis::Adjacency graph(size, row, column, sample);
    tree_ = analyse(graph, row, column, hollow, ordering);
    if (sample) sweep_ = Sweep::plan(graph, row, column, hollow, sample, kSweepSpeed * tree_.flops);
    largest_pile_ = 100 + static_cast<int>(std::cbrt(kExtraWork * tree_.flops));
    fronts_.resize(tree_.size());
    diagonal_.resize(size + 1);
    coupling_.resize(size + 1);
    pivot_values_.resize(size + 2);
    size_t expected = 0;
    for (int s = 0; s < tree_.size(); ++s)
      expected += static_cast<size_t>(round_up(tree_.indices[s].size())) * tree_.pivots[s];
    l_.reserve(expected);
  }

  int size() const { return size_; }
  int entries() const { return entries_; }
  double flops() const { return tree_.flops; }
  bool complete() const { return complete_; }
  bool swept() const { return swept_; }

  // Take now all the memory that any factorisation can need. To keep that modest, fewer pivots may wait.
  void reserve() {
    size_t widest = 0, stacked = 0;
    for (int s = 0; s < tree_.size(); ++s) {
      const size_t size = tree_.indices[s].size(), border = size - tree_.pivots[s];
      widest = std::max(widest, size), stacked += border * (border + 1) / 2;
    }
    largest_pile_ = static_cast<int>(std::min<size_t>(2 * widest, largest_pile_));
    const size_t pile = std::max<size_t>(largest_pile_, widest);
    const size_t stride = round_up(static_cast<int>(std::min<size_t>(widest + pile, size_)));
    l_.reserve(stride * (size_ + stride + kLanes));
    stack_.reserve(stacked + pile * (widest + pile + 1) + kLanes);
    local_.reserve(stride);
    dense_.reserve(stride);
    map_.resize(std::max(map_.size(), stride));
    index_.reserve(tree_.indices.entries() + pile * tree_.size());
    waiting_.reserve(tree_.size());
    complete_ = false;
  }

  // Returns the number of negative eigenvalues; stops early, unusable, once that exceeds `most_negative`.
  int factor(const double* values, int most_negative = INT_MAX) {
    const std::optional<int> negative = sweep_ ? sweep_->factor(values, most_negative) : std::nullopt;
    swept_ = negative.has_value();
    complete_ = swept_ && *negative <= most_negative;
    if (swept_) return *negative;
    dense_.negative = 0;
    spare_work_ = kExtraWork * tree_.flops + 1e6;
    waiting_.clear();
    index_.clear();
    size_t used = 0;
    for (int s = 0, eliminated = 0; s < tree_.size(); ++s) {
      Front& front = fronts_[s];
      front.offset = used;
      const int candidates = assemble(s, values);
      front.pivots =
          dense_.factor(l_.data() + used, front.size, candidates, most_delayed(front, candidates),
                        &index_[front.first_index], &diagonal_[eliminated], &coupling_[eliminated]);
      if (dense_.negative > most_negative) return dense_.negative;
      if (front.pivots < front.size) push_update(s, candidates - front.pivots);
      spare_work_ -= (std::pow(front.size, 2) - std::pow(tree_.indices[s].size(), 2)) * (front.pivots + 4);
      eliminated += front.pivots;
      used += static_cast<size_t>(round_up(front.size)) * front.pivots;
    }
    complete_ = true;
    return dense_.negative;
  }

  // x ← A⁻¹ x
  void solve(double* x) {
    if (swept_) return sweep_->solve(x);
    double* y = local_.data();
    double* z = pivot_values_.data() + 1;
    for (const Front& front : fronts_) {
      const int* index = &index_[front.first_index];
      gather(x, index, 0, front.size, y);
      forward_substitute(l_.data() + front.offset, round_up(front.size), front.pivots, y);
      for (int k = 0; k < front.pivots; ++k) *z++ = y[k];
      for (int k = front.pivots; k < front.size; ++k) x[index[k]] = y[k];
    }
    int first = size_;
    for (auto front = fronts_.rbegin(); front != fronts_.rend(); ++front) {
      const int* index = &index_[front->first_index];
      first -= front->pivots;
      z = pivot_values_.data() + 1 + first;
      const double *d = &diagonal_[first], *e = &coupling_[first];
      gather(x, index, front->pivots, front->size, y);
      if (front->pivots) y[0] = d[0] * z[0] + e[0] * z[1];
      for (int k = 1; k < front->pivots; ++k) y[k] = d[k] * z[k] + e[k] * z[k + 1] + e[k - 1] * z[k - 1];
      back_substitute(l_.data() + front->offset, round_up(front->size), front->pivots, y);
      for (int k = 0; k < front->pivots; ++k) x[index[k]] = y[k];
    }
  }

 private:
  struct Front {
    size_t offset, first_index;
    int size, pivots;
  };
  // A child's Schur complement, packed by columns: its delayed pivots, then its border.
  struct Update {
    size_t offset, end;
    int front, delayed, all_delayed;  // the last counts those below it on the stack too
  };

  // Delayed pivots can pile up into one huge dense front. Past this multiple of the planned work they are
  // taken as they are, and iterative refinement has to make up for it.
  static constexpr double kExtraWork = 4;
  // A sweep does this many flops in the time that the fronts take for one.
  static constexpr double kSweepSpeed = 2;

  int outstanding() const { return waiting_.empty() ? 0 : waiting_.back().all_delayed; }

  int most_delayed(const Front& front, int candidates) const {
    if (candidates == front.size) return 0;
    if (spare_work_ < 0) return std::max(front.size - candidates - outstanding(), 0);
    return std::max(largest_pile_ - outstanding(), 0);
  }

  // Sum the matrix's entries and the children's updates where L will be stored. Returns the candidates.
  int assemble(int s, const double* values) {
    Front& front = fronts_[s];
    const size_t first_child = waiting_.size() - tree_.children[s];
    front.first_index = index_.size();
    for (size_t c = first_child; c < waiting_.size(); ++c) {
      const Front& child = fronts_[waiting_[c].front];
      for (int k = 0; k < waiting_[c].delayed; ++k) {
        const int index = index_[child.first_index + child.pivots + k];
        index_.push_back(index);
      }
    }
    const int shift = static_cast<int>(index_.size() - front.first_index);
    index_.insert(index_.end(), tree_.indices[s].begin(), tree_.indices[s].end());
    front.size = shift + tree_.indices[s].size();
    const size_t stride = round_up(front.size);
    l_.reserve(front.offset + stride * (front.size + kLanes), front.offset);
    local_.reserve(stride);
    if (map_.size() < stride) map_.resize(stride);

    double* a = l_.data() + front.offset;
    std::fill_n(a, stride * front.size, 0.0);
    double* own = a + shift * (stride + 1);
    for (int k = tree_.entry_start[s]; k < tree_.entry_start[s + 1]; ++k) {
      const auto& entry = tree_.entries[k];
      own[entry.column * stride + entry.row] += values[entry.source];
    }
    int next_delayed = 0;
    for (size_t c = first_child; c < waiting_.size(); ++c) {
      const int child = waiting_[c].front;
      int size = 0;
      while (size < waiting_[c].delayed) map_[size++] = next_delayed++;
      for (int k = tree_.indices.start[child] + tree_.pivots[child]; k < tree_.indices.start[child + 1]; ++k)
        map_[size++] = shift + tree_.in_parent[k];
      const double* from = stack_.data() + waiting_[c].offset;
      for (int j = 0; j < size; ++j) {
        double* to = a + map_[j] * stride;
        for (int i = j; i < size; ++i) to[map_[i]] += *from++;
      }
    }
    waiting_.resize(first_child);
    return shift + tree_.pivots[s];
  }

  void push_update(int s, int delayed) {
    const Front& front = fronts_[s];
    const size_t stride = round_up(front.size), size = front.size - front.pivots;
    const size_t offset = waiting_.empty() ? 0 : waiting_.back().end, end = offset + size * (size + 1) / 2;
    stack_.reserve(end + kLanes, offset);
    double* to = stack_.data() + offset;
    for (int j = front.pivots; j < front.size; ++j) {
      const double* from = l_.data() + front.offset + j * (stride + 1);
      // Whole Packs: the next column overwrites the excess.
      for (int i = 0; i < front.size - j; i += kLanes) store(to + i, load(from + i));
      to += front.size - j;
    }
    waiting_.push_back({offset, end, s, delayed, delayed + outstanding()});
  }

  int size_, entries_, largest_pile_ = 0;
  double spare_work_ = 0;
  bool complete_ = false, swept_ = false;
  std::optional<Sweep> sweep_;
  AssemblyTree tree_;
  FrontFactoriser dense_;
  std::vector<Front> fronts_;
  std::vector<Update> waiting_;
  Indices index_, map_;
  Vector diagonal_, coupling_, pivot_values_;
  Arena l_, stack_, local_;
};

}  // namespace penalty
