// Finds the repetition in a flat expression graph.
//
// Each output is taken apart into a sum of terms. Terms that share work form one piece, and pieces with
// the same shape form one group, whatever variables, constants and rows they refer to.
#pragma once

#include <string>
#include <unordered_map>

#include "eval/operations.hpp"
#include "linalg/sparse.hpp"

namespace penalty {

struct Group {
  // The shape. Its inputs are numbered as they appear; value is 1 for a variable and 0 for a fixed node,
  // which depends on no variable.
  Graph piece;
  Indices outputs;
  // Instance by instance: the variable or the fixed node behind each input, and the row that each output adds
  // to.
  Indices inputs, rows;
  int count = 0;
};

class PieceFinder {
 public:
  Graph graph;  // gains nodes for the terms' coefficients
  List<Group> groups;

  // Inputs below `variables` are variables, and the rest parameters. The `unsplit` outputs, which are
  // in order, are one term each.
  PieceFinder(Graph given, const Indices& outputs, int variables, int parameters, const Indices& unsplit)
      : graph(std::move(given)) {
    graph.check(variables + parameters, std::numeric_limits<int>::max());
    require(all_within(outputs, 0, graph.size()), "an output is not a node");
    variables_ = variables;
    classify();
    count_uses(outputs);
    for (int row = 0; row < length(outputs); ++row) {
      if (std::binary_search(unsplit.begin(), unsplit.end(), row))
        terms_.push_back({row, outputs[row], 1});
      else
        split(row, outputs[row]);
    }
    const Pattern pieces = connect();
    local_.assign(graph.size(), 0);
    visit_.assign(graph.size(), 0);
    for (int k = 0; k < pieces.columns(); ++k) {
      const auto terms = pieces[k];
      const int size = trace(terms);
      // A shape that has been kept whole before is no chain.
      const bool doubtful = size > kLargePiece && terms.size() > kManyTerms && !group_of_.count(key());
      if (doubtful && is_chain(terms, size)) {
        for (const int& term : terms) trace({&term, &term + 1}), record();
      } else {
        if (doubtful) trace(terms);
        record();
      }
    }
  }

 private:
  // An expression this small, such as the time step T / N, is recomputed by each piece that needs it,
  // since sharing it would fuse them all.
  static constexpr int kCheap = 8;
  // A cheap factor is multiplied into a sum of at least this many terms.
  static constexpr int kLongSum = 12;
  // A piece beyond these sizes may be a chain of stages that share their ends. It is cut into single
  // terms if that repeats no more than this multiple of the work.
  static constexpr int kLargePiece = 1000, kManyTerms = 64, kMostRepeatedWork = 12;

  struct Term {
    int row, node;
    double coefficient;
  };

  bool cheap(int v) const { return cost_[v] <= kCheap; }

  void classify() {
    for (int v = length(varies_); v < graph.size(); ++v) {
      const int op = graph.operation[v], a = graph.a[v], b = graph.b[v];
      // A call belongs to a piece even if its arguments are fixed, since only pieces can make one.
      const bool leaf = graph.is_leaf(v), call = op >= kOperations,
                 varies = leaf ? op == kINPUT && a < variables_ : call || varies_[a] || varies_[b];
      int cost = 0, width = 1;
      if (varies && !leaf) {
        cost = std::min(1 + kCheap * call + cost_[a] + (a == b ? 0 : cost_[b]), kCheap + 1);
        if (op == kADD || op == kSUB) width = std::min(width_[a] + width_[b], kLongSum);
        if (op == kNEG || op == kTWICE || ((op == kMUL || op == kDIV) && cheap(b))) width = width_[a];
        if (op == kMUL && cheap(a)) width = std::max<int>(width, width_[b]);
      }
      varies_.push_back(varies), cost_.push_back(cost), width_.push_back(width);
    }
  }

  int add(int op, int a, int b) {
    const int v = graph.add(op, a, b);
    classify();
    return v;
  }

  void count_uses(const Indices& outputs) {
    uses_.assign(graph.size(), 0);
    const auto use = [&](int v) { uses_[v] = std::min(uses_[v] + 1, 2); };
    for (int v : outputs) use(v);
    for (int v = graph.size() - 1; v >= 0; --v) {
      if (!uses_[v] || graph.is_leaf(v)) continue;
      use(graph.a[v]);
      const int op = graph.operation[v];
      if (op < kOperations ? kOperationInfo[op].arguments == 2 : op == kOperations) use(graph.b[v]);
    }
  }

  // Descend through the sums and scalings that nothing else uses.
  void split(int row, int root) {
    pending_.push_back({root, -1, 1});
    while (!pending_.empty()) {
      const auto [v, factor, c] = pending_.back();
      pending_.pop_back();
      const int op = graph.operation[v], a = graph.a[v], b = graph.b[v];
      const auto descend = [&, factor = factor, c = c](int to, double by) {
        pending_.push_back({to, factor, c * by});
      };
      const auto distribute = [&, factor = factor, c = c](int sum, int by) {
        pending_.push_back({sum, factor < 0 ? by : add(kMUL, factor, by), c});
      };
      const auto literal = [&](int w) {
        return graph.operation[w] == kCONST && std::isnormal(graph.value[w]);
      };
      if (varies_[v] && !graph.is_leaf(v) && (uses_[v] == 1 || cheap(v))) {
        const size_t before = pending_.size();
        if (op == kADD || op == kSUB)
          descend(b, op == kADD ? 1 : -1), descend(a, 1);
        else if (op == kNEG || op == kTWICE || op == kASSIGN)
          descend(a, op == kNEG ? -1 : op == kTWICE ? 2 : 1);
        else if (op == kMUL && literal(a))
          descend(b, graph.value[a]);
        else if ((op == kMUL || op == kDIV) && literal(b))
          descend(a, op == kMUL ? graph.value[b] : 1 / graph.value[b]);
        else if (op == kMUL && cheap(a) && width_[b] >= kLongSum)
          distribute(b, a);
        else if ((op == kMUL || op == kDIV) && cheap(b) && width_[a] >= kLongSum)
          distribute(a, op == kMUL ? b : add(kINV, b, b));
        if (pending_.size() > before) continue;
      }
      if (op != kCONST || graph.value[v] != 0)
        terms_.push_back({row, factor < 0 ? v : add(kMUL, factor, v), c});
    }
  }

  // Column k lists the terms of piece k.
  Pattern connect() {
    List<char> needed(graph.size());
    Partition parts(graph.size());
    for (const Term& term : terms_) needed[term.node] = true;
    for (int v = graph.size() - 1; v >= 0; --v) {
      if (!needed[v] || cheap(v)) continue;
      for (int argument : {graph.a[v], graph.b[v]}) {
        needed[argument] = true;
        if (!cheap(argument)) parts.join(argument, v);
      }
    }
    Indices number(graph.size(), -1), piece;
    int pieces = 0;
    for (const Term& term : terms_) {
      int& own = number[parts.find(term.node)];
      if (own < 0 || cheap(term.node)) own = pieces++;
      piece.push_back(own);
    }
    return Pattern::members(pieces, piece);
  }

  bool is_chain(Pattern::Column terms, int size) {
    int64_t budget = int64_t{kMostRepeatedWork} * size;
    for (const int& term : terms)
      if ((budget -= trace({&term, &term + 1})) < 0) return false;
    return true;
  }

  int emit(int op, int a, int b) {
    shape_.push_back(op), shape_.push_back(a), shape_.push_back(b);
    return length(shape_) / 3 - 1;
  }
  int emit_input(int source, bool variable) {
    inputs_.push_back(source);
    return emit(kINPUT, length(inputs_) - 1, variable);
  }
  // Every use of a fixed node is an input of its own, since equal constants are one node by accident.
  int argument(int v) { return varies_[v] ? local_[v] : emit_input(v, false); }

  // Write out the shape of a piece; returns its size.
  int trace(Pattern::Column terms) {
    shape_.clear(), inputs_.clear(), rows_.clear(), sums_.clear();
    ++stamp_;
    const auto unseen = [&](int v) { return varies_[v] && visit_[v] != stamp_; };
    for (int t : terms) {
      const Term& term = terms_[t];
      for (stack_.assign(unseen(term.node), term.node); !stack_.empty();) {
        const int v = stack_.back(), a = graph.a[v], b = graph.b[v];
        if (!graph.is_leaf(v) && (unseen(a) || unseen(b))) {
          stack_.push_back(unseen(a) ? a : b);
          continue;
        }
        stack_.pop_back();
        visit_[v] = stamp_;
        if (graph.is_leaf(v)) {
          local_[v] = emit_input(a, true);
        } else {
          const int first = argument(a);
          local_[v] = emit(graph.operation[v], first, a == b ? first : argument(b));
        }
      }
      const int node = argument(term.node),
                product = emit(kMUL, emit_input(constant(term.coefficient), false), node);
      if (rows_.empty() || rows_.back() != term.row)
        rows_.push_back(term.row), sums_.push_back(product);
      else
        sums_.back() = emit(kADD, sums_.back(), product);
    }
    return length(shape_) / 3;
  }

  // Equal constants need not be one node, so a small cache does; a dense matrix would fill a map.
  int constant(double value) {
    int& known = constants_[std::hash<double>()(value) % constants_.size()];
    if (known < 0 || graph.value[known] != value) known = graph.add(kCONST, 0, 0, value);
    return known;
  }

  const std::string& key() {
    key_.clear();
    for (const Indices* part : {&shape_, &sums_})
      key_.append(reinterpret_cast<const char*>(part->data()), part->size() * sizeof(int));
    return key_;
  }

  // Add the traced piece to the group of its shape.
  void record() {
    const int size = length(shape_) / 3;
    const auto [entry, fresh] = group_of_.try_emplace(key(), length(groups));
    if (fresh) {
      Group& group = groups.emplace_back();
      for (int k = 0; k < size; ++k) {
        const int op = shape_[3 * k], a = shape_[3 * k + 1], b = shape_[3 * k + 2];
        group.piece.add(op, a, op == kINPUT ? a : b, op == kINPUT ? b : 0);
      }
      group.outputs = sums_;
    }
    Group& group = groups[entry->second];
    group.inputs.insert(group.inputs.end(), inputs_.begin(), inputs_.end());
    group.rows.insert(group.rows.end(), rows_.begin(), rows_.end());
    ++group.count;
  }

  struct Pending {
    int node, factor;
    double coefficient;
  };

  int variables_ = 0, stamp_ = 0;
  // By node: whether it depends on a variable; its size as a tree, the terms in it, and its uses, all capped.
  List<int8_t> varies_, cost_, width_, uses_;
  List<Pending> pending_;
  List<Term> terms_;
  Indices local_, visit_, stack_, shape_, inputs_, rows_, sums_;
  std::string key_;
  std::unordered_map<std::string, int> group_of_;
  Indices constants_ = Indices(1024, -1);
};

}  // namespace penalty
