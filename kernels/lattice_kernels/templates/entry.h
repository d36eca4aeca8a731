// The function that XLA calls. It uses the FFI's C interface, which compiles far faster than its C++ one.
#pragma once
#include "rows.h"

// Runs all members, and returns false if memory ran out.
inline bool run_members(const Call& call) {
  const long allowed = allowed_threads();
  const long within = smaller(allowed, Rows::useful_threads(call));
  const long worth = larger(1, call.members * call.work() * call.steps / 400000);
  long across = smaller(smaller(allowed, worth), call.members);
  if (divide_up(call.members, across) * within > call.members) across = 1;  // splitting each member ends sooner
  long next = 0;
  Team().run(across, [&](int) {
    bool failed = false;
    Rows rows(call, failed);
    for (long member; !failed && (member = __atomic_fetch_add(&next, 1, __ATOMIC_RELAXED)) < call.members;)
      rows.run(member, across > 1 ? 1 : within);
  });
  return next >= call.members;
}

extern "C" __attribute__((visibility("default"))) XLA_FFI_Error* advance(XLA_FFI_CallFrame* frame) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    auto* metadata = reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start)->metadata;
    metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
    metadata->traits = 0;
    return nullptr;
  }
  const Call call(frame);
  if (call.members == 0 || run_members(call)) return nullptr;
  XLA_FFI_Error_Create_Args error{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr,
                                  "the fused loop ran out of memory", XLA_FFI_Error_Code_RESOURCE_EXHAUSTED};
  return frame->api->XLA_FFI_Error_Create(&error);
}
