// From a sparsity pattern to a tree of small dense fronts. The stages of a control problem come out
// as a chain of fronts, in whatever order its variables were written.
#pragma once

#include <functional>
#include <numeric>

#include "linalg/eigen.hpp"

namespace penalty {

// Proposes the order of elimination for a symmetric pattern given without its diagonal.
using Ordering = std::function<Indices(const Pattern&)>;

inline Indices natural_order(const Pattern& graph) {
  Indices order(graph.columns());
  std::iota(order.begin(), order.end(), 0);
  return order;
}

// Fronts are numbered children first. A front's local indices are its pivots, then its border.
struct AssemblyTree {
  struct Entry {
    int source, row, column;  // position in the caller's values; local indices with row >= column
  };
  Pattern indices;    // column s: the matrix indices of front s
  Indices pivots;     // how many of them front s eliminates
  Indices children;   // how many children it has
  Indices in_parent;  // beside indices.row: a border index's local index in the parent
  Indices entry_start;
  std::vector<Entry> entries;
  double flops = 0;

  int size() const { return length(pivots); }
};

namespace analysis {

// The matrix's graph, with the size of a typical value on each edge.
struct Adjacency : Pattern {
  std::vector<float> weight;

  Adjacency(int n, const Indices& entry_row, const Indices& entry_column, const double* sample) {
    Indices from, entry;
    for (int k = 0; k < length(entry_row); ++k) {
      if (entry_row[k] < 0 || entry_row[k] == entry_column[k]) continue;
      from.insert(from.end(), {entry_row[k], entry_column[k]});
      entry.insert(entry.end(), {k, k});
    }
    Pattern::operator=(grouped(n, n, from, entry));
    Indices seen(n, -1);
    for (int j = 0, k = 0; j < n; ++j) {
      for (; k < start[j + 1]; ++k) {
        const int e = row[k], i = entry_row[e] + entry_column[e] - j;
        if (std::exchange(seen[i], j) == j) continue;
        row[weight.size()] = i;
        weight.push_back(sample ? std::min(std::abs(sample[e]), 1e30) : 1);
      }
      start[j + 1] = length(weight);
    }
    row.resize(weight.size());
  }
};

// A hollow node (an equality row) has no diagonal to pivot on. Hold each back until a neighbour of its
// own has been eliminated whose edge has at least `share` of the row's largest weight, and make the two
// partners: neighbours in the order, and a good 2×2 pivot.
inline Indices hold_back(const Adjacency& graph, const Indices& order, const Indices& hollow, double share,
                         Indices& partner) {
  enum { kUnseen, kWaiting, kSpare, kDone };
  const int n = graph.columns();
  Indices state(n, kUnseen), to_come(n), result;
  Vector least(n);
  partner.assign(n, -1);
  for (int v = 0; v < n; ++v) {
    for (int k = graph.start[v]; k < graph.start[v + 1]; ++k) {
      to_come[v] += !hollow[graph.row[k]];
      least[v] = std::max(least[v], share * graph.weight[k]);
    }
  }
  const auto emit = [&](int v, int new_state) {
    result.push_back(v);
    state[v] = new_state;
  };
  for (int v : order) {
    int best = -1;
    double best_score = -1;
    for (int k = graph.start[v]; k < graph.start[v + 1]; ++k) {
      const int w = graph.row[k], needy = hollow[v] ? v : w;
      to_come[w] -= !hollow[v];
      if (state[w] != (hollow[v] ? kSpare : kWaiting) ||
          (graph.weight[k] < least[needy] && to_come[needy] > 0))
        continue;
      const double score = graph.weight[k] * (1 + 1.0 / (1 + to_come[needy]));
      if (score > best_score) best = w, best_score = score;
    }
    if (hollow[v]) {
      if (best >= 0) state[best] = kDone;
      if (best >= 0 || to_come[v] == 0)
        emit(v, kDone);
      else
        state[v] = kWaiting;
      continue;
    }
    emit(v, best < 0 ? kSpare : kDone);
    if (best < 0) continue;
    partner[v] = best, partner[best] = v;
    emit(best, kDone);
    for (int w : graph[v])
      if (state[w] == kWaiting && to_come[w] == 0) emit(w, kDone);
  }
  for (int v : order)
    if (state[v] == kWaiting) emit(v, kDone);
  return result;
}

// An order with its elimination tree and the number of entries below each diagonal, by position.
struct Elimination {
  Indices partner, order, parent, below;
  double flops = 0;

  Elimination(const Adjacency& graph, const Indices& proposed, const Indices& hollow, double share)
      : order(hold_back(graph, proposed, hollow, share, partner)),
        parent(order.size(), -1),
        below(order.size()) {
    const int n = graph.columns();
    Indices position(n), mark(n, -1);
    for (int k = 0; k < n; ++k) position[order[k]] = k;
    for (int k = 0; k < n; ++k) {
      mark[k] = k;
      for (int w : graph[order[k]]) {
        for (int i = position[w]; i < k && mark[i] != k; i = parent[i]) {
          if (parent[i] < 0) parent[i] = k;
          ++below[i];
          mark[i] = k;
        }
      }
    }
    for (double count : below) flops += count * (count + 20);
  }
};

// Waiting for a strong partner spares delayed pivots, but may cost fill.
inline Elimination choose_elimination(const Adjacency& graph, const Indices& proposed,
                                      const Indices& hollow) {
  Elimination eager(graph, proposed, hollow, 0);
  if (std::count(hollow.begin(), hollow.end(), 0) == length(hollow)) return eager;
  Elimination choosy(graph, proposed, hollow, 0.1);
  return choosy.flops <= 1.5 * eager.flops ? choosy : eager;
}

// Cycles that a front costs in one factorisation and two solves, roughly: for its pivots, and for being a
// front of its own that passes its border on.
inline double pivot_cost(double pivots, double border) {
  const double size = pivots + border;
  return 0.2 * (size * size * size - border * border * border) / 6 + 1.2 * pivots * (size + border);
}
inline double front_cost(double border) { return 400 + 1.5 * border * border + 12 * border; }

// A parent much smaller than its child would do better to start the next front of a chain, so it is
// credited with only its share of the saving.
inline bool worth_merging(double child, double child_border, double parent, double border) {
  const double extra =
      pivot_cost(child + parent, border) - pivot_cost(child, child_border) - pivot_cost(parent, border);
  return extra <= front_cost(child_border) * std::min(1.0, parent / child);
}

// Merge nodes into their parents where one larger front is cheaper. Returns each node's topmost node.
inline Indices amalgamate(const Indices& parent, const Indices& below, const Indices& tied_to_parent) {
  const int n = length(parent);
  Indices top(n), pivots(n, 1);
  for (int k = 0; k < n; ++k) top[k] = k;
  const auto find = [&](int k) {
    while (top[k] != k) k = top[k] = top[top[k]];
    return k;
  };
  for (bool only_free : {true, false}) {
    for (int k = 0; k < n; ++k) {
      if (top[k] != k || parent[k] < 0) continue;
      const int p = find(parent[k]);
      const bool merge = only_free ? tied_to_parent[k] || below[k] == pivots[p] + below[p]
                                   : worth_merging(pivots[k], below[k], pivots[p], below[p]);
      if (!merge) continue;
      top[k] = p;
      pivots[p] += pivots[k];
    }
  }
  for (int k = 0; k < n; ++k) top[k] = find(k);
  return top;
}

// Number the fronts so that each subtree is contiguous, which lets updates live on a stack.
inline Indices postorder(const Indices& parent, const Indices& top, Indices& front_parent) {
  const int n = length(parent);
  Indices weight(n, 1), number(n, -1), next(n);
  int fronts = 0;
  for (int k = 0; k < n; ++k) {
    if (top[k] != k) continue;
    ++fronts;
    if (parent[k] >= 0) weight[top[parent[k]]] += weight[k];
  }
  front_parent.assign(fronts, -1);
  for (int k = n - 1, next_root = fronts - 1; k >= 0; --k) {
    if (top[k] != k) continue;
    int& slot = parent[k] < 0 ? next_root : next[top[parent[k]]];
    number[k] = slot;
    slot -= weight[k];
    next[k] = number[k] - 1;
    if (parent[k] >= 0) front_parent[number[k]] = number[top[parent[k]]];
  }
  for (int k = 0; k < n; ++k) number[k] = number[top[k]];
  return number;
}

}  // namespace analysis

// Entry k of the matrix is at (row[k], column[k]), in either triangle. Repeated entries add up, and
// those with a negative row are ignored.
inline AssemblyTree analyse(const analysis::Adjacency& graph, const Indices& row, const Indices& column,
                            const Indices& hollow, const Ordering& ordering) {
  const int n = graph.columns();
  const analysis::Elimination chosen = analysis::choose_elimination(graph, ordering(graph), hollow);
  const Indices &order = chosen.order, &partner = chosen.partner, &parent = chosen.parent,
                &below = chosen.below;
  Indices tied(n), front_parent;
  for (int k = 0; k + 1 < n; ++k) tied[k] = partner[order[k]] == order[k + 1];
  const Indices front_at =
      analysis::postorder(parent, analysis::amalgamate(parent, below, tied), front_parent);

  const int fronts = length(front_parent);
  const Pattern children = Pattern::members(fronts, front_parent);
  Pattern own = Pattern::grouped(n, fronts, front_at, order);
  // Partners first, so that each pair starts at an even position.
  for (int s = 0; s < fronts; ++s)
    std::stable_partition(own.row.begin() + own.start[s], own.row.begin() + own.start[s + 1],
                          [&](int v) { return partner[v] >= 0; });
  Indices rank(n), front_of(n), entry_front(row.size(), -1);
  for (int k = 0; k < n; ++k) rank[own.row[k]] = k, front_of[order[k]] = front_at[k];
  for (int k = 0; k < length(row); ++k)
    if (row[k] >= 0) entry_front[k] = std::min(front_of[row[k]], front_of[column[k]]);
  const Pattern entries = Pattern::members(fronts, entry_front);

  AssemblyTree tree;
  tree.entry_start = entries.start;
  tree.entries.reserve(entries.entries());
  Indices& list = tree.indices.row;
  Indices& start = tree.indices.start;
  Indices mark(n, -1), local(n);
  for (int s = 0; s < fronts; ++s) {
    list.insert(list.end(), own[s].begin(), own[s].end());
    const int pivots = own[s].size();
    const auto add = [&](int v) {
      if (front_of[v] > s && mark[v] != s) list.push_back(v);
      mark[v] = s;
    };
    for (int v : own[s])
      for (int w : graph[v]) add(w);
    for (int c : children[s])
      for (int k = start[c] + tree.pivots[c]; k < start[c + 1]; ++k) add(list[k]);
    std::sort(list.begin() + start[s] + pivots, list.end(), [&](int a, int b) { return rank[a] < rank[b]; });
    start.push_back(length(list));
    tree.pivots.push_back(pivots);
    tree.children.push_back(children[s].size());

    for (int k = start[s]; k < start[s + 1]; ++k) local[list[k]] = k - start[s];
    tree.in_parent.resize(list.size());
    for (int c : children[s])
      for (int k = start[c] + tree.pivots[c]; k < start[c + 1]; ++k) tree.in_parent[k] = local[list[k]];
    for (int k : entries[s]) {
      const auto [j, i] = std::minmax(local[row[k]], local[column[k]]);
      tree.entries.push_back({k, i, j});
    }
    for (int k = 0; k < pivots; ++k) tree.flops += std::pow(tree.indices[s].size() - k, 2);
  }
  return tree;
}

}  // namespace penalty
