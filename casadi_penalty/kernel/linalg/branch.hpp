// Multifrontal LDLᵀ of some of a tree's fronts, with all the memory that takes. Branches share nothing that
// they write, so they can be factored at once, and how many threads do so changes no digit.
#pragma once

#include "linalg/analysis.hpp"

namespace penalty {

class Branch {
 public:
  // Delayed pivots can pile up into one huge dense front. Past this multiple of the planned work they are
  // taken as they are, and iterative refinement has to make up for it.
  static constexpr double kExtraWork = 4;

  // `own` are fronts in the tree's order. With each goes all of its subtree that is in no other branch.
  Branch(const AssemblyTree& tree, const Indices& own) {
    fronts_.reserve(own.size());
    for (int s : own) {
      const size_t size = tree.indices[s].size(), stride = round_up(tree.indices[s].size());
      fronts_.push_back({s});
      pivots_ += tree.pivots[s];
      flops += AssemblyTree::dense_flops(tree.pivots[s], tree.indices[s].size());
      room_ = std::max(room_, stored_ + stride * (size + kLanes));
      if (tree.recipe_factors[s])
        small_room_ = std::max(small_room_, stride * (size + 1)), stored_ += round_up(tree.recipe_factors[s]);
      else
        stored_ += stride * tree.pivots[s];
    }
    // Pivots that other branches delay are added to these as they come.
    make_room_for_pivots(pivots_);
    largest_pile_ = kSmallestPile + static_cast<int>(std::cbrt(kExtraWork * tree.flops));
  }

  double flops = 0;
  int first() const { return fronts_.front().number; }
  Pulse& pulse() { return dense_.pulse; }
  int negative() const { return dense_.negative; }

  // Take now all the memory that any factorisation of the whole tree can need. To keep that modest, fewer
  // pivots may wait, and none once waiting has made L much larger.
  void reserve(const AssemblyTree& tree, size_t least_storage) {
    size_t widest = 0, dense = 0, stacked = 0, highest = 0, waiting = 0, most_waiting = 0;
    List<size_t> children(tree.size());
    for (int s = 0; s < tree.size(); ++s) {
      const size_t size = tree.indices[s].size(), border = size - tree.pivots[s],
                   own = packed_column(border, border);
      widest = std::max(widest, size), dense += dense_size(tree, s);
      highest = std::max(highest, stacked += own - children[s]);
      most_waiting = std::max(most_waiting, waiting += (border > 0) - tree.children[s]);
      if (tree.parent[s] >= 0) children[tree.parent[s]] += own;
    }
    const size_t pile = std::min<size_t>(std::max<size_t>(widest / 3, kLanes), pivots_),
                 stride = round_up(std::min(widest + pile, pivots_));
    largest_pile_ = static_cast<int>(pile), most_excess_ = dense / kExcessShare, reserved_ = true;
    // The pivots that still wait then widen a front each, at worst, and the last front is built in place.
    l_.reserve(
        std::max({room_, least_storage,
                  dense + most_excess_ + pile * (stride + kLanes * widest) + stride * (stride + kLanes)}));
    stack_.reserve(highest + pile * (widest + pile + 1) + kLanes);
    local_.reserve(stride);
    dense_.reserve(stride);
    map_.resize(std::max(map_.size(), 2 * stride + 1));
    index_.reserve(tree.indices.entries() + pile * tree.size());
    waiting_.reserve(most_waiting + 1);
    small_.reserve(small_room_);
  }

  // Where L lies. Between factorisations whose results are not needed, others may use it.
  Arena& storage() { return l_; }

  // Factor the fronts, after those of `below`, which is in the tree's order. Stops early, unusable, once the
  // negative eigenvalues exceed `most_negative`.
  void factor(const AssemblyTree& tree, const double* values, const List<Branch>& below, int threads,
              int most_negative) {
    l_.reserve(room_);
    dense_.negative = 0, dense_.threads = threads;
    spare_work_ = kExtraWork * flops + kFreeWork;
    waiting_.clear(), index_.clear();
    used_ = eliminated_ = planned_ = 0;
    auto next = below.begin();
    for (Front& front : fronts_) {
      for (; next != below.end() && next->first() < front.number; ++next) take_over(*next);
      factor_front(tree, values, front);
      if (dense_.negative > most_negative) return;
    }
  }

  // x ← L⁻¹ x, and the part of D⁻¹ that recipes hold.
  void forward(const AssemblyTree& tree, double* x) {
    double *y = local_.data(), *z = pivot_values_.data() + 1;
    for (const Front& front : fronts_) {
      if (front.done.pivots)
        sparse_front::forward(recipe(tree, front), front.done.code, tree.indices[front.number].begin(), x);
      if (!front.pivots) continue;
      const int* index = &index_[front.first_index];
      gather(x, index, 0, front.size, y);
      forward_substitute(l_.data() + front.offset, round_up(front.size), front.pivots, y);
      for (int k = 0; k < front.pivots; ++k) *z++ = y[k];
      for (int k = front.pivots; k < front.size; ++k) x[index[k]] = y[k];
    }
  }

  // The rest of x ← A⁻¹ x.
  void backward(const AssemblyTree& tree, double* x) {
    double* y = local_.data();
    size_t first = eliminated_;
    for (auto front = fronts_.rbegin(); front != fronts_.rend(); ++front) {
      if (front->pivots) {
        const int* index = &index_[front->first_index];
        first -= front->pivots;
        const double *z = pivot_values_.data() + 1 + first, *d = &diagonal_[first], *e = &coupling_[first];
        gather(x, index, front->pivots, front->size, y);
        y[0] = d[0] * z[0] + e[0] * z[1];
        for (int k = 1; k < front->pivots; ++k) y[k] = d[k] * z[k] + e[k] * z[k + 1] + e[k - 1] * z[k - 1];
        back_substitute(l_.data() + front->offset, round_up(front->size), front->pivots, y);
        for (int k = 0; k < front->pivots; ++k) x[index[k]] = y[k];
      }
      sparse_front::backward({front->done.code, l_.data() + front->last_factor, front->done.pivots},
                             tree.indices[front->number].begin(), x);
    }
  }

 private:
  // A front's recipe takes its first pivots, if it has one. The rest of it is dense.
  struct Front {
    int number;
    // Where in `l_` the recipe's factors start and end. `done.factors` is stale once `l_` has grown.
    size_t first_factor = 0, last_factor = 0;
    sparse_front::Cursor done{};
    size_t offset = 0, first_index = 0;
    int size = 0, pivots = 0;
  };
  // A child's Schur complement, packed by columns: its delayed pivots, then its border.
  struct Update {
    const Branch* owner;
    size_t offset, end, first_delayed;  // `end` is the top of this branch's stack
    int front, delayed, all_delayed;    // the last counts those below it on the stack too
  };

  // So many pivots may wait, and so many flops be spent on them, however small the matrix.
  static constexpr int kSmallestPile = 100;
  static constexpr double kFreeWork = 1e6;
  // From this order on, an update is added in runs of neighbouring rows, and in chunks of columns on threads.
  static constexpr int kLongRuns = 48, kWorthThreads = 700, kChunk = 64;
  // After reserve(), waiting may add one part in so many to L.
  static constexpr size_t kExcessShare = 16;

  sparse_front::Cursor recipe(const AssemblyTree& tree, const Front& front) {
    return {tree.recipes.data() + tree.recipe_start[front.number], l_.data() + front.first_factor, 0};
  }

  int outstanding() const { return waiting_.empty() ? 0 : waiting_.back().all_delayed; }
  size_t stack_top() const { return waiting_.empty() ? 0 : waiting_.back().end; }

  int most_delayed(int size, int candidates) const {
    if (candidates == size || used_ + round_up(size) * candidates > planned_ + most_excess_) return 0;
    const int pile = spare_work_ >= 0 ? largest_pile_
                     : reserved_      ? std::min(largest_pile_, size - candidates)
                                      : size - candidates;
    return std::max(pile - outstanding(), 0);
  }

  void make_room_for_pivots(size_t count) {
    if (diagonal_.size() > count) return;
    diagonal_.resize(count + 1), coupling_.resize(count + 1), pivot_values_.resize(count + 2);
  }

  void take_over(const Branch& other) {
    for (Update update : other.waiting_) {
      update.end = stack_top(), update.all_delayed = outstanding() + update.delayed;
      waiting_.push_back(update);
    }
  }

  void factor_front(const AssemblyTree& tree, const double* values, Front& front) {
    const int s = front.number, planned = tree.indices[s].size();
    const size_t first_child = waiting_.size() - tree.children[s];
    const int delayed = outstanding() - (first_child ? waiting_[first_child - 1].all_delayed : 0);
    int size = planned + delayed, candidates = tree.pivots[s] + delayed;
    front.done = {}, front.pivots = 0, front.first_index = index_.size();
    planned_ += dense_size(tree, s);
    if (tree.recipe_factors[s] && !delayed) {
      small_.reserve(small_room_);
      assemble(tree, values, s, 0, small_.data());
      l_.reserve(used_ + round_up(tree.recipe_factors[s]), front.first_factor = used_);
      const int stride = round_up(size);
      const sparse_front::Code* end = tree.recipes.data() + tree.recipe_start[s + 1];
      front.done = sparse_front::eliminate(small_.data(), stride, recipe(tree, front), end, dense_.negative);
      front.last_factor = front.done.factors - l_.data();
      used_ += round_up(front.last_factor - used_);
      const double* rest = small_.data() + front.done.pivots * (stride + 1);
      size -= front.done.pivots, candidates -= front.done.pivots;
      if (candidates == 0) return push_update(s, rest, stride, size, 0, 0);
      double* a = open_dense(size);
      std::fill_n(a, round_up(size) * size, 0.0);
      for (int j = 0; j < size; ++j)
        std::copy_n(rest + j * (stride + 1), size - j, a + j * (round_up(size) + 1));
    } else {
      for (size_t c = first_child; c < waiting_.size() && delayed; ++c)
        for (int k = 0; k < waiting_[c].delayed; ++k) {
          const int index = waiting_[c].owner->index_[waiting_[c].first_delayed + k];
          index_.push_back(index);
        }
      assemble(tree, values, s, delayed, open_dense(size));
    }
    index_.insert(index_.end(), tree.indices[s].begin() + front.done.pivots, tree.indices[s].end());

    make_room_for_pivots(eliminated_ + candidates);
    const size_t stride = round_up(size);
    double* a = l_.data() + used_;
    const int pivots =
        dense_.factor(a, size, candidates, most_delayed(size, candidates), &index_[front.first_index],
                      &diagonal_[eliminated_], &coupling_[eliminated_], !tree.recipe_factors[s]);
    front.offset = used_, front.size = size, front.pivots = pivots;
    push_update(s, a + pivots * (stride + 1), stride, size - pivots, candidates - pivots,
                front.first_index + pivots);
    if (delayed) spare_work_ -= (double(size) * size - double(planned) * planned) * (pivots + kLanes);
    eliminated_ += pivots, used_ += stride * pivots;
  }

  // A dense front is built where its L will stay.
  double* open_dense(int size) {
    const size_t stride = round_up(size);
    l_.reserve(used_ + stride * (size + kLanes), used_);
    local_.reserve(stride);
    return l_.data() + used_;
  }

  // Sum the matrix's entries and the children's updates, whose `delayed` pivots come first.
  void assemble(const AssemblyTree& tree, const double* values, int s, int delayed, double* a) {
    const int size = delayed + tree.indices[s].size();
    const size_t stride = round_up(size), first_child = waiting_.size() - tree.children[s];
    if (size < kLongRuns) {
      std::fill_n(a, stride * size, 0.0);
    } else {
      by_columns(size, [&](int j) { std::fill(a + j * stride + round_down(j), a + (j + 1) * stride, 0.0); });
    }
    double* own = a + delayed * (stride + 1);
    for (int k = tree.entry_start[s], end = tree.entry_start[s + 1]; k < end; ++k) {
      const auto& entry = tree.entries[k];
      prefetch(values + tree.entries[k + AssemblyTree::kLookAhead].source);
      own[entry.column * stride + entry.row] += values[entry.source];
    }
    int next_delayed = 0;
    for (size_t c = first_child; c < waiting_.size(); ++c) {
      const Update& update = waiting_[c];
      const int border = tree.indices.start[update.front] + tree.pivots[update.front];
      const int count = update.delayed + tree.indices.start[update.front + 1] - border;
      const int* map = tree.in_parent.data() + border;
      if (map_.size() <= 2 * size_t(count)) map_.resize(2 * count + 1);
      if (delayed) {
        for (int k = 0; k < count; ++k)
          map_[k] = k < update.delayed ? next_delayed++ : delayed + map[k - update.delayed];
        map = map_.data();
      }
      add_update(update.owner->stack_.data() + update.offset, map, count, a, stride);
    }
    waiting_.resize(first_child);
  }

  void add_update(const double* from, const int* map, int count, double* a, size_t stride) {
    if (count < kLongRuns) {
      for (int j = 0; j < count; ++j) {
        double* to = a + map[j] * stride;
        for (int i = j; i < count; ++i) to[map[i]] += *from++;
      }
      return;
    }
    int* run_end = map_.data() + count;
    for (int i = count - 1; i >= 0; --i)
      run_end[i] = i + 1 < count && map[i + 1] == map[i] + 1 ? run_end[i + 1] : i + 1;
    by_columns(count, [&](int j) {
      const double* column = from + packed_column(j, count) - j;
      for (int i = j; i < count;) {
        double* to = a + map[j] * stride + map[i];
        const int end = run_end[i];
        for (; i + kLanes <= end; i += kLanes, to += kLanes) store(to, load(to) + load(column + i));
        for (; i < end; ++i) *to++ += column[i];
      }
    });
  }

  // Stack the lower triangle of the `size` columns at `from`.
  void push_update(int s, const double* from, size_t stride, int size, int delayed, size_t first_delayed) {
    if (size == 0) return;
    const size_t offset = stack_top(), end = offset + packed_column(size, size);
    stack_.reserve(end + kLanes, offset);
    double* to = stack_.data() + offset;
    if (size < kLongRuns) {
      // Whole Packs: the next column overwrites the excess.
      for (int j = 0; j < size; to += size - j++, from += stride + 1)
        for (int i = 0; i < size - j; i += kLanes) store(to + i, load(from + i));
    } else {
      by_columns(size,
                 [&](int j) { std::copy_n(from + j * (stride + 1), size - j, to + packed_column(j, size)); });
    }
    waiting_.push_back({this, offset, end, first_delayed, s, delayed, delayed + outstanding()});
  }

  // What a front adds to L if no pivot is delayed: as much as if it were dense, at most.
  static size_t dense_size(const AssemblyTree& tree, int s) {
    return round_up(tree.indices[s].size()) * tree.pivots[s] + kLanes;
  }

  static size_t packed_column(size_t j, size_t size) { return j * (2 * size + 1 - j) / 2; }

  template <class Work>
  void by_columns(int count, const Work& work) const {
    parallel_for(count < kWorthThreads ? 1 : dense_.threads, (count + kChunk - 1) / kChunk, [&](int chunk) {
      for (int j = chunk * kChunk; j < std::min(count, (chunk + 1) * kChunk); ++j) work(j);
    });
  }

  // Without delays: the pivots, the numbers that L keeps, and those it needs while it is made.
  size_t pivots_ = 0, stored_ = 0, room_ = 0, small_room_ = 0;
  // What L would have taken so far, had every front been dense and none delayed, and how much more it may.
  size_t planned_ = 0, most_excess_ = std::numeric_limits<size_t>::max() / 2;
  size_t used_ = 0, eliminated_ = 0;  // so far, by the dense fronts
  int largest_pile_ = 0;
  bool reserved_ = false;
  double spare_work_ = 0;
  FrontFactoriser dense_;
  List<Front> fronts_;
  List<Update> waiting_;
  Indices index_, map_;
  Vector diagonal_, coupling_, pivot_values_;
  Arena l_, stack_, local_, small_;
};

}  // namespace penalty
