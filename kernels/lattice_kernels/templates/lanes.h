// The loop for many small systems: each vector lane runs one member, so all lanes are busy however few
// cells there are, and a neighbour is one vector load. A group of members runs to its end on one thread.
#pragma once
#include "call.h"
#include "edges.h"

// What generated code sees of the cells around one cell. Arrays hold `depth` vectors per cell.
struct LaneIo {
  const real* in[SUMS + 1];
  real* out[SUMS + 1];
  real everyone[SUMS + 1];
  real* pushed;  // the sums over fanouts, one after another
  const real* weights[TABLES + 1];
  const Table* tables;
  real* pasts[PASTS + 1];  // slot after slot
  const Feeds* fed;
  long cell, cells, depth;
  f64 totals[TOTALS + 1];

  template <int i> INLINE real own() const { return in[i][cell * depth]; }
  template <int i> INLINE real replaced() const { return out[i][cell * depth]; }
  template <int i, class V> INLINE V feed(V Feeds::*member) const { return fed[cell * depth].*member; }
  template <int i> INLINE void emit(real value) { out[i][cell * depth] = value; }
  template <int i, class V> INLINE void total(V value) { totals[i] += to<f64>(value); }

  // Members with different delays have different slots.
  template <int i> INLINE real recall(i32 slot) const {
    if (!any(to<mask>(slot != slot[0]))) return row<i>(slot[0]);
    real values;
    for (int lane = 0; lane < LANES; ++lane) values[lane] = row<i>(slot[lane])[lane];
    return values;
  }
  template <int i> INLINE void keep(i32 slot, real values) {
    if (!any(to<mask>(slot != slot[0]))) row<i>(slot[0]) = values;
    else for (int lane = 0; lane < LANES; ++lane) row<i>(slot[lane])[lane] = values[lane];
  }
  template <int i> INLINE real& row(long slot) const { return pasts[i][(slot * cells + cell) * depth]; }

  template <Kind kind, int table, bool weighted, class F> INLINE real over_edges(F term) const {
    return over_edges_of_cell<kind, table, weighted>(*this, term);
  }

  template <int phase, int i> INLINE real sum() const {
    constexpr Exchange exchange = EXCHANGES[phase][i];
    if constexpr (exchange.kind == EVERYONE) {
      return everyone[i];
    } else if constexpr (exchange.kind == FANOUT) {
      return pushed[i * cells + cell];
    } else if constexpr (exchange.kind == SPARSE) {
      const Table& table = tables[exchange.table];
      return add_terms<real>(table.offsets + cell, [&](long e) {
        const real value = in[i][table.sources[e] * depth];
        return exchange.weighted ? weights[exchange.table][e * depth] * value : value;
      });
    }
  }

  // Forms a sum over a fanout.
  template <int phase, int i> INLINE void push() const {
    constexpr Exchange exchange = EXCHANGES[phase][i];
    const Table& table = tables[exchange.table];
    real* sums = pushed + i * cells;
    for (long target = 0; target < cells; ++target) sums[target] = real{};
    for (long source = 0; source < cells; ++source)
      if (const real value = in[i][source * depth]; any(value != 0))
        for (long e = table.offsets[source]; e < table.offsets[source + 1]; ++e)
          sums[table.sources[e]] += exchange.weighted ? weights[exchange.table][e * depth] * value : value;
  }

  template <int phase, int k, int offset> INLINE real shifted() const {
    constexpr int i = BESIDE[phase][k].sum;
    const long source = cell + offset, around = offset < 0 ? source + cells : source - cells;
    const bool beyond = offset < 0 ? source < 0 : source >= cells;
    return in[i][(!beyond ? source : EXCHANGES[phase][i].reach.periodic[2] ? around : cells) * depth];
  }
};

class Lanes {
 public:
  // Several vectors at once hide the latency of a step that has only a cell or two.
  static constexpr long MOST_DEPTH = 8, MOST = MOST_DEPTH * LANES;

  static bool suits(const Call& call) {
    return call.members >= smaller(LANES, 4) && call.cells <= (has_table(SPARSE) ? 4096 : has_table(FANOUT) ? 256 : 64) && call.edges <= 1 << 18;
  }
  static long depth_for(const Call& call, int threads) {
    return larger(1, smaller(MOST_DEPTH / call.cells, call.members / (LANES * threads)));
  }

  Lanes(const Call& call, long depth, bool& failed)
      : call(call), depth(depth), span((call.cells + 1) * depth), blocks(span, failed), feeds(span, failed),
        emitted(2 * SUMS * span, failed), weights(call.edges * depth, failed), taps(call.taps * MOST, failed),
        pushed(uses(FANOUT) ? SUMS * call.cells : 0, failed), rings(call.all_slots() * call.cells * depth, failed) {
    if (failed) return;
    pasts[0] = rings.data;
    for (int i = 0; i < PASTS; ++i) pasts[i + 1] = pasts[i] + call.slots(i) * call.cells * depth;
    for (long i = 0; i < 2 * SUMS * span; ++i) emitted[i] = real{};  // the extra cell stays zero
  }

  void run(long first) {
    count = smaller(depth * LANES, call.members - first);
    pack(first);
    long due = 0;
    for (long step = 0; step < call.steps; ++step) {
      if constexpr (STREAMS + FEEDS > 0) feed(step);
      unrolled<PHASES>([&](auto phase) { run_cells<phase>(step); });
      if (step == due) due = copy_taps(step);
    }
    for (long m = 0; m < count; ++m)
      for (int i = 0; i < CARRY; ++i) copy(m, i, call.steps, nullptr, call.cells, call.out(i, first + m), 0);
    for (long m = 0; m < count; ++m)
      for (int i = 0; i < PASTS; ++i) {
        scalar* past = call.past(i, first + m);
        for (long at = 0, all = call.slots(i) * call.cells; at < all; ++at) past[at] = pasts[i][at * depth + m / LANES][m % LANES];
      }
  }

 private:
  const Call& call;
  const long depth, span;
  Memory<Block> blocks;
  Memory<Feeds> feeds;
  Memory<real> emitted, weights;
  Memory<Tap> taps;
  Memory<real> pushed, rings;
  real* pasts[PASTS + 1];  // where each lies in the rings
  Shared shared[MOST_DEPTH];
  Table tables[TABLES + 1];
  real* table_weights[TABLES + 1];
  const char* operands[FIRST_TABLE][MOST];
  char* totals[MOST];
  long count;

  INLINE real* buffer(long level, int i) const { return emitted.data + ((level & 1) * SUMS + i) * span; }

  // A member of the carry after so many steps, if it is kept among what is emitted. Else null.
  INLINE real* lodged(int index, long steps) const {
    const auto [sum, age] = LODGINGS[index];
    return sum < 0 ? nullptr : buffer(steps - age, sum);
  }

  // Element `at` of an operand, for the members of one vector.
  template <class V> INLINE void read(V& value, int operand, long vector, long at) const {
    const char* const* members = operands[operand] + vector * LANES;
    V lanes;
    for (int lane = 0; lane < LANES; ++lane) lanes[lane] = numbers(value, members[lane])[at];
    value = lanes;
  }

  // Lanes past the last member repeat it.
  __attribute__((noinline)) void pack(long first) {
    for (long m = 0; m < depth * LANES; ++m) {
      const long member = first + smaller(m, count - 1);
      for (int i = 0; i < FIRST_TABLE; ++i) operands[i][m] = call.in(i, member);
      for (int i = 0; i < call.taps; ++i) taps[i * MOST + m] = call.open_tap(i, member);
      totals[m] = call.out(CARRY, member);
      real* next = weights.data;
      for (int i = 0; i < TABLES; ++i) {
        tables[i] = call.table(i, member);
        table_weights[i] = next;
        const long edges = smaller(call.length(call.operand(FIRST_TABLE + 3 * i + 2)), tables[i].offsets[call.cells]);
        for (long e = 0; e < edges; ++e) next[e * depth + m / LANES][m % LANES] = tables[i].weights[e];
        next += edges * depth;
      }
    }
    for (long vector = 0; vector < depth; ++vector) {
      shared[vector].each_of_uniforms([&](int i, auto& v) { read(v, FIRST_UNIFORM + i, vector, 0); });
      shared[vector].each_of_previews([&](int i, auto& v) { read(v, FIRST_STREAM + i, vector, 0); });
      LaneIo io;
      io.depth = depth, io.cells = call.cells;
      for (int i = 0; i < PASTS; ++i) {
        io.pasts[i] = pasts[i] + vector;
        for (long at = 0, all = call.slots(i) * call.cells; at < all; ++at) read(io.pasts[i][at * depth], FIRST_PAST + i, vector, at);
      }
      for (int i = 0; i < SUMS; ++i) io.in[i] = buffer(-1, i) + vector, io.out[i] = buffer(0, i) + vector;
      for (io.cell = 0; io.cell < call.cells; ++io.cell) {
        Block& block = blocks[io.cell * depth + vector];
        block.each_of_carry([&](int i, auto& v) { read(v, FIRST_CARRY + i, vector, io.cell); });
        for (int i = 0; i < CARRY; ++i)
          if (real* values = lodged(i, 0)) read(values[io.cell * depth + vector], FIRST_CARRY + i, vector, io.cell);
        block.each_of_fields([&](int i, auto& v) { read(v, FIRST_FIELD + i, vector, io.cell); });
        open_step(block, shared[vector], io);
      }
    }
  }

  INLINE void feed(long step) {
    for (long vector = 0; vector < depth; ++vector) {
      shared[vector].each_of_streams([&](int i, auto& v) { read(v, FIRST_STREAM + i, vector, step); });
      shared[vector].each_of_previews([&](int i, auto& v) { read(v, FIRST_STREAM + i, vector, step + 1); });
      for (long cell = 0; cell < call.cells; ++cell)
        feeds[cell * depth + vector].each_of_feeds([&](int i, auto& v) {
          auto lanes = v;
          for (long lane = 0, m = vector * LANES; lane < LANES; ++lane, ++m)
            lanes[lane] = numbers(v, operands[FIRST_FEED + i][m])[feed_row(operands[FEED_ROWS][m], step, i) * call.cells + cell];
          v = lanes;
        });
    }
  }

  template <int phase> __attribute__((noinline)) void run_cells(long step) {
    const long level = step * PHASES + phase, cells = AXES ? call.cells : 1, depth = this->depth;
    Block* __restrict const block = blocks.data;
    for (long vector = 0; vector < depth; ++vector) {
      LaneIo io;
      io.depth = depth, io.tables = tables, io.pushed = pushed.data, io.fed = feeds.data + vector, io.cells = cells;
      for (int i = 0; i < TABLES; ++i) io.weights[i] = table_weights[i] + vector;
      for (int i = 0; i < PASTS; ++i) io.pasts[i] = pasts[i] + vector;
      for (f64& total : io.totals) total = f64{};
      unrolled<SUMS>([&](auto i) {
        io.in[i] = buffer(level, i) + vector, io.out[i] = buffer(level + 1, i) + vector;
        if constexpr (EXCHANGES[phase][i].kind == FANOUT) io.template push<phase, i>();
        if constexpr (EXCHANGES[phase][i].kind == EVERYONE) {
          io.everyone[i] = real{};
          for (long cell = 0; cell < cells; ++cell) io.everyone[i] += io.in[i][cell * depth];
        }
      });
      for (io.cell = 0; io.cell < cells; ++io.cell) {
        Passed passed;
        unrolled<PARTS[phase]>([&](auto part) __attribute__((always_inline)) {
          run_part<phase, part>(block[io.cell * depth + vector], shared[vector], io, passed);
        });
      }
      if constexpr (phase == PHASES - 1)
        for (int i = 0; i < TOTALS; ++i)
          for (int lane = 0; lane < LANES; ++lane) call.store_total(totals[vector * LANES + lane], step, i, io.totals[i][lane]);
    }
  }

  // Makes the copies that are due, and returns the next step at which any is.
  __attribute__((noinline)) long copy_taps(long step) {
    long due = call.steps;
    for (int i = 0; i < call.taps; ++i)
      for (long m = 0; m < count; ++m) {
        Tap& tap = taps[i * MOST + m];
        if (step + 1 == tap.wait) {
          copy(m, tap.index, step + 1, tap.cells, tap.count, tap.out, tap.made++ * tap.count);
          tap.wait += tap.every;
        }
        due = smaller(due, tap.wait - 1);
      }
    return due;
  }

  // Some cells of one member of the carry, after so many steps.
  INLINE void copy(long m, int index, long steps, const int32_t* cells, long number, char* out, long offset) const {
    const real* values = lodged(index, steps);
    for (long k = 0; k < number; ++k) {
      const long at = (cells ? cells[k] : k) * depth + m / LANES;
      if (values) numbers(real{}, out)[offset + k] = values[at][m % LANES];
      else blocks[at].each_of_carry([&](int i, auto& v) {
        if (i == index) numbers(v, out)[offset + k] = v[m % LANES];
      });
    }
  }
};
