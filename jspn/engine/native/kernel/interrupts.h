// Ends a long call after Ctrl-C.
#pragma once

#include <atomic>
#include <cstdint>
#include <stdexcept>

namespace jspn {

struct Interrupted : std::runtime_error {
  Interrupted() : std::runtime_error("jspn's kernel was interrupted") {}
};

// Watches for SIGINT as long as it lives. Python gets the signal as always, and raises KeyboardInterrupt itself.
class Interrupts {
 public:
  Interrupts();
  Interrupts(const Interrupts&) = delete;
  Interrupts(Interrupts&&) = delete;
  Interrupts& operator=(const Interrupts&) = delete;
  Interrupts& operator=(Interrupts&&) = delete;
  ~Interrupts();

  // Throws if the call is still running a while after the signal. A shorter call keeps its result.
  void stop_if_due();

 private:
  std::atomic<unsigned> signals_seen_;
  std::atomic<int64_t> deadline_ = 0;  // in ticks of the steady clock; 0 for none
};

}  // namespace jspn
