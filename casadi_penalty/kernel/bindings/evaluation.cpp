#include "bindings/program.hpp"
#include "eval/listing.hpp"
#include "eval/monotonicity.hpp"
#include "eval/pieces.hpp"

namespace penalty {
namespace {

Graph graph_of(const Given<int>& operation, const Given<int>& a, const Given<int>& b,
               const Given<double>& value) {
  return {copied(operation), copied(a), copied(b), copied(value)};
}

nb::tuple arrays_of(Graph graph) {
  return nb::make_tuple(owned(std::move(graph.operation)), owned(std::move(graph.a)),
                        owned(std::move(graph.b)), owned(std::move(graph.value)));
}

List<Rule> rules_of(const nb::list& given, const Graph& piece) {
  require(given.size() == kOperations, "there must be one rule, or None, for each operation");
  List<Rule> rules(kOperations);
  for (int op = 0; op < kOperations; ++op) {
    if (given[op].is_none()) continue;
    const auto part = [&](int k) { return nb::cast<Given<int>>(given[op][k]); };
    rules[op] = {graph_of(part(0), part(1), part(2), nb::cast<Given<double>>(given[op][3])), copied(part(4))};
    rules[op].graph.check(2);
    require(all_within(rules[op].partials, -1, rules[op].graph.size()), "a derivative is not a node");
  }
  for (int op : piece.operation) require(op <= kINPUT || rules[op].partials.size() == 5, "a rule is missing");
  return rules;
}

}  // namespace

void bind_evaluation(nb::module_& module) {
  nb::list operations;
  for (const OperationInfo& info : kOperationInfo)
    operations.append(nb::make_tuple(info.name, info.arguments, info.expression ? info.expression : ""));
  module.attr("OPERATIONS") = operations;

  nb::class_<Monotonicity>(module, "Monotonicity")
      .def("__init__",
           [](Monotonicity* self, Given<int> operation, Given<int> a, Given<int> b, Given<double> value,
              Given<int> outputs, int inputs, int first_parameter, int last_parameter) {
             new (self) Monotonicity(graph_of(operation, a, b, value), copied(outputs), inputs,
                                     first_parameter, last_parameter);
           })
      .def("kinks", [](const Monotonicity& self) { return owned(self.kinks); })
      .def(
          "evaluate",
          [](const Monotonicity& self, Buffer inputs, Buffer values) {
            self.evaluate(sized(inputs, self.inputs()), sized(values, self.size()));
          },
          "inputs"_a, "values"_a.noconvert())
      .def("wishes", [](Monotonicity& self, Buffer lower, Buffer upper, Given<int> wanted) {
        require(int(wanted.size()) == self.outputs(), "an array has the wrong length");
        return owned(self.wishes(sized(lower, self.inputs()), sized(upper, self.inputs()), wanted.data()));
      });

  nb::class_<Listing>(module, "Listing")
      .def("__init__",
           [](Listing* self, Given<int> first_input, Given<int> first_output, int slots) {
             new (self) Listing(copied(first_input), copied(first_output), slots);
           })
      .def("read",
           [](Listing& self, nb::bytes text, int instructions, bool calls, nb::callable meaning,
              nb::callable constant, nb::callable opaque) {
             self.read(
                 {text.c_str(), text.size()}, instructions, calls,
                 [&](int k) { return nb::cast<int>(meaning(k)); },
                 [&](int k) { return nb::cast<double>(constant(k)); }, [&](int k) { opaque(k); });
           })
      .def("result",
           [](const Listing& self) { return nb::make_tuple(arrays_of(self.graph), owned(self.outputs)); })
      .def("node_in", [](Listing& self, int slot) { return self.node_in(slot); })
      .def("add", [](Listing& self, int operation, int a, int b, int slot) {
        const int node = self.graph.add(operation, a, b);
        return slot < 0 ? node : self.node_in(slot) = node;
      });

  module.def("find_pieces", [](Given<int> operation, Given<int> a, Given<int> b, Given<double> value,
                               Given<int> outputs, int variables, int parameters, Given<int> unsplit) {
    PieceFinder finder(graph_of(operation, a, b, value), copied(outputs), variables, parameters,
                       copied(unsplit));
    nb::list groups;
    for (Group& group : finder.groups)
      groups.append(nb::make_tuple(arrays_of(std::move(group.piece)), owned(std::move(group.outputs)),
                                   group.count, owned(std::move(group.inputs)),
                                   owned(std::move(group.rows))));
    return nb::make_tuple(arrays_of(std::move(finder.graph)), groups);
  });

  module.def("trace_dependence", [](Given<int> operation, Given<int> a, Given<int> b, int marked) {
    require(a.size() == operation.size() && b.size() == a.size(), "the graph's arrays differ in length");
    Indices depends(a.size()), level(a.size());
    for (int v = 0; v < length(depends); ++v) {
      const int op = operation(v), first = a(v), second = b(v);
      depends[v] = op == kINPUT && first < marked;
      if (op == kCONST || op == kINPUT) continue;
      require(0 <= first && first < v && 0 <= second && second < v, "a node must follow its arguments");
      depends[v] = depends[first] | depends[second];
      const auto behind = [&](int u) { return depends[u] == depends[v] ? level[u] : 0; };
      level[v] = std::max(behind(first), behind(second)) + (op < 0);
    }
    return nb::make_tuple(owned(std::move(depends)), owned(std::move(level)));
  });

  nb::class_<Recording>(module, "Recording")
      .def("__init__",
           [](Recording* self, Given<int> operation, Given<int> a, Given<int> b, Given<double> value,
              Given<int> outputs, Given<int> weights, int variables, bool spread, nb::list rules) {
             const Graph piece = graph_of(operation, a, b, value);
             piece.check(std::numeric_limits<int>::max());
             new (self) Recording(piece, copied(outputs), copied(weights), variables, spread,
                                  rules_of(rules, piece));
           })
      .def("entries",
           [](const Recording& self) { return nb::make_tuple(owned(self.jacobian), owned(self.hessian)); })
      .def("depending_on", [](const Recording& self, int inputs) {
        const List<char> found = self.depending_on(inputs);
        return owned(Indices(found.begin(), found.end()));
      });

  nb::class_<Program>(module, "Program")
      .def(
          "__init__",
          [](Program* self, Buffer source, Buffer target, Buffer base, int first, int last, int threads) {
            require(0 <= first && first <= last && size_t(last) <= target.size() &&
                        base.size() == target.size() && threads > 0,
                    "the range does not fit the arrays");
            new (self) Program{source, target, base, first, last, threads, {}, {}};
          },
          "source"_a.noconvert(), "target"_a.noconvert(), "base"_a.noconvert(), "first"_a, "last"_a,
          "threads"_a)
      .def("add",
           [](Program& self, Given<int> operation, Given<int> a, Given<int> b, Given<double> value,
              Given<int> outputs, int count, Given<int> gather, Given<int> scatter) {
             Loop loop(graph_of(operation, a, b, value), copied(outputs), count, copied(gather),
                       copied(scatter));
             require(loop.fits(int(self.source.size()), int(self.target.size())),
                     "a table points outside its array");
             self.loops.push_back(std::move(loop));
             return length(self.loops) - 1;
           })
      .def("add_tape",
           [](Program& self, const Recording& recording, Given<int> chosen, int count, Given<int> gather,
              Given<int> scatter) {
             Tape tape(recording, copied(chosen), count, copied(gather), copied(scatter));
             require(tape.fits(int(self.source.size()), int(self.target.size())),
                     "a table points outside its array");
             self.tapes.push_back(std::move(tape));
           })
      .def("use_compiled",
           [](Program& self, int loop, uintptr_t address, int scratch) {
             require(0 <= loop && loop < length(self.loops) && scratch >= 0, "no such loop");
             self.loops[loop].use(reinterpret_cast<CompiledPiece>(address), scratch);
           })
      .def("tables",
           [](Program& self, int loop) {
             require(0 <= loop && loop < length(self.loops), "no such loop");
             return nb::make_tuple(owned(self.loops[loop].gather()), owned(self.loops[loop].scatter()));
           })
      .def("run", &Program::run, Unlocked());
}

}  // namespace penalty
