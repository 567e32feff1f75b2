// The scalar operations of an expression graph, with CasADi's meaning, applied to whole Packs.
#pragma once

#include <array>

#include "common.hpp"

namespace penalty {

// Cheap enough to write out, here and in generated C: name, number of arguments, result from Packs a and b.
#define PENALTY_INLINE_OPERATIONS(X) \
  X(ASSIGN, 1, a)                    \
  X(ADD, 2, a + b)                   \
  X(SUB, 2, a - b)                   \
  X(MUL, 2, a* b)                    \
  X(DIV, 2, a / b)                   \
  X(NEG, 1, -a)                      \
  X(SQ, 1, a* a)                     \
  X(TWICE, 1, a + a)                 \
  X(INV, 1, 1.0 / a)

// Reached through a table: name, number of arguments, result from numbers a and b, and the name of glibc's
// vector version.
#define PENALTY_CALLED_OPERATIONS(X)         \
  X(SQRT, 1, std::sqrt(a), "")               \
  X(EXP, 1, std::exp(a), "v_exp")            \
  X(LOG, 1, std::log(a), "v_log")            \
  X(POW, 2, std::pow(a, b), "vv_pow")        \
  X(CONSTPOW, 2, std::pow(a, b), "vv_pow")   \
  X(SIN, 1, std::sin(a), "v_sin")            \
  X(COS, 1, std::cos(a), "v_cos")            \
  X(TAN, 1, std::tan(a), "v_tan")            \
  X(ASIN, 1, std::asin(a), "v_asin")         \
  X(ACOS, 1, std::acos(a), "v_acos")         \
  X(ATAN, 1, std::atan(a), "v_atan")         \
  X(ATAN2, 2, std::atan2(a, b), "vv_atan2")  \
  X(SINH, 1, std::sinh(a), "v_sinh")         \
  X(COSH, 1, std::cosh(a), "v_cosh")         \
  X(TANH, 1, std::tanh(a), "v_tanh")         \
  X(ASINH, 1, std::asinh(a), "v_asinh")      \
  X(ACOSH, 1, std::acosh(a), "v_acosh")      \
  X(ATANH, 1, std::atanh(a), "v_atanh")      \
  X(ERF, 1, std::erf(a), "v_erf")            \
  X(LOG1P, 1, std::log1p(a), "v_log1p")      \
  X(EXPM1, 1, std::expm1(a), "v_expm1")      \
  X(HYPOT, 2, std::hypot(a, b), "vv_hypot")  \
  X(FLOOR, 1, std::floor(a), "")             \
  X(CEIL, 1, std::ceil(a), "")               \
  X(FMOD, 2, std::fmod(a, b), "")            \
  X(REMAINDER, 2, std::remainder(a, b), "")  \
  X(FABS, 1, std::abs(a), "")                \
  X(SIGN, 1, a < 0 ? -1 : a > 0 ? 1 : a, "") \
  X(COPYSIGN, 2, std::copysign(a, b), "")    \
  X(FMIN, 2, std::fmin(a, b), "")            \
  X(FMAX, 2, std::fmax(a, b), "")            \
  X(LT, 2, a < b, "")                        \
  X(LE, 2, a <= b, "")                       \
  X(EQ, 2, a == b, "")                       \
  X(NE, 2, a != b, "")                       \
  X(NOT, 1, a == 0, "")                      \
  X(AND, 2, a != 0 && b != 0, "")            \
  X(OR, 2, a != 0 || b != 0, "")             \
  X(IF_ELSE_ZERO, 2, a != 0 ? b : 0, "")

#define X(name, ...) k##name,
enum Operation : int {
  kCONST,
  kINPUT,
  PENALTY_INLINE_OPERATIONS(X) PENALTY_CALLED_OPERATIONS(X) kOperations
};
#undef X

struct OperationInfo {
  const char* name;
  int arguments;
  const char* expression;  // null unless the operation is written out
};

inline constexpr OperationInfo kOperationInfo[] = {{"CONST", 0, nullptr},
                                                   {"INPUT", 0, nullptr},
#define X(name, arguments, expression) {#name, arguments, #expression},
                                                   PENALTY_INLINE_OPERATIONS(X)
#undef X
#define X(name, arguments, ...) {#name, arguments, nullptr},
                                                       PENALTY_CALLED_OPERATIONS(X)
#undef X
};

template <int kOperation>
struct Called;
#define X(name, arguments, expression, vector_name)                                              \
  template <>                                                                                    \
  struct Called<k##name> {                                                                       \
    static double of(double a, [[maybe_unused]] double b) { return (expression); }               \
    static PackFunction on_packs() {                                                             \
      return vector_version(*vector_name ? "_ZGVdN4" vector_name : nullptr, [](Pack x, Pack y) { \
        Pack result;                                                                             \
        for (int k = 0; k < kLanes; ++k) result[k] = of(x[k], y[k]);                             \
        return result;                                                                           \
      });                                                                                        \
    }                                                                                            \
  };
PENALTY_CALLED_OPERATIONS(X)
#undef X

// pair[0] ← the operation's result.
template <int kOperation>
void call_on(double* pair) {
  pair[0] = Called<kOperation>::of(pair[0], pair[1]);
}
template <int kOperation>
void call_on(Pack* pair) {
  static const PackFunction function = Called<kOperation>::on_packs();
  pair[0] = function(pair[0], pair[1]);
}

// Indexed by Operation.
inline const PackFunction* called_operations() {
  static const auto table = [] {
    std::array<PackFunction, kOperations> functions{};
#define X(name, ...) functions[k##name] = Called<k##name>::on_packs();
    PENALTY_CALLED_OPERATIONS(X)
#undef X
    return functions;
  }();
  return table.data();
}

// For generated code: pair[0] ← the operation's result. Compilers disagree on how to pass a Pack by value.
inline void call_operation(int operation, Pack* pair) {
  double* numbers = reinterpret_cast<double*>(pair);
  store(numbers, called_operations()[operation](load(numbers), load(numbers + kLanes)));
}

// Generated C for one Pack of instances: (inputs, outputs, scratch, call_operation).
using CompiledPiece = void (*)(const Pack*, Pack*, Pack*, void (*)(int, Pack*));

// Nodes in an order in which arguments come first. A unary node has b = a. Constants and inputs have no
// arguments: a constant holds `value`, and an input's number is `a`.
struct Graph {
  Indices operation, a, b;
  Vector value;

  int size() const { return length(operation); }
  bool is_leaf(int v) const { return operation[v] <= kINPUT; }

  int add(int op, int first, int second, double constant = 0) {
    operation.push_back(op), a.push_back(first), b.push_back(second), value.push_back(constant);
    return size() - 1;
  }

  // Operations from kOperations on are calls, which only the finder of pieces takes; see inner_calls.py.
  void check(int inputs, int operations = kOperations) const {
    require(a.size() == operation.size() && b.size() == a.size() && value.size() == a.size(),
            "the graph's arrays differ in length");
    require(all_within(operation, 0, operations), "unknown operation");
    for (int v = 0; v < size(); ++v) {
      if (operation[v] == kINPUT) require(0 <= a[v] && a[v] < inputs, "an input's number is out of range");
      if (!is_leaf(v))
        require(0 <= a[v] && a[v] < v && 0 <= b[v] && b[v] < v, "a node must follow its arguments");
    }
  }
};

}  // namespace penalty
