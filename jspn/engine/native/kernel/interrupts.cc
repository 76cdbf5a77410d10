#include "interrupts.h"

#include <Python.h>

#include <chrono>
#include <csignal>
#include <mutex>

namespace jspn {
namespace {

constexpr std::chrono::milliseconds kGrace{700};

std::atomic<unsigned> num_signals = 0;
struct sigaction of_python;
std::mutex mutex;
int num_calls = 0;

void count_signal(int number) {
  ++num_signals;
  of_python.sa_handler(number);
}

bool is_ours(const struct sigaction& action) {
  return !(action.sa_flags & SA_SIGINFO) && action.sa_handler == count_signal;
}

// A program with a handler of its own may want to go on. This runs no bytecode, so the signal stays pending.
bool python_will_raise() {
  if (!Py_IsInitialized()) return true;
  const PyGILState_STATE state = PyGILState_Ensure();
  PyObject* module = PyDict_GetItemString(PyImport_GetModuleDict(), "_signal");
  PyObject* handler = module ? PyObject_CallMethod(module, "getsignal", "i", SIGINT) : nullptr;
  PyObject* raising = handler ? PyObject_GetAttrString(module, "default_int_handler") : nullptr;
  const bool will_raise = raising && handler == raising;
  Py_XDECREF(handler);
  Py_XDECREF(raising);
  PyErr_Clear();
  PyGILState_Release(state);
  return will_raise;
}

}  // namespace

Interrupts::Interrupts() : signals_seen_(num_signals.load()) {
  const std::lock_guard lock(mutex);
  struct sigaction action{};
  if (num_calls++ || sigaction(SIGINT, nullptr, &action) || is_ours(action)) return;
  if ((action.sa_flags & SA_SIGINFO) || action.sa_handler == SIG_DFL || action.sa_handler == SIG_IGN) return;
  of_python = action;
  action.sa_handler = count_signal;
  sigaction(SIGINT, &action, nullptr);
}

Interrupts::~Interrupts() {
  const std::lock_guard lock(mutex);
  struct sigaction action{};
  if (--num_calls == 0 && !sigaction(SIGINT, nullptr, &action) && is_ours(action))
    sigaction(SIGINT, &of_python, nullptr);
}

void Interrupts::stop_if_due() {
  const unsigned signals = num_signals;
  if (signals == signals_seen_ && !deadline_) return;
  const auto now = std::chrono::steady_clock::now().time_since_epoch();
  if (signals_seen_.exchange(signals) != signals && !deadline_ && python_will_raise())
    deadline_ = (now + kGrace).count();
  if (deadline_ && now.count() >= deadline_) throw Interrupted();
}

}  // namespace jspn
