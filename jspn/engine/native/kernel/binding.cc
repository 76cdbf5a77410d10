// The kernel as a handler of XLA's foreign function interface, in a Python module that hands it over.
#include <Python.h>

#include <array>
#include <exception>
#include <new>
#include <stdexcept>
#include <utility>

#include "call.h"
#include "xla/ffi/api/ffi.h"

namespace jspn {
namespace {

namespace ffi = xla::ffi;

Type type_of(ffi::DataType type) {
  constexpr std::array<std::pair<ffi::DataType, Type>, 6> kTypes{{{ffi::PRED, Type::kBool},
                                                                  {ffi::S8, Type::kInt8},
                                                                  {ffi::S16, Type::kInt16},
                                                                  {ffi::S32, Type::kInt32},
                                                                  {ffi::F32, Type::kFloat32},
                                                                  {ffi::F64, Type::kFloat64}}};
  for (const auto& [theirs, ours] : kTypes)
    if (theirs == type) return ours;
  return Type::kOther;
}

Array array_of(const ffi::AnyBuffer& buffer) {
  if (buffer.dimensions().size() == 0) throw std::invalid_argument("jspn's kernel takes no scalars");
  const Size instances = buffer.dimensions()[0], count = static_cast<Size>(buffer.element_count());
  return {buffer.untyped_data(), type_of(buffer.element_type()), instances, instances ? count / instances : 0};
}

// Reads the buffers in the order of the fields in native/call.py.
class Reader {
 public:
  Reader(ffi::RemainingArgs arguments, ffi::RemainingRets results) : arguments_(arguments), results_(results) {}

  template <class... Records>
  void read_records(Span<const Records>&... records) {
    (read(records), ...);
  }

  void read_arrays(std::initializer_list<Array*> arrays) {
    for (Array* array : arrays) *array = array_of(next_argument());
  }

  void read_results(std::initializer_list<Array*> arrays) const {
    std::size_t index = 0;
    for (Array* array : arrays) *array = array_of(*found(results_.get<ffi::AnyBuffer>(index++)));
  }

 private:
  template <class T>
  static T found(ffi::ErrorOr<T> buffer) {
    if (buffer.has_error()) throw std::invalid_argument("jspn's kernel was given too few arrays");
    return buffer.value();
  }

  ffi::AnyBuffer next_argument() { return found(arguments_.get<ffi::AnyBuffer>(index_++)); }

  template <class Record>
  void read(Span<const Record>& records) {
    const ffi::AnyBuffer buffer = next_argument();
    const ffi::DataType type = std::is_same_v<Record, bool> ? ffi::PRED : ffi::S32;
    if (buffer.element_type() != type || buffer.size_bytes() % sizeof(Record))
      throw std::invalid_argument("jspn's kernel was given a program of wrong types");
    records = {static_cast<const Record*>(buffer.untyped_data()), Size(buffer.size_bytes() / sizeof(Record))};
  }

  ffi::RemainingArgs arguments_;
  ffi::RemainingRets results_;
  std::size_t index_ = 0;
};

Call call_of(Reader reader, int64_t operation) {
  if (operation < 0 || operation >= static_cast<int64_t>(Operation::kNumOperations))
    throw std::invalid_argument("jspn's kernel has no such operation");
  Call call;
  call.operation = static_cast<Operation>(operation);
  Program& program = call.program;
  reader.read_records(program.units, program.outputs, program.first_factor, program.factors, program.term_weights,
                      program.matrices, program.matrix_rows, program.positions, program.columns, program.members,
                      program.leaves, program.table_size, program.first_code, program.is_alone, program.spans);
  reader.read_arrays({&call.log_weights, &call.means, &call.log_stds, &call.code_potentials, &call.of_leaves,
                      &call.log_kept, &call.maximized_variables, &call.maximized_sums});
  reader.read_arrays({&call.cells, &call.weight, &call.log_factors, &call.is_soft, &call.uncounted, &call.seeds,
                      &call.passed_scale, &call.passed_rest, &call.slot_flows_in, &call.num_filled});
  reader.read_results({&call.log_values, &call.slot_flows, &call.counts, &call.missing, &call.moments, &call.totals,
                       &call.leaves, &call.entries, &call.mixtures});
  call.num_instances = call.log_values.instances;
  call.num_rows = call.log_values.size;
  return call;
}

// A call is never abandoned, not even after Ctrl-C. JAX has already handed its results to the caller, who may have
// bound them to the only name for their parameters, as in `params = step(params, rows)`.
ffi::Error handle(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results, int64_t operation,
                  int64_t tile) {
  try {
    Call call = call_of(Reader(arguments, results), operation);
    if (call.num_instances == 0) return ffi::Error::Success();
    check(call);
    call.max_tile_rows = tile;
    call.num_threads = std::max<Size>(pool.num_threads(), 1);
    call.schedule = [&](std::function<void()> task) { pool.Schedule(std::move(task)); };
    run(call);
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "jspn's kernel is out of memory"};
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument(error.what());
  }
}

XLA_FFI_DEFINE_HANDLER(kHandler, handle,
                       ffi::Ffi::Bind()
                           .Ctx<ffi::ThreadPool>()
                           .RemainingArgs()
                           .RemainingRets()
                           .Attr<int64_t>("operation")
                           .Attr<int64_t>("tile"));

PyObject* handler(PyObject* /*module*/, PyObject* /*arguments*/) {
  return PyCapsule_New(reinterpret_cast<void*>(+kHandler), nullptr, nullptr);
}

PyObject* can_run_avx2(PyObject* /*module*/, PyObject* /*arguments*/) {
#ifdef __x86_64__
  return PyBool_FromLong(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"));
#else
  return PyBool_FromLong(0);
#endif
}

std::array<PyMethodDef, 3> methods{{{"handler", handler, METH_NOARGS, "The handler, for jax.ffi."},
                                    {"can_run_avx2", can_run_avx2, METH_NOARGS, "Whether this processor can."},
                                    {}}};
PyModuleDef module{PyModuleDef_HEAD_INIT, "kernel", nullptr, 0, methods.data(), nullptr, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace jspn

// Both builds have this file. Python calls the function with the name of the one that it loads.
PyMODINIT_FUNC PyInit__baseline() { return PyModuleDef_Init(&jspn::module); }  // NOLINT(bugprone-reserved-identifier)
PyMODINIT_FUNC PyInit__avx2() { return PyModuleDef_Init(&jspn::module); }      // NOLINT(bugprone-reserved-identifier)
