// A packet of rays at a time: the vector counterpart of lanes_scalar.h.

#define GG_PACKETS
#define GG_INLINE inline __attribute__((always_inline))
#define GG_TRACE __attribute__((noinline))
#define GG_UNROLL _Pragma("GCC unroll 16")

#ifdef __AVX512F__
#include "lanes_avx512.h"
#else
#include "lanes_avx2.h"
#endif

using Index = Int;  // the launcher sends volumes that need more bits to the scalar build

struct Wide {
    Half low, high;
    Wide() = default;
    GG_INLINE Wide(Half first, Half second) : low(first), high(second) {}
    GG_INLINE Wide(double a) : low(Half{} + a), high(low) {}
};
GG_INLINE Wide operator+(Wide a, Wide b) { return {a.low + b.low, a.high + b.high}; }
GG_INLINE Wide operator-(Wide a, Wide b) { return {a.low - b.low, a.high - b.high}; }
GG_INLINE Wide operator*(Wide a, Wide b) { return {a.low * b.low, a.high * b.high}; }
GG_INLINE Wide operator/(Wide a, Wide b) { return {a.low / b.low, a.high / b.high}; }
GG_INLINE Wide smaller(Wide a, Wide b) { return {smaller(a.low, b.low), smaller(a.high, b.high)}; }
GG_INLINE Wide larger(Wide a, Wide b) { return {larger(a.low, b.low), larger(a.high, b.high)}; }
GG_INLINE Wide round_down(Wide a) { return {round_down(a.low), round_down(a.high)}; }
GG_INLINE Wide root(Wide a) { return {root(a.low), root(a.high)}; }

GG_INLINE Int lane_numbers() {
    Int numbers{};
    GG_UNROLL for (int lane = 0; lane < kLanes; ++lane) numbers[lane] = lane;
    return numbers;
}
GG_INLINE Index to_index(Int a) { return a; }
GG_INLINE Index index_of(long long a) { return Int{} + int(a); }
GG_INLINE Real to_real(Int a) { return __builtin_convertvector(a, Real); }
GG_INLINE Real to_real(Wide a) { return narrow(a.low, a.high); }
GG_INLINE Wide to_wide(Int a) { return {widen<0>(a), widen<1>(a)}; }
GG_INLINE Int to_int(Real a) { return __builtin_convertvector(a, Int); }
GG_INLINE bool any(Mask a) { return bits(a) != 0; }

// Puts a vector in memory, where reading its lanes one by one is cheaper than extracting them.
template <class T, int Vectors = 1> struct Spilled {
    alignas(64) T lane[Vectors * kLanes];
    GG_INLINE explicit Spilled(const void* vectors) {
        __builtin_memcpy(lane, vectors, sizeof lane);
        asm("" : "+m"(lane));
    }
};

struct Offsets : Spilled<int> {
    GG_INLINE explicit Offsets(Index at) : Spilled(&at) {}
};

template <class Work> GG_INLINE void each_lane(Mask on, Index at, Work work) {
    const Offsets offsets(at);
    for (unsigned left = bits(on); left; left &= left - 1) {
        const int lane = __builtin_ctz(left);
        work(lane, offsets.lane[lane]);
    }
}

GG_INLINE Real read_where(Mask on, const float* data, Index at) {
    alignas(64) float values[kLanes] = {};
    each_lane(on, at, [&](int lane, int offset) { values[lane] = data[offset]; });
    Real result;
    __builtin_memcpy(&result, values, sizeof result);
    return result;
}

GG_INLINE void add_where(Mask on, float* data, Index at, Real value) {
    const Spilled<float> values(&value);
    each_lane(on, at, [&](int lane, int offset) { data[offset] += values.lane[lane]; });
}

// N updates for each of `lanes`. To keep the loop free of branches, those that are off add zero,
// each to its own element so that they do not wait for one another.
template <int N>
GG_INLINE void add_each(
    Mask lanes, const Mask (&on)[N], float* data, long long size, const Index (&at)[N], const Real (&values)[N]) {
    Index safe_at[N];
    Real safe_values[N];
    GG_UNROLL for (int i = 0; i < N; ++i) {
        safe_at[i] = choose(on[i], at[i], Index{} + (size >= N ? i : 0));
        safe_values[i] = choose(on[i], values[i], Real{});
    }
    const Spilled<int, N> offsets(safe_at);
    const Spilled<float, N> amounts(safe_values);
    for (unsigned left = bits(lanes); left; left &= left - 1) {
        const int lane = __builtin_ctz(left);
        GG_UNROLL for (int i = 0; i < N; ++i) data[offsets.lane[i * kLanes + lane]] += amounts.lane[i * kLanes + lane];
    }
}

GG_INLINE void write_where(Mask on, float* data, Index at, Real value) {
    const Spilled<float> values(&value);
    each_lane(on, at, [&](int lane, int offset) { data[offset] = values.lane[lane]; });
}

// Transposes the 4 x 4 blocks made of the same quad in four vectors.
GG_INLINE void transpose_quads(Real (&v)[4]) {
    const Real a = mix_low(v[0], v[2]), b = mix_low(v[1], v[3]), c = mix_high(v[0], v[2]), d = mix_high(v[1], v[3]);
    v[0] = mix_low(a, b), v[1] = mix_high(a, b), v[2] = mix_low(c, d), v[3] = mix_high(c, d);
}

// Each lane's Taps x Taps patch, as whole quads: hardware gathers are several times slower on
// many processors. The patch's last quad must lie inside `data`.
template <int Taps>
GG_INLINE void read_patch(const float* data, const Offsets& offsets, int stride, Real (&patch)[Taps][Taps]) {
    GG_UNROLL for (int j = 0; j < Taps; ++j) {
        Real row[4];
        GG_UNROLL for (int q = 0; q < 4; ++q) row[q] = load_quads(data + j * stride, offsets.lane + q);
        transpose_quads(row);
        GG_UNROLL for (int i = 0; i < Taps; ++i) patch[j][i] = row[i];
    }
}

GG_INLINE void read_square(const float* data, Index at, int stride, Real (&patch)[2][2]) {
    read_patch(data, Offsets(at), stride, patch);
}

GG_INLINE Real load_packet(const float* data) {
    Real packet;
    __builtin_memcpy(&packet, data, sizeof packet);
    return packet;
}

GG_INLINE float read_one(const float* address) { return *address; }

GG_INLINE Wide load(const double* data, int stride, int count) {
    double values[kLanes] = {};
    for (int lane = 0; lane < count; ++lane) values[lane] = data[lane * stride];
    Wide result;
    __builtin_memcpy(static_cast<void*>(&result), values, sizeof result);
    return result;
}

GG_INLINE float lane_of(Real a, int lane) { return a[lane]; }
