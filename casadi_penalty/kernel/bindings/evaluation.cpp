#include "bindings/program.hpp"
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

  module.def("find_pieces", [](Given<int> operation, Given<int> a, Given<int> b, Given<double> value,
                               Given<int> outputs, int variables, int parameters) {
    PieceFinder finder(graph_of(operation, a, b, value), copied(outputs), variables, parameters);
    nb::list groups;
    for (Group& group : finder.groups)
      groups.append(nb::make_tuple(arrays_of(std::move(group.piece)), owned(std::move(group.outputs)),
                                   group.count, owned(std::move(group.inputs)),
                                   owned(std::move(group.rows))));
    return nb::make_tuple(arrays_of(std::move(finder.graph)), groups);
  });

  nb::class_<Program>(module, "Program")
      .def(
          "__init__",
          [](Program* self, Buffer source, Buffer target, Buffer base, int first, int last, int threads) {
            require(0 <= first && first <= last && size_t(last) <= target.size() &&
                        base.size() == target.size() && threads > 0,
                    "the range does not fit the arrays");
            new (self) Program{source, target, base, first, last, threads, {}};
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
