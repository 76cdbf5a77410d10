// Devices share the pool, and the caller may be one of its threads. So the caller takes parts too, and waits only for
// those that another thread has begun. A helper that starts late finds none left, and touches nothing of the call.
#include "threads.h"

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <exception>
#include <memory>
#include <mutex>

namespace jspn {
namespace {

class Parts {
 public:
  Parts(Size count, const std::function<void(Size)>& work) : count_(count), work_(&work) {}

  void take_all() {
    for (Size part = next_++; part < count_; part = next_++) {
      std::exception_ptr error;
      try {
        (*work_)(part);
      } catch (...) {
        error = std::current_exception();
      }
      const std::lock_guard lock(mutex_);
      if (!error_) error_ = error;
      if (++finished_ == count_) all_finished_.notify_one();
    }
  }

  void wait() {
    std::unique_lock lock(mutex_);
    all_finished_.wait(lock, [&] { return finished_ == count_; });
    if (error_) std::rethrow_exception(error_);
  }

 private:
  Size count_, finished_ = 0;
  const std::function<void(Size)>* work_;
  std::atomic<Size> next_ = 0;
  std::mutex mutex_;
  std::condition_variable all_finished_;
  std::exception_ptr error_;
};

}  // namespace

void in_parallel(const Call& call, Size num_parts, const std::function<void(Size)>& work) {
  if (num_parts == 1) return work(0);
  const auto parts = std::make_shared<Parts>(num_parts, work);
  try {
    for (Size helper = 1; helper < std::min(num_parts, call.num_threads); ++helper)
      call.schedule([parts] { parts->take_all(); });
  } catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch): the caller then takes more parts
  }
  parts->take_all();
  parts->wait();
}

}  // namespace jspn
