// From an order of elimination to a tree of fronts. The stages of a control problem come out as a chain of
// fronts, in whatever order its variables were written.
#pragma once

#include "linalg/ordering.hpp"
#include "linalg/sparse_front.hpp"

namespace penalty {

// Fronts are numbered children first. A front's local indices are its pivots, then its border.
struct AssemblyTree {
  struct Entry {
    int source, row, column;  // position in the caller's values; local indices with row >= column
  };
  Pattern indices;    // column s: the matrix indices of front s
  Indices pivots;     // how many of them front s eliminates
  Indices children;   // how many children it has
  Indices parent;     // or -1
  Indices in_parent;  // beside indices.row: a border index's local index in the parent
  Indices entry_start;
  // Their values are scattered, so they are fetched this many entries ahead, for which the list is padded.
  static constexpr int kLookAhead = 32;
  List<Entry> entries;
  // See sparse_front.hpp. A dense front has no recipe, and so no such factors.
  List<sparse_front::Code> recipes;
  List<size_t> recipe_start{0}, recipe_factors;
  // Of a factorisation; roughly, of that with two solves; and of one solve.
  double flops = 0, cycles = 0, solve_cycles = 0;

  static double dense_flops(double pivots, double size) {
    const auto squares = [](double n) { return n * (n + 1) * (2 * n + 1) / 6; };
    return squares(size) - squares(size - pivots);
  }

  int size() const { return length(pivots); }
  void freeze() {
    penalty::freeze(indices.start, indices.row, pivots, children, parent, in_parent, entry_start, entries,
                    recipes);
  }
};

namespace analysis {

// Nodes that are eliminated in one front. Costs are in cycles for a factorisation and two solves, roughly.
struct Group {
  static constexpr double kDenseFront = 300, kLargestSparse = 40;
  // Small stages are merged no further than this, since a front whose recipe fails must be dense.
  static constexpr double kLargestOfSmallStages = 16;
  static_assert(kLargestSparse <= sparse_front::kLargest);

  double pivots, border;
  double steps;  // the cost of a recipe's steps; infinite if a pivot has too many entries for one

  double size() const { return pivots + border; }
  double dense() const {
    return kDenseFront + 40 * pivots + 0.2 * (size() * size() * size() - border * border * border) / 6 +
           1.2 * pivots * (size() + border);
  }
  double sparse() const { return size() > kLargestSparse ? kInfinity : 40 + steps + 0.3 * size() * size(); }
  double cost() const { return std::min(dense(), sparse()); }
  // Of handing the border's update to the parent.
  double passing() const { return border ? 100 + 1.5 * border * border + 12 * border : 0; }
  Group with(const Group& child) const { return {pivots + child.pivots, border, steps + child.steps}; }

  static Group node(int below, bool paired) {
    const double steps =
        paired ? 10 + 3 * below + 0.3 * below * below : 15 + 4 * below + 0.45 * below * below;
    return {1, double(below), below > sparse_front::kMostEntries ? kInfinity : steps};
  }
};

// A dense parent much smaller than its child would do better to start the next front of a chain, so it is
// credited with only its share of the saving.
inline bool worth_merging(const Group& child, const Group& parent) {
  const Group merged = parent.with(child);
  if (merged.border <= Group::kLargestOfSmallStages / 2 && merged.size() > Group::kLargestOfSmallStages)
    return false;
  const double saving = child.cost() + parent.cost() + child.passing() - merged.cost();
  if (merged.sparse() < merged.dense() || parent.pivots >= child.pivots) return saving >= 0;
  return saving >= (1 - parent.pivots / child.pivots) * (child.passing() + Group::kDenseFront);
}

// Merge nodes into their parents where one larger front is cheaper, or else with a sibling that has the same
// border, as thousands of rows on a few variables do. Returns each node's topmost node, whose entry in
// `groups` describes the front.
inline Indices amalgamate(const Elimination& order, const Indices& tied_to_parent, List<Group>& groups) {
  const Indices& parent = order.parent;
  const int n = length(parent);
  Indices top(n), latest_with_print(n, -1);
  std::iota(top.begin(), top.end(), 0);
  const auto find = [&](int k) {
    while (top[k] != k) k = top[k] = top[top[k]];
    return k;
  };
  const auto merge = [&](int k, int into) { top[k] = into, groups[into] = groups[into].with(groups[k]); };
  for (int k = 0; k < n; ++k)
    if (parent[k] >= 0 && (tied_to_parent[k] || groups[k].border == groups[parent[k]].size()))
      merge(k, parent[k]);
  for (int k = 0; k < n; ++k) {
    if (top[k] != k || parent[k] < 0) continue;
    const int p = find(parent[k]);
    if (worth_merging(groups[k], groups[p])) {
      merge(k, p);
      continue;
    }
    const int twin = std::exchange(latest_with_print[order.fingerprint[k] % n], k);
    if (twin >= 0 && order.fingerprint[twin] == order.fingerprint[k] &&
        worth_merging(groups[twin], groups[k]))
      merge(twin, k);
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

// Give front s, which is complete, its recipe. Returns the flops.
inline double add_recipe(AssemblyTree& tree, int s, Pattern::Column children, const Indices& partner) {
  uint64_t pattern[sparse_front::kLargest] = {}, paired = 0;
  for (int k = tree.entry_start[s]; k < tree.entry_start[s + 1]; ++k)
    pattern[tree.entries[k].column] |= uint64_t{1} << tree.entries[k].row;
  for (int c : children) {
    uint64_t rows = 0;
    for (int k = tree.indices.start[c + 1] - 1; k >= tree.indices.start[c] + tree.pivots[c]; --k)
      pattern[tree.in_parent[k]] |= rows |= uint64_t{1} << tree.in_parent[k];
  }
  const int* index = tree.indices[s].begin();
  for (int k = 0; k + 1 < tree.pivots[s]; ++k) paired |= uint64_t{partner[index[k]] == index[k + 1]} << k;
  return sparse_front::write_recipe(pattern, paired, tree.pivots[s], tree.indices[s].size(), tree.recipes,
                                    tree.recipe_factors[s]);
}

}  // namespace analysis

// Entry k of the matrix is at (row[k], column[k]), in either triangle. Repeated entries add up, and
// those with a negative row are ignored.
inline AssemblyTree analyse(const analysis::Graph& graph, const Indices& row, const Indices& column,
                            const analysis::Elimination& chosen) {
  const int n = graph.columns();
  const Indices &order = chosen.order, &partner = chosen.partner, &parent = chosen.parent,
                &below = chosen.below;
  Indices tied(n), front_parent;
  for (int k = 0; k + 1 < n; ++k) tied[k] = partner[order[k]] == order[k + 1];
  List<analysis::Group> groups;
  groups.reserve(n);
  for (int k = 0; k < n; ++k)
    groups.push_back(analysis::Group::node(below[k + tied[k]], partner[order[k]] >= 0));
  const Indices top = analysis::amalgamate(chosen, tied, groups);
  const Indices front_at = analysis::postorder(parent, top, front_parent);

  const int fronts = length(front_parent);
  const Pattern children = Pattern::members(fronts, front_parent);
  Pattern own = Pattern::grouped(n, fronts, front_at, order);
  AssemblyTree tree;
  Indices is_sparse(fronts);
  for (int k = 0; k < n; ++k) {
    if (top[k] != k) continue;
    const analysis::Group& group = groups[k];
    is_sparse[front_at[k]] = group.sparse() < group.dense();
    tree.cycles += group.cost() + group.passing();
    tree.solve_cycles += is_sparse[front_at[k]]
                             ? group.steps / 4
                             : 30 * group.size() + 0.5 * group.pivots * (group.size() + group.border);
  }
  // In a dense front partners come first, so that each pair starts at an even position.
  Indices single;
  for (int s = 0; s < fronts; ++s) {
    if (is_sparse[s]) continue;
    int* next = own.row.data() + own.start[s];
    single.clear();
    for (int v : own[s])
      if (partner[v] >= 0)
        *next++ = v;
      else
        single.push_back(v);
    std::copy(single.begin(), single.end(), next);
  }
  Indices rank(n), front_of(n), entry_front(row.size(), -1);
  for (int k = 0; k < n; ++k) rank[own.row[k]] = k, front_of[order[k]] = front_at[k];
  for (int k = 0; k < length(row); ++k)
    if (row[k] >= 0) entry_front[k] = std::min(front_of[row[k]], front_of[column[k]]);
  const Pattern entries = Pattern::members(fronts, entry_front);

  tree.parent = front_parent;
  tree.recipe_factors.resize(fronts);
  tree.entry_start = entries.start;
  tree.entries.reserve(entries.entries() + AssemblyTree::kLookAhead);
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
    is_sparse[s] &= tree.indices[s].size() <= sparse_front::kLargest;  // whatever was predicted
    tree.flops += is_sparse[s] ? analysis::add_recipe(tree, s, children[s], partner)
                               : AssemblyTree::dense_flops(pivots, tree.indices[s].size());
    tree.recipe_start.push_back(tree.recipes.size());
  }
  tree.entries.resize(entries.entries() + AssemblyTree::kLookAhead);
  return tree;
}

}  // namespace penalty
