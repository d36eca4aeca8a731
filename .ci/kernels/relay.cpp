// Carries a call of a kernel to another processor. Built for x86-64, this is the library that XLA calls: it writes
// all buffers to a file, starts QEMU, and reads the results back. Built for aarch64, it is the program that QEMU runs.
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "xla/ffi/api/c_api.h"

static size_t bytes_of(const XLA_FFI_Buffer& buffer) {
  const auto type = buffer.dtype;
  size_t bytes = type == XLA_FFI_DataType_F64 || type == XLA_FFI_DataType_S64 || type == XLA_FFI_DataType_U64 ? 8 : 4;
  for (int axis = 0; axis < buffer.rank; ++axis) bytes *= buffer.dims[axis];
  return bytes;
}

static void put(const void* data, size_t bytes, FILE* file) {
  if (fwrite(data, 1, bytes, file) != bytes) abort();
}

static void* get(void* data, size_t bytes, FILE* file) {
  if (fread(data, 1, bytes, file) != bytes) abort();
  return data;
}

#ifdef KERNEL

#include <spawn.h>
#include <sys/wait.h>

static void send(int64_t count, void** buffers, FILE* file) {
  put(&count, sizeof count, file);
  for (int i = 0; i < count; ++i) {
    const auto& buffer = *static_cast<XLA_FFI_Buffer*>(buffers[i]);
    put(&buffer, sizeof buffer, file);
    put(buffer.dims, buffer.rank * sizeof(int64_t), file);
    put(buffer.data, bytes_of(buffer), file);
  }
}

static bool emulate(const char* path) {
  const char* command[] = {"qemu-aarch64", "-cpu", "neoverse-n1", "-L", "/usr/aarch64-linux-gnu", GUEST, KERNEL, path, nullptr};
  pid_t child;
  int status;
  if (posix_spawnp(&child, command[0], nullptr, nullptr, const_cast<char**>(command), environ)) return false;
  return waitpid(child, &status, 0) == child && status == 0;
}

extern "C" {
int allotted_cores;  // not passed on: tests choose their threads with LATTICE_THREADS

XLA_FFI_Error* advance(XLA_FFI_CallFrame* frame) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    auto* metadata = reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start)->metadata;
    metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
    metadata->traits = 0;
    return nullptr;
  }
  char path[] = KERNEL "-call-XXXXXX";
  FILE* file = fdopen(mkstemp(path), "wb");
  send(frame->args.size, frame->args.args, file), send(frame->rets.size, frame->rets.rets, file);
  fclose(file);
  if (!emulate(path)) {
    XLA_FFI_Error_Create_Args error{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, "the kernel failed under QEMU",
                                    XLA_FFI_Error_Code_INTERNAL};
    return frame->api->XLA_FFI_Error_Create(&error);
  }
  file = fopen(path, "rb");
  for (int i = 0; i < frame->rets.size; ++i) {
    const auto& buffer = *static_cast<XLA_FFI_Buffer*>(frame->rets.rets[i]);
    get(buffer.data, bytes_of(buffer), file);
  }
  fclose(file), unlink(path);
  return nullptr;
}
}

#else

#include <dlfcn.h>

static void** receive(int64_t& count, FILE* file) {
  get(&count, sizeof count, file);
  void** buffers = new void*[count];
  for (int i = 0; i < count; ++i) {
    auto& buffer = *static_cast<XLA_FFI_Buffer*>(buffers[i] = get(new XLA_FFI_Buffer, sizeof(XLA_FFI_Buffer), file));
    buffer.dims = static_cast<int64_t*>(get(new int64_t[buffer.rank], buffer.rank * sizeof(int64_t), file));
    buffer.data = get(malloc(bytes_of(buffer)), bytes_of(buffer), file);
  }
  return buffers;
}

// The arguments are the kernel and the file of the call, which is overwritten with the results.
int main(int, char** arguments) {
  void* kernel = dlopen(arguments[1], RTLD_NOW);
  if (!kernel) return fprintf(stderr, "%s\n", dlerror()), 1;
  XLA_FFI_CallFrame frame{};
  FILE* file = fopen(arguments[2], "rb");
  frame.args.args = receive(frame.args.size, file), frame.rets.rets = receive(frame.rets.size, file);
  fclose(file);
  __builtin_aarch64_set_fpcr(1 << 24);  // flush tiny numbers to zero, as XLA does
  if (reinterpret_cast<XLA_FFI_Handler*>(dlsym(kernel, "advance"))(&frame)) return 1;
  file = fopen(arguments[2], "wb");
  for (int i = 0; i < frame.rets.size; ++i) {
    const auto& buffer = *static_cast<XLA_FFI_Buffer*>(frame.rets.rets[i]);
    put(buffer.data, bytes_of(buffer), file);
  }
  return fclose(file);
}

#endif
