// The derivatives of a large piece, recorded as sums of products and never written out as expressions.
//
// With L the partial derivatives between nodes, C their second derivatives weighted by the adjoints, and P
// the variables' place among the nodes, the Jacobian is a part of T = (I − L)⁻¹P, and the Hessian is Pᵀ(I −
// L)⁻ᵀC T. A chain is thereby differentiated stage by stage, and a matrix product stays one.
#pragma once

#include <array>

#include "eval/operations.hpp"
#include "linalg/sparse.hpp"

namespace penalty {

struct Product {
  int weight, term;
};

struct Sums {
  Indices start{0};
  List<Product> products;

  struct Range {
    const Product *first, *last;
    const Product* begin() const { return first; }
    const Product* end() const { return last; }
  };
  Range operator[](int k) const { return {products.data() + start[k], products.data() + start[k + 1]}; }
  int size() const { return length(start) - 1; }
  int open() const { return length(products) - start.back(); }
  int close() {
    start.push_back(length(products));
    return size() - 1;
  }
};

// A graph in which equal expressions are one node. A kSUM node's `a` is its number in `sums`.
class Expressions : public Graph {
 public:
  static constexpr int kSUM = kOperations;
  Sums sums;

  int constant(double x) { return unique(kCONST, 0, 0, x); }
  int input(int number) { return unique(kINPUT, number, number, 0); }

  int node(int op, int first, int second) {
    if (op == kNEG && operation[first] == kCONST) return constant(-value[first]);
    if (op == kMUL || op == kADD) {
      if (first > second) std::swap(first, second);
      if (op == kMUL && is_one(first)) return second;
      if (op == kMUL && is_one(second)) return first;
    }
    return unique(op, first, second, 0);
  }

  // Ends the sum whose products have been pushed; -1 if there are none.
  int close_sum() {
    if (sums.open() != 1) return sums.open() ? add(kSUM, sums.close(), 0) : -1;
    const Product only = sums.products.back();
    sums.products.pop_back();
    return node(kMUL, only.weight, only.term);
  }

  // Copies a graph, with `given(number)` for its inputs, and sets each of its nodes' place here.
  template <class Given>
  void insert(const Graph& from, Given given, Indices& place) {
    place.resize(from.size());
    for (int v = 0; v < from.size(); ++v) {
      const int op = from.operation[v];
      place[v] = op == kCONST   ? constant(from.value[v])
                 : op == kINPUT ? given(from.a[v])
                                : node(op, place[from.a[v]], place[from.b[v]]);
    }
  }

  template <class Visit>
  void for_arguments(int v, Visit visit) const {
    if (operation[v] == kSUM) {
      for (const Product& product : sums[a[v]]) visit(product.weight), visit(product.term);
    } else if (!is_leaf(v)) {
      visit(a[v]);
      if (kOperationInfo[operation[v]].arguments == 2) visit(b[v]);
    }
  }

  // By node, whether it depends on one of the first inputs.
  List<char> depending_on(int inputs) const {
    List<char> found(size());
    for (int v = 0; v < size(); ++v) {
      found[v] = operation[v] == kINPUT && a[v] < inputs;
      for_arguments(v, [&](int argument) { found[v] |= found[argument]; });
    }
    return found;
  }

 private:
  bool is_one(int v) const { return operation[v] == kCONST && value[v] == 1; }

  static uint64_t bits(double x) {
    uint64_t word;
    std::memcpy(&word, &x, sizeof word);
    return word;
  }

  int& bucket(int op, int first, int second, double x) {
    uint64_t key = (uint64_t(first) << 32 ^ uint64_t(second) << 6 ^ op ^ bits(x)) * 0x9E3779B97F4A7C15ull;
    key = (key ^ key >> 32) * 0x9E3779B97F4A7C15ull;
    for (size_t k = key >> 32;; ++k) {
      int& v = table_[k & (table_.size() - 1)];
      if (v < 0 || (operation[v] == op && a[v] == first && b[v] == second && bits(value[v]) == bits(x)))
        return v;
    }
  }

  int unique(int op, int first, int second, double x) {
    if (2 * size_t(size()) >= table_.size()) {
      size_t buckets = 1024;
      while (buckets < 8 * size_t(size())) buckets *= 2;
      table_.assign(buckets, -1);
      for (int v = 0; v < size(); ++v) bucket(operation[v], a[v], b[v], value[v]) = v;
    }
    int& v = bucket(op, first, second, x);
    return v < 0 ? v = add(op, first, second, x) : v;
  }

  Indices table_;
};

// An operation's derivatives by a, b, aa, ab and bb, as nodes of a graph of a and b; -1 for a zero.
struct Rule {
  Graph graph;
  Indices partials;
};

class Recording {
 public:
  // Directions are taken in blocks of this many Packs. A lane is an instance, or with `spread` a direction.
  static constexpr int kWidth = 4;

  // A node of `numbers` if `direction` is negative, and otherwise one direction of a row.
  struct Result {
    int place, direction;
  };

  const bool spread;
  // One number an instance: values, partial derivatives and adjoints.
  Expressions numbers;
  // One number a direction and instance. Each is a sum of `numbers` times earlier rows, but for the first
  // `directions()`, which are the unit vectors.
  Sums rows;
  // The values, then the Jacobian's entries, and then those of the Hessian's lower triangle.
  List<Result> results;
  // Row, column, row, column, ...
  Indices jacobian, hessian;

  // The first inputs are the variables. The Hessian is that of the sum of weights[k] × outputs[k], and has no
  // entries without weights.
  Recording(const Graph& piece, const Indices& outputs, const Indices& weights, int variables, bool spread,
            const List<Rule>& rules)
      : spread(spread), variables_(variables) {
    require(all_within(outputs, 0, piece.size()) && all_within(weights, 0, piece.size()) &&
                (weights.empty() || weights.size() == outputs.size()) && variables >= 0,
            "the outputs do not fit the piece");
    for (int j = 0; j < variables; ++j) source_.input(j);
    Indices place, seeds;
    source_.insert(piece, [&](int number) { return source_.input(number); }, place);
    for (int v : outputs) outputs_.push_back(place[v]);
    for (int v : weights) seeds.push_back(place[v]);
    one_ = numbers.constant(1);
    linearise(seeds, rules);
    for (int v : outputs_) results.push_back({value_[v], -1});
    if (outputs.size() == 1) {
      const Indices slope = adjoints({one_});
      for (int j = 0; j < variables; ++j)
        if (slope[j] >= 0) results.push_back({slope[j], -1}), jacobian.insert(jacobian.end(), {0, j});
    }
    for (int& seed : seeds) seed = value_[seed];
    if (!seeds.empty()) weigh(adjoints(seeds));
    List<Result> curvatures;
    for (int d = 0; d < directions(); ++d) rows.close(), reach_.push_back(1 << d);
    for (int first = 0; first < variables; first += directions()) sweep(first, curvatures);
    results.insert(results.end(), curvatures.begin(), curvatures.end());
  }

  int directions() const { return spread ? kWidth * kLanes : kWidth; }

  // By result, whether it depends on one of the first inputs.
  List<char> depending_on(int inputs) const {
    const List<char> number = numbers.depending_on(inputs);
    List<char> row(rows.size()), found;
    for (int k = 0; k < rows.size(); ++k)
      for (const Product& product : rows[k]) row[k] |= number[product.weight] | row[product.term];
    for (const Result& result : results) found.push_back((result.direction < 0 ? number : row)[result.place]);
    return found;
  }

 private:
  // The second derivative of `owner` by two nodes.
  struct Bend {
    int owner, first, second, weight;
  };

  bool is_sum(int v) const {
    const int op = source_.operation[v];
    return varies_[v] && (op == kADD || op == kSUB || op == kNEG);
  }

  // Finds each node's value, its partial derivatives and its bends. A sum takes in what nothing else uses.
  void linearise(const Indices& seeds, const List<Rule>& rules) {
    varies_ = source_.depending_on(variables_);
    Indices uses(source_.size());
    inner_.assign(source_.size(), false);
    for (int v : outputs_) uses[v] = 2;
    for (int v : seeds) uses[v] = 2;
    for (int v = source_.size() - 1; v >= 0; --v)
      if (uses[v])
        source_.for_arguments(
            v, [&](int u) { inner_[u] = ++uses[u] == 1 && is_sum(v) && varies_[u] && !source_.is_leaf(u); });
    value_.assign(source_.size(), -1);
    for (int v = 0; v < source_.size(); ++v, edges_.close()) {
      const int op = source_.operation[v], a = source_.a[v];
      if (!uses[v] || inner_[v]) continue;
      value_[v] = op == kCONST   ? numbers.constant(source_.value[v])
                  : op == kINPUT ? numbers.input(a)
                  : varies_[v]   ? record(v, rules)
                                 : numbers.node(op, value_[a], value_[source_.b[v]]);
    }
    Indices from;
    for (int v = 0; v < source_.size(); ++v)
      for (const Product& edge : edges_[v]) from.push_back(edge.term), user_.push_back(v);
    leaving_ = Pattern::members(source_.size(), from);
  }

  int record(int root, const List<Rule>& rules) {
    for (pending_.assign(1, {root, false}); !pending_.empty();) {
      const auto [v, negated] = pending_.back();
      pending_.pop_back();
      const auto with_sign = [&, negated = negated](int w) { return negated ? numbers.node(kNEG, w, w) : w; };
      const int op = source_.operation[v];
      int a = source_.a[v], b = source_.b[v];
      if (v != root && !inner_[v]) {
        numbers.sums.products.push_back({with_sign(one_), value_[v]});
        if (varies_[v]) edges_.products.push_back({with_sign(one_), v});
      } else if (is_sum(v)) {
        if (op != kNEG) pending_.push_back({b, negated != (op == kSUB)});
        pending_.push_back({a, negated != (op == kNEG)});
      } else {
        if (op == kMUL && varies_[a]) std::swap(a, b);
        const int first = value_[a], second = value_[b];
        numbers.sums.products.push_back(op == kMUL
                                            ? Product{with_sign(first), second}
                                            : Product{with_sign(one_), numbers.node(op, first, second)});
        const Rule& rule = rules[op];
        numbers.insert(rule.graph, [&](int k) { return k ? second : first; }, stamped_);
        const std::array<std::array<int, 2>, 5> by{{{a, a}, {b, b}, {a, a}, {a, b}, {b, b}}};
        for (int k = 0; k < 5; ++k) {
          const auto [i, j] = by[k];
          if (rule.partials[k] < 0 || !varies_[i] || !varies_[j]) continue;
          const int partial = with_sign(stamped_[rule.partials[k]]);
          if (k < 2) edges_.products.push_back({partial, i});
          if (k >= 2) bends_.push_back({root, i, j, partial});
          if (k == 3) bends_.push_back({root, j, i, partial});
        }
      }
    }
    return numbers.close_sum();
  }

  // By node, the derivative by it of the outputs' sum with these weights; -1 for a zero.
  Indices adjoints(const Indices& seeds) {
    const Pattern given = Pattern::members(source_.size(), outputs_);
    Indices found(source_.size());
    for (int v = source_.size() - 1; v >= 0; --v) {
      for (int k : given[v]) numbers.sums.products.push_back({one_, seeds[k]});
      for (int e : leaving_[v])
        if (found[user_[e]] >= 0)
          numbers.sums.products.push_back({edges_.products[e].weight, found[user_[e]]});
      found[v] = numbers.close_sum();
    }
    return found;
  }

  void weigh(const Indices& adjoint) {
    Indices first;
    for (Bend& bend : bends_) {
      const bool counts = adjoint[bend.owner] >= 0;
      if (counts) bend.weight = numbers.node(kMUL, adjoint[bend.owner], bend.weight);
      first.push_back(counts ? bend.first : -1);
    }
    bent_ = Pattern::members(source_.size(), first);
  }

  // One block of directions, forward and back. Nodes that it does not reach get no row.
  void sweep(int first, List<Result>& curvatures) {
    Indices tangent(source_.size(), -1);
    for (int j = first; j < std::min(first + directions(), variables_); ++j) tangent[j] = j - first;
    for (int v = variables_; v < source_.size(); ++v) {
      for (const Product& edge : edges_[v]) push(edge.weight, tangent[edge.term]);
      tangent[v] = close_row();
    }
    const auto note = [&](int row, int number, int last, List<Result>& places, Indices& entries) {
      for (int d = 0; row >= 0 && d < directions() && first + d <= last; ++d)
        if (reach_[row] >> d & 1)
          places.push_back({row, d}), entries.insert(entries.end(), {number, first + d});
    };
    for (int k = 0; k < length(outputs_) && outputs_.size() > 1; ++k)
      note(tangent[outputs_[k]], k, variables_, results, jacobian);
    if (!bent_.entries()) return;
    Indices back(source_.size(), -1);
    for (int v = source_.size() - 1; v >= first; --v) {
      for (int k : bent_[v]) push(bends_[k].weight, tangent[bends_[k].second]);
      for (int e : leaving_[v]) push(edges_.products[e].weight, back[user_[e]]);
      back[v] = close_row();
    }
    for (int j = first; j < variables_; ++j) note(back[j], j, j, curvatures, hessian);
  }

  void push(int weight, int row) {
    if (row >= 0) rows.products.push_back({weight, row});
  }

  int close_row() {
    if (!rows.open()) return -1;
    if (const Product only = rows.products.back(); rows.open() == 1 && only.weight == one_) {
      rows.products.pop_back();
      return only.term;
    }
    const int row = rows.close();
    reach_.push_back(0);
    for (const Product& product : rows[row]) reach_[row] |= reach_[product.term];
    return row;
  }

  int variables_, one_ = 0;
  // The piece, whose first nodes are its variables.
  Expressions source_;
  Indices outputs_, value_, stamped_;
  // By node: whether it depends on a variable, and whether it is only a part of one sum.
  List<char> varies_, inner_;
  List<std::pair<int, bool>> pending_;
  // Each node's partial derivatives; by edge, the node that it belongs to; and by node, the edges that use
  // it.
  Sums edges_;
  Indices user_;
  Pattern leaving_, bent_;
  List<Bend> bends_;
  // By row, the directions in which it may be nonzero.
  List<uint16_t> reach_;
};

}  // namespace penalty
