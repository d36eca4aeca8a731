// Threads and memory for one call. Nothing outlives the call, so forking the process is safe.
#pragma once
#include <fenv.h>
#include <pthread.h>
#include <sched.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

INLINE long smaller(long a, long b) { return a < b ? a : b; }
INLINE long larger(long a, long b) { return a > b ? a : b; }
INLINE long divide_up(long a, long b) { return (a + b - 1) / b; }

// A position on a circle, brought into [0, length).
INLINE long wrapped(long position, long length) {
  if (position >= 0 && position < length) return position;
  return (position %= length) < 0 ? position + length : position;
}

constexpr int MOST_THREADS = 256;
constexpr size_t STACK_BYTES = 8 << 20;  // as with glibc. A thread gets 512 kB on macOS, and 128 kB with musl
// The instructions that a thread must have to do, to be worth starting and to be worth a barrier.
constexpr long THREAD_WORK = 400000, BARRIER_WORK = 8000;

// What the quotas of a container or a job allow. It is set from cores.py.
extern "C" {
__attribute__((visibility("default"))) int allotted_cores = 1;
}

inline long number_in(const char* variable) {
  const char* text = getenv(variable);
  return text ? atol(text) : 0;
}

// Threads beyond the cores only keep each other waiting at barriers. OMP_NUM_THREADS is often set for a whole
// machine, so it can only lower the count.
inline int allowed_threads() {
  if (const long forced = number_in("LATTICE_THREADS"); forced > 0) return smaller(forced, MOST_THREADS);
  long count = allotted_cores;
#ifdef __linux__
  cpu_set_t mask;
  if (sched_getaffinity(getpid(), sizeof mask, &mask) == 0) count = smaller(count, CPU_COUNT(&mask));
#endif
  if (const long most = number_in("OMP_NUM_THREADS"); most > 0) count = smaller(count, most);
  return larger(1, smaller(count, MOST_THREADS));
}

class Team {
 public:
  int size = 1;

  // Calls work(rank) on up to `wanted` threads, this one included; `size` says how many started.
  template <class F> void run(int wanted, F work) {
    struct Member { Team* team; F* work; int rank; pthread_t thread; } members[MOST_THREADS];
    auto begin = [](void* pointer) -> void* {
      Member& member = *static_cast<Member*>(pointer);
      pthread_mutex_lock(&member.team->mutex);  // held until the size is final
      pthread_mutex_unlock(&member.team->mutex);
      fesetenv(&member.team->arithmetic);
      (*member.work)(member.rank);
      return nullptr;
    };
    if (wanted > 1) fegetenv(&arithmetic);
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    pthread_mutex_lock(&mutex);
    for (size = 1; size < wanted; ++size) {
      members[size] = {this, &work, size};
      if (pthread_create(&members[size].thread, &attributes, begin, &members[size])) break;
    }
    pthread_mutex_unlock(&mutex);
    pthread_attr_destroy(&attributes);
    work(0);
    for (int rank = 1; rank < size; ++rank) pthread_join(members[rank].thread, nullptr);
  }

  INLINE void wait() {
    if (size > 1) meet();
  }

 private:
  // Yields rather than spins, and soon sleeps, so that runs which share cores leave them to each other.
  void meet() {
    const unsigned mine = __atomic_load_n(&round, __ATOMIC_ACQUIRE);
    auto over = [&] { return __atomic_load_n(&round, __ATOMIC_ACQUIRE) != mine; };
    if (__atomic_add_fetch(&arrived, 1, __ATOMIC_ACQ_REL) == size) {
      __atomic_store_n(&arrived, 0, __ATOMIC_RELAXED);
      pthread_mutex_lock(&mutex);
      __atomic_store_n(&round, mine + 1, __ATOMIC_RELEASE);
      pthread_cond_broadcast(&woken);
      pthread_mutex_unlock(&mutex);
      return;
    }
    for (int i = 0; i < 5000; ++i) {
      if (over()) return;
      if (i > 4000) sched_yield();
    }
    pthread_mutex_lock(&mutex);
    while (!over()) pthread_cond_wait(&woken, &mutex);
    pthread_mutex_unlock(&mutex);
  }

  fenv_t arithmetic;  // XLA flushes tiny numbers to zero, and not every system hands that on to a new thread
  alignas(128) int arrived = 0;  // a cache line of Apple's processors
  alignas(128) unsigned round = 0;
  pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  pthread_cond_t woken = PTHREAD_COND_INITIALIZER;
};

constexpr size_t HUGE_PAGE = 2 << 20;

// Large arrays are new in each call, and small pages would fault so often that it shows.
inline void prefer_huge_pages(void* start, size_t bytes) {
#ifdef MADV_HUGEPAGE
  const size_t skipped = -reinterpret_cast<size_t>(start) % HUGE_PAGE;
  if (bytes >= skipped + HUGE_PAGE)
    madvise(static_cast<char*>(start) + skipped, (bytes - skipped) / HUGE_PAGE * HUGE_PAGE, MADV_HUGEPAGE);
#endif
}

// An aligned array that frees itself. If there is no memory, `data` is null and `failed` is set.
template <class T> struct Memory {
  T* data = nullptr;

  Memory(long count, bool& failed) {
    const size_t bytes = larger(count, 1) * sizeof(T);
    void* start;
    if (posix_memalign(&start, bytes < HUGE_PAGE ? 128 : HUGE_PAGE, bytes)) {
      failed = true;
      return;
    }
    prefer_huge_pages(start, bytes);
    data = static_cast<T*>(start);
  }
  Memory(const Memory&) = delete;
  ~Memory() { free(data); }
  INLINE T& operator[](long i) const { return data[i]; }
};
