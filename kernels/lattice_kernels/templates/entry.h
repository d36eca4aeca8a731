// The function that XLA calls. It uses the FFI's C interface, which compiles far faster than its C++ one.
#pragma once
#include "lanes.h"
#include "rows.h"

// Threads take `stride` members at a time, each with a loop of its own. False if memory ran out.
template <class Loop> bool share_out(const Call& call, int threads, long stride, long setting) {
  long next = 0;
  Team().run(threads, [&](int) {
    bool failed = false;
    Loop loop(call, setting, failed);
    for (long first; !failed && (first = __atomic_fetch_add(&next, stride, __ATOMIC_RELAXED)) < call.members;)
      loop.run(first);
  });
  return next >= call.members;
}

inline bool run_members(const Call& call) {
  const long allowed = allowed_threads();
  const long worth = smaller(allowed, larger(1, 1.0 * call.members * call.work() * call.steps / THREAD_WORK));
  // The rows of a grid or a matrix fill vectors well enough, and it compiles sooner with one loop.
  if constexpr (!GRID && !SERIES && !has_table(DENSE) && !has_table(CORRELATION) && !uses(WINDOW))
    if (Lanes::suits(call)) {
      const long depth = Lanes::depth_for(call, worth), stride = depth * LANES;
      return share_out<Lanes>(call, smaller(worth, divide_up(call.members, stride)), stride, depth);
    }
  const long within = smaller(allowed, Rows::useful_threads(call)), across = smaller(worth, call.members);
  if (divide_up(call.members, across) * within > call.members) return share_out<Rows>(call, 1, 1, within);
  return share_out<Rows>(call, across, 1, 1);
}

extern "C" __attribute__((visibility("default"))) XLA_FFI_Error* advance(XLA_FFI_CallFrame* frame) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    auto* metadata = reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start)->metadata;
    metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
    metadata->traits = 0;
    return nullptr;
  }
  const Call call(frame);
  for (int i = 0; i < CARRY; ++i)
    prefer_huge_pages(call.result(i).data, call.members * call.cells * Call::item_size(call.result(i)));
  for (int i = FIRST_PAST_RESULT; i < FIRST_TAP_RESULT + call.taps; ++i)
    prefer_huge_pages(call.result(i).data, call.members * call.length(call.result(i)) * Call::item_size(call.result(i)));
  if (call.members == 0 || run_members(call)) return nullptr;
  XLA_FFI_Error_Create_Args error{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr,
                                  "the fused loop ran out of memory", XLA_FFI_Error_Code_RESOURCE_EXHAUSTED};
  return frame->api->XLA_FFI_Error_Create(&error);
}
