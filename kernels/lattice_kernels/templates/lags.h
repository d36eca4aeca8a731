// Sums over edges that each read the past of their source at their own age, as described in lags.py.
//
// A team works them out before it runs a phase, and each thread has a range of the targets. A sum is added
// up in an order that depends neither on the threads nor on the step at which a call starts.
#pragma once
#include <type_traits>

#include "layout.h"

// The operands of one series.
struct LagTable {
  const int32_t *offsets, *ends, *ages;
  const scalar *numbers, *past;  // a row of `edges` numbers after another; the past as the call found it
  long edges, slots, newest;     // the slot from which ages count in the first step

  static long count(const Call& call, int n) { return call.length(call.operand(FIRST_SERIES + 5 * n + 1)); }

  // A series without a past reads only the row that it is given in the step.
  static long slots_of(const Call& call, int n) { return LAGS[n].past_count ? call.slots(LAGS[n].pasts[0]) : 1; }

  static LagTable of(const Call& call, int n, long member) {
    const int first = FIRST_SERIES + 5 * n, past = LAGS[n].pasts[0];
    return {call.in<int32_t>(first, member),    call.in<int32_t>(first + 1, member),
            call.in<int32_t>(first + 2, member), call.in<scalar>(first + 4, member),
            LAGS[n].past_count ? call.in<scalar>(FIRST_PAST + past, member) : nullptr, count(call, n),
            slots_of(call, n), *call.in<int32_t>(first + 3, member)};
  }
  INLINE long age(long edge) const { return larger(0, smaller(ages[edge], slots - 1)); }
};

// What a thread has of a call.
struct LagShare {
  long begin, end;  // its cells
  scalar* const* pasts;
};

// A copy of a past in which time is the contiguous axis. When it is full, it slides back.
class Tape {
 public:
  Tape(long cells, long slots, int taps, bool& failed)
      : cells(cells), kept(slots + taps), room(larger(slots, 64)),
        stride((divide_up(kept + room, LINE) | 1) * LINE), values(cells * stride, failed) {}

  // Where an edge reads, as seen from `at`.
  INLINE long place(long source, long age) const { return source * stride - age; }
  INLINE scalar* at(long step) const { return values.data + kept + (step < 0 ? step : step % room); }

  void fill(const LagTable& table, const LagShare& share) const {
    for (long cell = share.begin; cell < share.end; ++cell)
      for (long age = 1; age <= kept; ++age) {
        const long slot = table.newest - age + (age > table.newest ? table.slots : 0);
        at(0)[place(cell, age)] = age < table.slots ? table.past[slot * cells + cell] : 0;
      }
  }

  INLINE void append(long step, const scalar* emitted, const Layout& layout, const LagShare& share) const {
    if (step > 0 && step % room == 0)
      for (long cell = share.begin; cell < share.end; ++cell)
        __builtin_memmove(&values[cell * stride], &values[cell * stride + room], kept * sizeof(scalar));
    scalar* now = at(step);
    for (long cell = share.begin; cell < share.end; ++cell) now[cell * stride] = emitted[layout.place(cell)];
  }

 private:
  static constexpr long LINE = 64 / sizeof(scalar);  // an odd number of them spreads sources over the cache
  const long cells, kept, room, stride;
  Memory<scalar> values;
};

// The results of a series: arrays with one value per cell, and room for a vector past the last.
struct LagResults {
  const long room;
  Memory<scalar> values;

  LagResults(long cells, int count, bool& failed) : room(cells + LANES), values(count * room, failed) {
    if (!failed) __builtin_memset(values.data, 0, count * room * sizeof(scalar));
  }
  INLINE scalar* of(long i) const { return values.data + i * room; }
};

// SUMMED. An edge of age a already knows its terms for the next a steps, and they lie side by side on the
// tape. So far edges are summed for FAR steps at once, middling ones for LANES steps, and only the near ones
// at each step. One load serves all taps: each tap has its own sum, which is then held back by its number.
template <int n> class Summed {
 public:
  Summed(const Call& call, bool& failed)
      : cells(call.cells), tiles(tiles_for(cells, LagTable::slots_of(call, n), LagTable::count(call, n))),
        tape(cells, LagTable::slots_of(call, n), TAPS, failed),
        edges(LagTable::count(call, n), failed), targets(LagTable::count(call, n), failed),
        starts((FIRST_FAR + tiles) * cells + 2, failed), far_sums(cells * TAPS * VECTORS, failed),
        due(cells, LANES * TAPS, failed), held(cells, TAPS + 1, failed) {}

  // Sorts the edges into their lists, and keeps their order within each.
  void open(const LagTable& table) {
    const long count = (FIRST_FAR + tiles) * cells, sources = divide_up(cells, tiles);
    auto each_edge = [&](auto visit) {
      for (long cell = 0; cell < cells; ++cell)
        for (long e = table.offsets[cell]; e < table.offsets[cell + 1]; ++e) {
          const long known = table.age(e) + 1;
          const long list = known < LANES ? NEAR : known < FAR ? MIDDLING : FIRST_FAR + table.ends[e] / int32_t(sources);
          visit(e, cell, list * cells + cell);
        }
    };
    __builtin_memset(starts.data, 0, (count + 2) * sizeof(int32_t));
    each_edge([&](long, long, long row) { ++starts[row + 2]; });
    for (long row = 0; row < count; ++row) starts[row + 2] += starts[row + 1];
    each_edge([&](long e, long cell, long row) {
      const long next = starts[row + 1]++;
      edges[next].place = tape.place(table.ends[e], table.age(e)), targets[next] = cell;
      for (int k = 0; k < TAPS; ++k) edges[next].factors[k] = table.numbers[k * table.edges + e];
    });
    this->table = table;
  }

  void begin(const LagShare& share, Team& team) const {
    tape.fill(table, share);
    team.wait();
    for (long step = -TAPS; step < 0; ++step) form(step, share);
  }

  INLINE void note(long step, const scalar* emitted, const Layout& layout, const LagShare& share) const {
    tape.append(step, emitted, layout, share);
  }

  __attribute__((noinline)) void form(long step, const LagShare& share) const {
    const scalar* now = tape.at(step);
    const long within = (step + TAPS) % FAR, first = within % LANES * TAPS;
    if (within == 0) sum_far(now, share);
    if (within % LANES == 0) sum_middling(now, within / LANES, share);
    scalar* const sums = due.of(first);
    const long room = due.room;
    for (long e = start(NEAR)[share.begin], last = start(NEAR)[share.end]; e < last; ++e) {
      const Edge edge = edges[e];
      const scalar value = now[edge.place];
      for (int k = 0; k < TAPS; ++k) sums[k * room + targets[e]] += edge.factors[k] * value;
    }
    const long bytes = (share.end - share.begin) * sizeof(scalar);
    __builtin_memcpy(held.of(0) + share.begin, held.of(1) + share.begin, bytes);
    for (int k = 0; k + 1 < TAPS; ++k) add(held.of(k + 1), due.of(first + k), held.of(k + 2), share);
    __builtin_memcpy(held.of(TAPS) + share.begin, due.of(first + TAPS - 1) + share.begin, bytes);
  }

  INLINE const scalar* result(int behind) const { return held.of(1 - behind); }

 private:
  static constexpr int TAPS = LAGS[n].taps, VECTORS = sizeof(real) == 64 || TAPS <= 2 ? 4 : 2, FAR = VECTORS * LANES;
  struct Edge {
    long place;
    scalar factors[TAPS];
  };
  enum List { NEAR, MIDDLING, FIRST_FAR };
  static constexpr long TILE_BYTES = 32 << 10, SHORTEST_LIST = 12;
  const long cells, tiles;
  LagTable table;
  Tape tape;
  Memory<Edge> edges;  // list after list
  Memory<int32_t> targets, starts;
  Memory<real> far_sums;
  LagResults due;   // for each of LANES steps, the sum of each tap
  LagResults held;  // the sum of the step before, that of this step, and what is known of the next ones

  INLINE int32_t* start(long list) const { return starts.data + list * cells; }  // of the edges of each cell

  static INLINE void add(scalar* __restrict sum, const scalar* a, const scalar* b, const LagShare& share) {
    for (long cell = share.begin, end = share.end; cell < end; ++cell) sum[cell] = a[cell] + b[cell];
  }

  // Far edges are listed by tiles of sources whose tapes fit in the first cache, if the lists stay long enough.
  static long tiles_for(long cells, long slots, long edges) {
    const long tiles = divide_up(cells * slots * sizeof(scalar), TILE_BYTES);
    return edges >= SHORTEST_LIST * tiles * cells ? tiles : 1;
  }

  __attribute__((noinline)) void sum_far(const scalar* now, const LagShare& share) const {
    for (long tile = 0; tile < tiles; ++tile) {
      const int32_t* const first = start(FIRST_FAR + tile);
      for (long cell = share.begin; cell < share.end; ++cell) {
        real sums[VECTORS * TAPS], *const kept = &far_sums[cell * VECTORS * TAPS];
        unrolled<VECTORS * TAPS>([&](auto i) { sums[i] = tile ? kept[i] : real{}; });
        for (const Edge *edge = &edges[first[cell]], *last = &edges[first[cell + 1]]; edge < last; ++edge)
          unrolled<VECTORS>([&](auto v) { add_edge(sums + v * TAPS, *edge, now + v * LANES); });
        unrolled<VECTORS * TAPS>([&](auto i) { kept[i] = sums[i]; });
      }
    }
  }

  __attribute__((noinline)) void sum_middling(const scalar* now, long vector, const LagShare& share) const {
    for (long cell = share.begin; cell < share.end; ++cell) {
      real even[TAPS] = {}, odd[TAPS] = {};  // two sums hide the latency of addition
      const Edge *edge = &edges[start(MIDDLING)[cell]], *last = &edges[start(MIDDLING)[cell + 1]];
      for (; edge + 1 < last; edge += 2) add_edge(even, edge[0], now), add_edge(odd, edge[1], now);
      if (edge < last) add_edge(even, *edge, now);
      unrolled<TAPS>([&](auto k) {
        const real sum = far_sums[(cell * VECTORS + vector) * TAPS + k] + (even[k] + odd[k]);
        for (int lane = 0; lane < LANES; ++lane) due.of(lane * TAPS + k)[cell] = sum[lane];
      });
    }
  }

  static INLINE void add_edge(real* sums, const Edge& edge, const scalar* now) {
    real values = load<real>(now + edge.place);
#ifdef __AVX__
    asm("" : "+v"(values));  // or the compiler would load it again for each tap
#endif
    unrolled<TAPS>([&](auto k) { sums[k] += edge.factors[k] * values; });
  }
};

// EACH: a value for each edge, which templates/edges.h reads.
template <int n> class Each {
 public:
  Each(const Call& call, bool& failed)
      : tape(call.cells, LagTable::slots_of(call, n), LAGS[n].taps, failed),
        heard(larger(LagTable::count(call, n), call.cells), 1, failed) {}

  void open(const LagTable& table) { this->table = table; }
  void begin(const LagShare& share, Team&) const { tape.fill(table, share); }
  INLINE void note(long step, const scalar* emitted, const Layout& layout, const LagShare& share) const {
    tape.append(step, emitted, layout, share);
  }

  __attribute__((noinline)) void form(long step, const LagShare& share) const {
    const scalar* now = tape.at(step);
    for (long e = table.offsets[share.begin], last = table.offsets[share.end]; e < last; ++e) {
      const scalar* values = now + tape.place(table.ends[e], table.age(e));
      scalar sum = table.numbers[e] * values[0];
      for (int k = 1; k < LAGS[n].taps; ++k) sum += table.numbers[k * table.edges + e] * values[-k];
      heard.of(0)[e] = sum;
      asm("" : "+r"(e));  // a vectorised loop might round otherwise than its remainder, which the threads move
    }
  }

  INLINE const scalar* result(int) const { return heard.of(0); }

 private:
  LagTable table;
  Tape tape;
  LagResults heard;
};

// PUSHED. Each cell that is not 0 adds its terms to the sums of the steps to come, which wait in a ring at the
// targets. A call first pushes the older rows of the past, in their order.
template <int n> class Pushed {
 public:
  Pushed(const Call& call, bool& failed)
      : cells(call.cells), length(LagTable::slots_of(call, n) + TAPS), waiting(length * cells * OUTPUTS, failed),
        sums(cells, OUTPUTS, failed) {}

  void open(const LagTable& table) { this->table = table; }

  void begin(const LagShare& share, Team&) const {
    for (long slot = 0; slot < length; ++slot)
      __builtin_memset(row(slot) + share.begin * OUTPUTS, 0, (share.end - share.begin) * OUTPUTS * sizeof(scalar));
    for (long step = 1 - table.slots; step < 0; ++step) form(step, share);
  }

  INLINE void note(long, const scalar*, const Layout&, const LagShare&) const {}

  __attribute__((noinline)) void form(long step, const LagShare& share) const {
    const long slot = wrapped(table.newest + step, table.slots), now = wrapped(step, length);
    const scalar* rows[READ];
    for (int i = 0; i < READ; ++i) rows[i] = share.pasts[LAGS[n].pasts[i]] + slot * cells;
    for (long first = 0; first < cells; first += LANES) {
      mask some{};
      for (int i = 0; i < READ; ++i) some |= part(rows[i] + first, cells - first) != 0;
      if (!any(some)) continue;
      for (int lane = 0; lane < LANES; ++lane)
        if (some[lane]) push(rows, first + lane, now, share);
    }
    scalar* arrived = row(now);
    for (long cell = share.begin; cell < share.end; ++cell)
      for (int i = 0; i < OUTPUTS; ++i) sums.of(i)[cell] = arrived[cell * OUTPUTS + i], arrived[cell * OUTPUTS + i] = 0;
  }

  INLINE const scalar* result(int output) const { return sums.of(output); }

 private:
  static constexpr int TAPS = LAGS[n].taps, OUTPUTS = LAGS[n].outputs, READ = LAGS[n].past_count;
  const long cells, length;
  LagTable table;
  Memory<scalar> waiting;
  LagResults sums;

  INLINE scalar* row(long slot) const { return waiting.data + slot * cells * OUTPUTS; }

  // A vector of which only so many numbers exist.
  static INLINE real part(const scalar* values, long count) {
    if (count >= LANES) return load<real>(values);
    real found{};
    for (int lane = 0; lane < count; ++lane) found[lane] = values[lane];
    return found;
  }

  // The first edge of a source whose target is not below this one.
  INLINE long first_edge(long source, long target) const {
    long low = table.offsets[source], high = table.offsets[source + 1];
    if (target == 0 || target == cells) return target ? high : low;
    while (low < high) {
      const long middle = (low + high) / 2;
      if (table.ends[middle] < target) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  __attribute__((noinline)) void push(const scalar* const* rows, long source, long now, const LagShare& share) const {
    real given[READ + 1], terms[TAPS * OUTPUTS];
    for (int i = 0; i < READ; ++i) given[i] = splat<real>(rows[i][source]);
    for (long e = first_edge(source, share.begin), last = first_edge(source, share.end); e < last; e += LANES) {
      given[READ] = part(table.numbers + e, table.edges - e);
      pushed_terms<n>(given, terms);
      const real weights = part(table.numbers + table.edges + e, table.edges - e);
      for (real& term : terms) term *= weights;
      asm("" : "+m"(terms));  // so that every lane is rounded before it is added
      for (long lane = 0, count = smaller(LANES, last - e); lane < count; ++lane)
        for (int k = 0; k < TAPS; ++k) {
          const long slot = now + table.age(e + lane) + k;
          scalar* sum = row(slot < length ? slot : slot - length) + table.ends[e + lane] * OUTPUTS;
          for (int i = 0; i < OUTPUTS; ++i) sum[i] += terms[k * OUTPUTS + i][lane];
        }
    }
  }
};

// The first `count` series of a program.
template <int count> struct FirstSeries {
  static constexpr int n = count - 1;
  FirstSeries<n> earlier;
  std::conditional_t<LAGS[n].mode == SUMMED, Summed<n>, std::conditional_t<LAGS[n].mode == EACH, Each<n>, Pushed<n>>> last;

  FirstSeries(const Call& call, bool& failed) : earlier(call, failed), last(call, failed) {}
  template <int i> INLINE auto& get() {
    if constexpr (i == n) return last;
    else return earlier.template get<i>();
  }
};
template <> struct FirstSeries<0> {
  FirstSeries(const Call&, bool&) {}
  template <int i> Summed<i>& get();  // never called, but Clang looks for the name
};

constexpr bool has_series(int phase) {
  for (int n = 0; n < SERIES; ++n)
    if (LAGS[n].phase == phase) return true;
  return false;
}

// All series, as the loop of rows.h uses them.
template <int count = SERIES> class AllSeries {
 public:
  const scalar* results[count + 1][2];

  AllSeries(const Call& call, bool& failed) : call(call), all(call, failed) {}

  // Before the team starts on a member.
  void open(long member, scalar* const* pasts) {
    this->pasts = pasts;
    unrolled<count>([&](auto n) {
      all.template get<n>().open(LagTable::of(call, n, member));
      for (int i = 0; i < LAGS[n].outputs; ++i) results[n][i] = all.template get<n>().result(i);
    });
  }

  // Once the pasts are in place.
  void begin(Team& team, int rank) {
    unrolled<count>([&](auto n) { all.template get<n>().begin(share(team, rank), team); });
    if (count) team.wait();
  }

  // `emitted(i)` is the buffer i of this phase.
  template <int phase, class F> INLINE void form(long step, F emitted, const Layout& layout, Team& team, int rank) {
    if constexpr (has_series(phase)) {
      const LagShare mine = share(team, rank);
      unrolled<count>([&](auto n) {
        if constexpr (LAGS[n].phase == phase) all.template get<n>().note(step, emitted(LAGS[n].buffer), layout, mine);
      });
      team.wait();
      unrolled<count>([&](auto n) {
        if constexpr (LAGS[n].phase == phase) all.template get<n>().form(step, mine);
      });
      team.wait();
    }
  }

 private:
  const Call& call;
  FirstSeries<count> all;
  scalar* const* pasts;

  INLINE LagShare share(const Team& team, int rank) const {
    return {call.cells * rank / team.size, call.cells * (rank + 1) / team.size, pasts};
  }
};
