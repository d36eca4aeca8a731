// Threads and memory for one call. Nothing outlives the call, so forking the process is safe.
#pragma once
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
// The instructions that a thread must have to do, to be worth starting and to be worth a barrier.
constexpr long THREAD_WORK = 400000, BARRIER_WORK = 8000;

inline int allowed_threads() {
  const char* chosen = getenv("OMP_NUM_THREADS");
  long count = chosen ? atol(chosen) : 0;
#ifdef __linux__
  cpu_set_t cores;
  if (count <= 0 && sched_getaffinity(getpid(), sizeof cores, &cores) == 0) count = CPU_COUNT(&cores);
#endif
  if (count <= 0) count = sysconf(_SC_NPROCESSORS_ONLN);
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
      (*member.work)(member.rank);
      return nullptr;
    };
    pthread_mutex_lock(&mutex);
    for (size = 1; size < wanted; ++size) {
      members[size] = {this, &work, size};
      if (pthread_create(&members[size].thread, nullptr, begin, &members[size])) break;
    }
    pthread_mutex_unlock(&mutex);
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

  alignas(64) int arrived = 0;
  alignas(64) unsigned round = 0;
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
