// Reads the listing that CasADi prints for an SX function: "@2 = (@0*@1);", a line for each instruction.
//
// Asking CasADi about each instruction takes four times as long. Only slot numbers are taken from the text.
// What a form of line means is asked once, and each constant is asked for, since it is printed rounded.
#pragma once

#include <string>
#include <string_view>
#include <unordered_map>

#include "eval/operations.hpp"

namespace penalty {

class Listing {
 public:
  // What an instruction may be, beside an Operation.
  static constexpr int kOpaque = -1, kOutput = -2;

  // Its first nodes are the inputs' nonzeros.
  Graph graph;
  Indices outputs;

  // The two lists give the first nonzero of each input and output, and then their count.
  Listing(Indices first_input, Indices first_output, int slots)
      : first_input_(std::move(first_input)), first_output_(std::move(first_output)), node_in_(slots) {
    require(!first_input_.empty() && !first_output_.empty(), "the counts are missing");
    for (int k = 0; k < first_input_.back(); ++k) graph.add(kINPUT, k, k);
    outputs.resize(first_output_.back());
  }

  // `opaque(k)` handles an instruction that is no Operation. With `calls`, a name in the text proves nothing.
  template <class Meaning, class Constant, class Opaque>
  void read(std::string_view text, int instructions, bool calls, Meaning meaning, Constant constant,
            Opaque opaque) {
    size_t at = text.size();
    for (int k = 0; k < instructions; ++k) {
      require(at > 0 && (at = text.rfind('\n', at - 1)) != text.npos, "the listing is too short");
    }
    for (int k = 0; k < instructions; ++k) {
      const size_t end = std::min(text.find('\n', at + 1), text.size());
      scan(text.substr(at + 1, end - at - 1));
      at = end;
      // pow and constpow are printed alike.
      const auto [known, fresh] = meanings_.try_emplace(form_);
      if (fresh || calls || form_.find("pow") != form_.npos) known->second = meaning(k);
      const int op = known->second;
      if (op == kOpaque) {
        opaque(k);
      } else if (op == kOutput) {
        outputs.at(first_output_.at(numbers_.at(0)) + numbers_.at(1)) = node_in(numbers_.at(2));
      } else if (op == kINPUT) {
        node_in(numbers_.at(0)) = first_input_.at(numbers_.at(1)) + numbers_.at(2);
      } else if (op == kCONST) {
        node_in(numbers_.at(0)) = graph.add(kCONST, 0, 0, constant(k));
      } else {
        require(0 <= op && op < kOperations && length(numbers_) == 1 + kOperationInfo[op].arguments,
                "a line of the listing does not fit its operation");
        const int node = graph.add(op, node_in(numbers_[1]), node_in(numbers_.back()));
        node_in(numbers_[0]) = node;
      }
    }
  }

  int& node_in(int slot) { return node_in_.at(slot); }

 private:
  static bool is_digit(char c) { return '0' <= c && c <= '9'; }

  // Parts a line into the numbers after @ and [, and the rest. Constants that start with a digit have one
  // form.
  void scan(std::string_view line) {
    form_.clear(), numbers_.clear();
    for (size_t k = 0; k < line.size();) {
      const char c = line[k++];
      form_ += c;
      if (c == '=' && k + 2 < line.size() && line[k] == ' ' && is_digit(line[k + 1 + (line[k + 1] == '-')]))
        return;
      if ((c != '@' && c != '[') || k == line.size() || !is_digit(line[k])) continue;
      unsigned number = 0;
      while (k < line.size() && is_digit(line[k])) number = 10 * number + (line[k++] - '0');
      numbers_.push_back(number);
    }
  }

  Indices first_input_, first_output_, node_in_, numbers_;
  std::string form_;
  std::unordered_map<std::string, int> meanings_;
};

}  // namespace penalty
