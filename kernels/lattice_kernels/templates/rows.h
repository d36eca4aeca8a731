// The loop for one system at a time: vector lanes along its rows, threads across them.
//
// A level is one phase of one step. What cells emit goes to two buffers in turn, so a row can run a
// level as soon as the rows beside it have run the level before. On a large grid each thread uses that to
// take its band of rows through many levels while they are in cache: see `descend`.
#pragma once
#include "call.h"
#include "dense.h"
#include "edges.h"
#include "fanout.h"
#include "lags.h"
#include "layout.h"
#include "wide_sums.h"

// A front advances by so many slabs at each level. With two, the next level finds most of what it reads in the
// first cache. Pasts come from farther away, and arrive sooner in long runs of rows and in a deeper descent.
constexpr long FRONT_SLABS = PASTS ? 8 : 2, CACHE_BYTES = (PASTS ? 704 : 384) << 10;
constexpr long PAST_AHEAD = 2048 / sizeof(scalar);  // how far ahead a past is fetched

// Whether a step is a phase that needs no sum, and then one that receives spikes. A row can then go straight on from
// the end of one step into the next: see `join_steps`.
constexpr bool steps_join() {
  if (PHASES != 2 || SERIES) return false;
  for (int i = 0; i < SUMS; ++i)
    if (EXCHANGES[0][i].kind != NONE || EXCHANGES[PHASES - 1][i].kind != FANOUT) return false;
  return true;
}

// Joined steps emit only once, and so take one turn of the buffers.
INLINE long level_of(long step, int phase) { return step * (steps_join() ? 1 : PHASES) + phase; }

// One register of them. Beside float32, an f64 takes two, and GCC would keep it in memory.
typedef double Doubles __attribute__((vector_size(sizeof(real))));

// What generated code sees of the cells around one block.
struct RowIo {
  const scalar* in[SUMS + 1];  // this row
  const scalar* beside[BESIDES + 1];
  real held[BESIDES + 1][3];  // of each of those rows, the vectors before, at and after `at`
  const scalar* formed[SUMS + 1];  // this row of the sums that are formed before it runs
  scalar* out[SUMS + 1];
  const scalar* everyone;
  const scalar* rounding;  // the size below which a sum by Fourier transform is 0
  const Products* products;
  RowEdges edges;
  scalar* pasts[PASTS + 1];  // this row, in the first slot
  const char* fed[FEEDS + 1];  // this row
  long first, at, count;  // `first` is the cell that the row starts with
  bool ragged;
  Doubles totals[TOTALS + 1];
  normals::Stretch* stretches;  // one for each of the DRAWS

  template <int i> INLINE real own() const { return load<real>(in[i] + at); }
  template <int i> INLINE real replaced() const { return load<real>(out[i] + at); }
  template <int i> INLINE void emit(real value) { *reinterpret_cast<real*>(out[i] + at) = value; }

  // A feed is read where it lies, which may be far away. Lanes past the end of the row repeat its last cell.
  template <int i, class V> INLINE V feed(V Feeds::*) const {
    const Lane<V>* row = numbers(V{}, fed[i]) + at;
    if constexpr (AXES == 0) return splat<V>(*row);
    __builtin_prefetch(row + count, 0, 2);
    if (!ragged) return load<V>(row);
    V values;
    for (int lane = 0; lane < LANES; ++lane) values[lane] = row[smaller(lane, count - at - 1)];
    return values;
  }

  // All lanes have the same slot. Those past the end of the row repeat its last cell.
  template <int i> INLINE real recall(i32 slot) const {
    const scalar* row = pasts[i] + slot[0] * edges.cells + at;
    if constexpr (AXES == 0) return splat<real>(*row);
    if constexpr (GRID) __builtin_prefetch(row + PAST_AHEAD);
    if (!ragged) return load<real>(row);
    if (count == 1) return splat<real>(*row);
    real values;
    for (int lane = 0; lane < LANES; ++lane) values[lane] = row[smaller(lane, count - at - 1)];
    return values;
  }
  template <int i> INLINE void keep(i32 slot, real values) {
    scalar* row = pasts[i] + slot[0] * edges.cells + at;
    if constexpr (GRID) __builtin_prefetch(row + PAST_AHEAD);
    if (AXES > 0 && !ragged) return store(row, values);
    for (int lane = 0; lane < LANES; ++lane)
      if (lane < count - at) row[lane] = values[lane];
  }

  // The lanes from `first` on, with zeros past the end of the row.
  template <int first, size_t... i> INLINE Doubles part(const f64& all, std::index_sequence<i...>) const {
    const Doubles terms{all[first + i]...}, lanes{double(i)...};
    return ragged ? (lanes < double(count - at - first) ? terms : Doubles{}) : terms;
  }

  template <int i, class V> INLINE void total(V value) {
    const f64 all = to<f64>(value);
    constexpr std::make_index_sequence<sizeof(Doubles) / sizeof(double)> each;
    if constexpr (sizeof all == sizeof(Doubles)) totals[i] += part<0>(all, each);
    else totals[i] += part<0>(all, each) + part<LANES / 2>(all, each);
  }

  template <Kind kind, int table, bool weighted, class F> INLINE real over_edges(F term) const {
    return edges.sum<kind, table, weighted, !GRID>(first + at, count - at, term);
  }

  template <int phase, int i> INLINE real sum() const {
    constexpr Exchange exchange = EXCHANGES[phase][i];
    if constexpr (exchange.kind == EVERYONE) {
      return splat<real>(everyone[i]);
    } else if constexpr (exchange.kind == CORRELATION) {
      const real sums = load<real>(formed[i] + at);
      return absolute(sums) < rounding[i] ? real{} : sums;
    } else if constexpr (exchange.kind == FANOUT) {
      return Fanouts::read<phase, i>(formed, first + at);
    } else if constexpr (exchange.kind == LAGGED) {
      return load<real>(edges.lagged[exchange.table][exchange.output] + first + at);
    } else if constexpr (exchange.kind == DENSE) {
      return load<real>(products->of(i) + first + at);
    } else {
      return load<real>(formed[i] + at);
    }
  }

  template <int phase, int k, int offset> INLINE real shifted() const {
    if constexpr (!SLIDES || offset <= -LANES || offset >= LANES) return load<real>(beside[k] + at + offset);
    else if constexpr (offset < 0) return shuffled<Slid<LANES + offset>>(held[k][0], held[k][1]);
    else return shuffled<Slid<offset>>(held[k][1], held[k][2]);
  }

  // Moves the vectors that are held on to those around `at`.
  INLINE void slide(long at) {
    if constexpr (SLIDES)
      unrolled<BESIDES>([&](auto k) {
        held[k][0] = held[k][1], held[k][1] = held[k][2], held[k][2] = load<real>(beside[k] + at + LANES);
      });
  }
};

class Rows {
 public:
  Rows(const Call& call, int threads, bool& failed)
      : call(call), threads(threads), layout(call), blocks(layout.rows * layout.blocks, failed),
        emitted(2 * SUMS * layout.span(), failed), partial(2 * MOST_STEPS * layout.rows * TOTALS, failed),
        taps(call.taps, failed), places(GRID && has_table(SPARSE) ? call.edges : 0, failed),
        gathered(uses(SPARSE) || uses(WINDOW) ? threads * SUMS * room() : 0, failed),
        windows(layout, threads, failed), kernels(call, layout, threads, failed), fanouts(layout, threads, failed),
        products(layout.cells, layout.width, layout.pitch, failed), series(call, failed) {}

  // Threads that are worth their barriers.
  static int useful_threads(const Call& call) {
    const Layout layout(call);
    const long worth = smaller(call.work() / (PHASES * BARRIER_WORK), call.work() * call.steps / THREAD_WORK);
    return larger(1, smaller(worth, uses(DENSE) ? layout.cells / PANEL : layout.slabs));
  }

  void run(long member) {
    for (int i = 0; i < FIRST_TABLE; ++i) operands[i] = call.in(i, member);
    for (int i = 0; i <= CARRY; ++i) results[i] = call.out(i, member);
    for (int i = 0; i < call.taps; ++i) taps[i] = call.open_tap(i, member);
    for (int i = 0; i < PASTS; ++i) pasts[i] = call.past(i, member);
    series.open(member, pasts);
    int32_t* place = places.data;
    for (int i = 0; i < TABLES; ++i) {
      tables[i] = call.table(i, member);
      if (!GRID || TABLE_KINDS[i] != SPARSE) continue;
      const long edges = tables[i].offsets[layout.cells];
      for (long e = 0; e < edges; ++e) place[e] = layout.place(tables[i].sources[e]);
      tables[i].sources = place;
      place += edges;
    }
    for (int i = 0; i < 2 * SUMS; ++i) {
      scalar* start = buffer(i / larger(SUMS, 1), i % larger(SUMS, 1));
      __builtin_memset(start - MARGIN, 0, MARGIN * sizeof(scalar));
      const long used = GRID ? layout.rows * layout.pitch : layout.cells;
      __builtin_memset(start + used, 0, (layout.span() - MARGIN - used) * sizeof(scalar));
    }
    fanouts.clear();
    team.run(threads, [this](int rank) { work(rank); });
  }

 private:
  static constexpr long MOST_STEPS = 32, TILE = 16;
  const Call& call;
  const int threads;
  const Layout layout;
  Memory<Block> blocks;
  Memory<scalar> emitted;
  Memory<double> partial;  // sums by row, so that totals do not depend on the threads
  Memory<Tap> taps;
  Memory<int32_t> places;  // where the sources of sparse sums lie among the rows of a grid
  Memory<scalar> gathered;
  WindowSums windows;
  KernelSums kernels;
  Fanouts fanouts;
  Products products;
  AllSeries<> series;
  const char* operands[FIRST_TABLE];
  char* results[CARRY + 1];
  scalar* pasts[PASTS + 1];  // the loop works on the results themselves
  Table tables[TABLES + 1];
  Team team;

  struct Worker {
    Shared shared;
    scalar everyone[SUMS + 1];
    scalar rounding[SUMS + 1];
    scalar* gathered;  // the sparse sums and the windows of the present row
    int rank;
  };

  INLINE scalar* buffer(long level, int i) const {
    return emitted.data + ((level & 1) * SUMS + i) * layout.span() + MARGIN;
  }
  INLINE long first_cell(long slab) const { return smaller(layout.first_row(slab) * layout.width, layout.cells); }
  INLINE long room() const { return layout.pitch + (uses(WINDOW) ? LONGEST_TILE : 16); }  // for a gathered row
  INLINE double* row_sums(long step) const { return partial.data + step % (2 * MOST_STEPS) * layout.rows * TOTALS; }

  __attribute__((noinline)) void work(int rank) {
    const long slabs = layout.slabs;
    const long begin = slabs * rank / team.size, end = slabs * (rank + 1) / team.size;
    Worker worker;
    worker.rank = rank;
    worker.gathered = gathered.data + rank * SUMS * room();
    worker.shared.each_of_uniforms([&](int i, auto& v) {
      v = splat<decltype(+v)>(*numbers(v, operands[FIRST_UNIFORM + i]));
    });
    preview(worker, 0);
    copy_pasts(first_cell(begin), first_cell(end) - first_cell(begin));
    for (long row = layout.first_row(begin); row < layout.first_row(end); ++row) pack(worker, row);
    team.wait();
    series.begin(team, rank);
    kernels.set_weights(tables, team, rank);
    const long stride = steps_in_cache(slabs / team.size);
    for (long step = 0; step < call.steps;) {
      const long count = smaller(larger(stride, 1), call.steps - step);
      if (stride) descend(worker, step * PHASES, count * PHASES, begin, end);
      else if constexpr (steps_join()) join_steps(worker, step, begin, end);
      else unrolled<PHASES>([&](auto phase) { sweep<phase>(worker, step, begin, end); });
      if constexpr (TOTALS > 0)
        for (long s = step + rank; s < step + count; s += team.size) add_rows(s);
      step += count;
    }
    for (long row = layout.first_row(begin); row < layout.first_row(end); ++row)
      for (int i = 0; i < CARRY; ++i) copy_row(i, call.steps, row, results[i], 0);
    __atomic_thread_fence(__ATOMIC_SEQ_CST);  // for `store_far`
  }

  INLINE void preview(Worker& worker, long step) const {
    worker.shared.each_of_previews([&](int i, auto& v) {
      v = splat<decltype(+v)>(numbers(v, operands[FIRST_STREAM + i])[step]);
    });
  }

  void copy_pasts(long begin, long count) const {
    for (int i = 0; i < PASTS; ++i)
      for (long slot = 0, slots = call.slots(i), at = begin; slot < slots && count > 0; ++slot, at += layout.cells)
        __builtin_memcpy(pasts[i] + at, numbers(real{}, operands[FIRST_PAST + i]) + at, count * sizeof(scalar));
  }

  // How many steps a band takes at a time, or 0 to run level by level.
  long steps_in_cache(long band) const {
    if (SERIES || uses(FANOUT) || uses(SPARSE)) return 0;
    if (uses(EVERYONE) || uses(DENSE) || uses(OFFERED) || uses(WINDOW) || uses(CORRELATION)) return 0;
    const long bytes = layout.slab * layout.blocks * (sizeof(Block) + 2 * SUMS * sizeof(real));
    if (team.size == 1 && band * bytes <= CACHE_BYTES) return 0;
    const long levels = smaller(larger(CACHE_BYTES / bytes - 2, 8), band / 2);
    return smaller(levels / PHASES, MOST_STEPS);
  }

  // Forms the sums that must be whole before any row of a level runs.
  template <int phase> INLINE void form_sums(Worker& worker, long step, long begin, long end) {
    unrolled<SUMS>([&](auto i) {
      constexpr Kind kind = EXCHANGES[phase][i].kind;
      const long level = level_of(step, phase);
      if constexpr (kind == EVERYONE) worker.everyone[i] = add_cells(buffer(level, i));
      if constexpr (kind == WINDOW) windows.open_level<phase, i>(level, worker.rank);
      if constexpr (kind == CORRELATION) worker.rounding[i] = kernels.form<phase, i>(buffer(level, i), team, worker.rank);
      if constexpr (leads_pass(phase, i))
        fanouts.add<EXCHANGES[phase][i].weighted>(i, level, tables[EXCHANGES[phase][i].table], buffer(level, i),
                                                  buffer(level, partner(phase, i)), worker.rank, first_cell(begin), first_cell(end));
    });
  }

  // Ends a step and begins the next in one pass over the rows, which saves a barrier and a trip through the cache.
  INLINE void join_steps(Worker& worker, long step, long begin, long end) {
    if (step == 0) sweep<0>(worker, 0, begin, end);
    form_sums<PHASES - 1>(worker, step, begin, end);
    for (long row = layout.first_row(begin); row < layout.first_row(end); ++row) {
      run_row<PHASES - 1>(worker, step, row);
      if (step + 1 < call.steps) run_row<0>(worker, step + 1, row);
    }
    team.wait();
  }

  template <int phase> INLINE void sweep(Worker& worker, long step, long begin, long end) {
    form_sums<phase>(worker, step, begin, end);
    if constexpr (uses(FANOUT) && uses(WINDOW)) team.wait();  // threads then run other rows than their own
    series.form<phase>(step, [&](int i) { return buffer(step * PHASES + phase, i); }, layout, team, worker.rank);
    if constexpr (uses(DENSE)) {
      const scalar* all[SUMS + 1];
      for (int i = 0; i < SUMS; ++i) all[i] = buffer(step * PHASES + phase, i);
      products.multiply<phase>(tables, all, step * PHASES + phase, worker.rank, team.size);
      team.wait();
    }
    if constexpr (uses(WINDOW)) {
      const long stripes = windows.laps * team.size;
      for (long stripe = worker.rank; stripe < stripes; stripe += team.size)
        for (long row = layout.rows * stripe / stripes, last = layout.rows * (stripe + 1) / stripes; row < last; ++row)
          run_row<phase>(worker, step, row);
    } else {
      for (long row = layout.first_row(begin); row < layout.first_row(end); ++row) run_row<phase>(worker, step, row);
    }
    team.wait();
  }

  // Takes all slabs through `depth` levels. First each thread does what its own band allows, a range that
  // shrinks by a slab at both ends with each level; then it fills the wedge left at the band's start.
  // Both go as a skewed front, so a slab meets all its levels in quick succession.
  void descend(Worker& worker, long level, long depth, long begin, long end) {
    for (long front = begin; front < end; front += FRONT_SLABS)
      for (long k = 0; k < depth; ++k)
        for (long at = larger(front, begin + 2 * k); at < smaller(front + FRONT_SLABS, end); ++at)
          run_slab(worker, level + k, at - k);
    team.wait();
    for (long front = 0; front < 2 * depth; front += FRONT_SLABS)
      for (long k = front / 2 + 1; k < depth; ++k)
        for (long at = front; at < smaller(front + FRONT_SLABS, 2 * k); ++at) run_slab(worker, level + k, begin + at - k);
    team.wait();
  }

  void run_slab(Worker& worker, long level, long slab) {
    if (slab < 0) slab += layout.slabs;
    for (long row = layout.first_row(slab); row < layout.first_row(slab + 1); ++row)
      unrolled<PHASES>([&](auto phase) {
        if (level % PHASES == phase) run_row<phase>(worker, level / PHASES, row);
      });
  }

  // Not inlined: one copy of the arithmetic rounds the same way on every schedule.
  template <int phase> __attribute__((noinline)) void run_row(Worker& worker, long step, long row) {
    const long level = level_of(step, phase), count = layout.count(row);
    Block* __restrict block = blocks.data + row * layout.blocks;
    RowIo io;
    normals::Stretch stretches[DRAWS + 1];
    io.stretches = stretches;
    io.everyone = worker.everyone, io.rounding = worker.rounding, io.count = count;
    io.products = &products, io.first = row * layout.width;
    io.edges = {tables, {}, layout.cells, layout.width, layout.pitch, call.extent, series.results};
    for (int i = 0; i < PASTS; ++i) io.pasts[i] = pasts[i] + io.first;
    for (Doubles& total : io.totals) total = Doubles{};
    unrolled<SUMS>([&](auto i) {
      scalar* all = buffer(level, i);
      io.in[i] = all + row * layout.pitch, io.out[i] = buffer(level + 1, i) + row * layout.pitch;
      constexpr Exchange exchange = EXCHANGES[phase][i];
      if constexpr (exchange.kind == OFFERED) io.edges.offered[i] = all;
      if constexpr (exchange.kind == STENCIL && !GRID)
        layout.set_ghosts<exchange.reach.cells[2], exchange.reach.periodic[2]>(all, row);
      scalar* mine = worker.gathered + i * room();
      if constexpr (exchange.kind == SPARSE) gather<exchange.weighted>(tables[exchange.table], all, row, mine);
      if constexpr (exchange.kind == WINDOW) windows.sum_row<phase, i>(all, level, row, worker.rank, mine);
      io.formed[i] = exchange.kind == CORRELATION ? kernels.of(i) + row * layout.pitch : mine;
      if constexpr (exchange.kind == FANOUT) io.formed[i] = fanouts.of(i);
    });
    unrolled<BESIDES>([&](auto k) { io.beside[k] = layout.beside<phase, k>(buffer(level, BESIDE[phase][k].sum), row); });
    worker.shared.each_of_streams([&](int i, auto& v) {
      v = splat<decltype(+v)>(numbers(v, operands[FIRST_STREAM + i])[step]);
    });
    if constexpr (phase == PHASES - 1) preview(worker, step + 1);
    Feeds{}.each_of_feeds([&](int i, auto& v) {
      io.fed[i] = operands[FIRST_FEED + i] + (feed_row(operands[FEED_ROWS], step, i) * layout.cells + io.first) * sizeof v[0];
    });
    const Shared& __restrict shared = worker.shared;
    if constexpr (PARTS[phase] == 1) run_parts<phase, 0>(block, shared, io, nullptr, 0, count);
    else
      for (long begin = 0; begin < count; begin += TILE * LANES) {
        Passed passed[TILE];
        run_parts<phase, 0>(block + begin / LANES, shared, io, passed, begin, smaller(begin + TILE * LANES, count));
      }
    close_row<(phase + 1) % PHASES>(level + 1, row);
    if constexpr (phase == PHASES - 1) {
      for (int i = 0; i < TOTALS; ++i) row_sums(step)[row * TOTALS + i] = add_lanes(io.totals[i]);
      for (int i = 0; i < call.taps; ++i)
        if (const long slot = taps[i].slot(step); slot >= 0) copy_tap(taps[i], slot, step + 1, row);
    }
  }

  // Takes some cells of a row through the parts of a phase, from this one on: see parts.py.
  template <int phase, int part>
  static INLINE void run_parts(Block* __restrict block, const Shared& __restrict shared, RowIo& io, Passed* passed, long begin, long end) {
    Passed unused;
    io.slide(begin - 2 * LANES), io.slide(begin - LANES);
    long k = 0;
    for (io.at = begin; io.at < end; io.at += LANES, ++k) {
      io.slide(io.at);
      io.ragged = __builtin_expect(io.at + LANES > io.count, 0);
      run_part<phase, part>(block[k], shared, io, PARTS[phase] > 1 ? passed[k] : unused);
    }
    if constexpr (part + 1 < PARTS[phase]) run_parts<phase, part + 1>(block, shared, io, passed, begin, end);
  }

  template <bool weighted>
  __attribute__((noinline)) void gather(const Table table, const scalar* all, long row, scalar* sums) const {
    const long count = layout.count(row);
    for (long at = 0; at < count; ++at)
      sums[at] = add_terms<scalar>(table.offsets + row * layout.width + at, [&](long e) {
        return weighted ? table.weights[e] * all[table.sources[e]] : all[table.sources[e]];
      });
    for (long at = count; at % LANES; ++at) sums[at] = 0;
  }

  // Makes what a row has emitted ready for the level that reads it.
  template <int phase> INLINE void close_row(long level, long row) const {
    unrolled<SUMS>([&](auto i) {
      constexpr Exchange exchange = EXCHANGES[phase][i];
      if constexpr (exchange.kind == STENCIL && GRID)
        layout.set_ghosts<exchange.reach.cells[2], exchange.reach.periodic[2]>(buffer(level, i), row);
      if constexpr (exchange.kind == WINDOW) windows.add_row<phase, i>(buffer(level, i), level, row);
      if constexpr (leads_pass(phase, i))
        fanouts.list(i, level, row, buffer(level, i) + row * layout.pitch, buffer(level, partner(phase, i)) + row * layout.pitch);
    });
  }

  // Lanes past the end of a row repeat its last cell, so they compute nothing slow. Nobody reads them.
  template <class V> static INLINE void read(V& value, const Lane<V>* row, long at, long count) {
    if (at + LANES <= count) value = load<V>(row + at);
    else for (int lane = 0; lane < LANES; ++lane) value[lane] = row[smaller(at + lane, count - 1)];
  }

  void pack(Worker& worker, long row) {
    const long count = layout.count(row), first = row * layout.width;
    RowIo io;
    normals::Stretch stretches[DRAWS + 1];
    io.stretches = stretches;
    io.count = count, io.edges.cells = layout.cells;
    for (int i = 0; i < PASTS; ++i) io.pasts[i] = pasts[i] + first;
    for (int i = 0; i < SUMS; ++i) io.in[i] = buffer(-1, i) + row * layout.pitch, io.out[i] = buffer(0, i) + row * layout.pitch;
    Block* block = blocks.data + row * layout.blocks;
    for (io.at = 0; io.at < count; io.at += LANES, ++block) {
      block->each_of_carry([&](int i, auto& v) { read(v, numbers(v, operands[FIRST_CARRY + i]) + first, io.at, count); });
      for (int i = 0; i < CARRY; ++i)
        if (scalar* values = lodged_row(i, 0, row))
          read(*reinterpret_cast<real*>(values + io.at), numbers(real{}, operands[FIRST_CARRY + i]) + first, io.at, count);
      block->each_of_fields([&](int i, auto& v) { read(v, numbers(v, operands[FIRST_FIELD + i]) + first, io.at, count); });
      io.ragged = io.at + LANES > count;
      open_step(*block, worker.shared, io);
    }
    close_row<0>(0, row);
  }

  // A row of a member of the carry after so many steps, if it is kept among what is emitted. Else null.
  INLINE scalar* lodged_row(int index, long steps, long row) const {
    const auto [sum, age] = LODGINGS[index];
    return sum < 0 ? nullptr : buffer(steps - age, sum) + row * layout.pitch;
  }

  void copy_row(int index, long steps, long row, char* out, long offset, bool far = false) const {
    const long count = layout.count(row), first = offset + row * layout.width;
    if (const scalar* values = lodged_row(index, steps, row)) {
      long at = 0;
      for (; far && at + LANES <= count; at += LANES) store_far(numbers(real{}, out) + first + at, load<real>(values + at));
      return void(__builtin_memcpy(numbers(real{}, out) + first + at, values + at, (count - at) * sizeof(scalar)));
    }
    Block* block = blocks.data + row * layout.blocks;
    for (long at = 0; at < count; at += LANES, ++block)
      block->each_of_carry([&](int i, auto& v) {
        if (i != index) return;
        if (at + LANES <= count) far ? store_far(numbers(v, out) + first + at, v) : store(numbers(v, out) + first + at, v);
        else for (long lane = 0; at + lane < count; ++lane) numbers(v, out)[first + at + lane] = v[lane];
      });
  }

  __attribute__((noinline)) void copy_tap(const Tap& tap, long slot, long steps, long row) const {
    if (!tap.cells) return copy_row(tap.index, steps, row, tap.out, slot * tap.count, tap.far);
    const long first = row * layout.width;
    long low = 0;
    for (long high = tap.count; low < high;) {
      const long middle = (low + high) / 2;
      if (tap.cells[middle] < first) low = middle + 1;
      else high = middle;
    }
    for (; low < tap.count && tap.cells[low] < first + layout.width; ++low) {
      const long at = tap.cells[low] - first;
      if (const scalar* values = lodged_row(tap.index, steps, row)) numbers(real{}, tap.out)[slot * tap.count + low] = values[at];
      else blocks[row * layout.blocks + at / LANES].each_of_carry([&](int i, auto& v) {
        if (i == tap.index) numbers(v, tap.out)[slot * tap.count + low] = v[at % LANES];
      });
    }
  }

  scalar add_cells(const scalar* all) const {
    double sum = 0;
    for (long row = 0; row < layout.rows; ++row) {
      const scalar* mine = all + row * layout.pitch;
      real part{};
      long at = 0;
      for (; at + LANES <= layout.count(row); at += LANES) part += load<real>(mine + at);
      for (; at < layout.count(row); ++at) sum += mine[at];
      sum += add_lanes(part);
    }
    return sum;
  }

  void add_rows(long step) const {
    for (int i = 0; i < TOTALS; ++i) {
      double sum = 0;
      for (long row = 0; row < layout.rows; ++row) sum += row_sums(step)[row * TOTALS + i];
      call.store_total(results[CARRY], step, i, sum);
    }
  }
};
