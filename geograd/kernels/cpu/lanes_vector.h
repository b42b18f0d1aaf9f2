// A packet of rays at a time: the vector counterpart of lanes_scalar.h.
//
// Each instruction set's header gives the types, their arithmetic, and two ways to read without a gather:
// load_quads, whose quad q is the four floats from the offset at[4 * q], and read_pairs, which gives the
// floats at each lane's offset and the next, for offsets that rise by under `Pace` per lane on average.

#define GG_PACKETS
#ifdef _MSC_VER
#define GG_INLINE __forceinline
#define GG_TRACE __declspec(noinline)
#define GG_LAMBDA [[msvc::forceinline]]
#define GG_UNROLL
#define GG_LIKELY(condition) (condition)
#define GG_IN_MEMORY(array)
#define GG_IN_REGISTER(value)
GG_INLINE int lowest_bit(unsigned bits) { return int(_tzcnt_u32(bits)); }
#else
#define GG_INLINE inline __attribute__((always_inline))
#define GG_TRACE __attribute__((noinline))
#define GG_LAMBDA __attribute__((always_inline))
#define GG_UNROLL _Pragma("GCC unroll 16")
#define GG_LIKELY(condition) __builtin_expect(condition, 1)
#define GG_IN_MEMORY(array) asm("" : "+m"(array))
#define GG_IN_REGISTER(value) asm("" : "+r"(value))
GG_INLINE int lowest_bit(unsigned bits) { return __builtin_ctz(bits); }
#endif

#include GG_LANES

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

template <class Vector, class T> GG_INLINE Vector packed(const T* lanes) {
    Vector vector;
    memcpy(static_cast<void*>(&vector), lanes, sizeof vector);
    return vector;
}

GG_INLINE Int lane_numbers() {
    constexpr int numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return packed<Int>(numbers);
}
GG_INLINE Index to_index(Int a) { return a; }
GG_INLINE Index index_of(long long a) { return Int{} + int(a); }
GG_INLINE Real to_real(Wide a) { return narrow(a.low, a.high); }
GG_INLINE Wide to_wide(Int a) { return {widen<0>(a), widen<1>(a)}; }

// Puts a vector in memory, where reading its lanes one by one is cheaper than extracting them.
template <class T, int Vectors = 1> struct Spilled {
    alignas(64) T lane[Vectors * kLanes];
    GG_INLINE explicit Spilled(const void* vectors) {
        memcpy(lane, vectors, sizeof lane);
        GG_IN_MEMORY(lane);
    }
};

struct Offsets : Spilled<int> {
    GG_INLINE explicit Offsets(Index at) : Spilled(&at) {}
};

template <class Work> GG_INLINE void each_lane(Mask on, Index at, Work work) {
    const Offsets offsets(at);
    if (GG_LIKELY(bits(on) == (1 << kLanes) - 1)) {
        GG_UNROLL for (int lane = 0; lane < kLanes; ++lane) work(lane, offsets.lane[lane]);
        return;
    }
    for (unsigned left = bits(on); left; left &= left - 1) {
        const int lane = lowest_bit(left);
        work(lane, offsets.lane[lane]);
    }
}

GG_INLINE Real read_where(Mask on, const float* data, Index at) {
    alignas(64) float values[kLanes] = {};
    each_lane(on, at, [&](int lane, int offset) { values[lane] = data[offset]; });
    return packed<Real>(values);
}

GG_INLINE void add_where(Mask on, float* data, Index at, Real value) {
    const Spilled<float> values(&value);
    each_lane(on, at, [&](int lane, int offset) { data[offset] += values.lane[lane]; });
}

template <int Q, int P>
GG_INLINE void add_patch(Mask on, float* data, Index at, Index p_stride, Index q_stride, const Real (&values)[Q][P]) {
    const Offsets along_p(p_stride), along_q(q_stride);
    const Spilled<float, Q * P> amounts(values);
    each_lane(on, at, [&](int lane, int offset) GG_LAMBDA {
        const long long p_step = along_p.lane[lane], q_step = along_q.lane[lane];
        const float* own = amounts.lane + lane;
        GG_UNROLL for (int q = 0; q < Q; ++q) {
            float* row = data + offset + q * q_step;
            GG_IN_REGISTER(row);
            GG_UNROLL for (int p = 0; p < P; ++p) row[p * p_step] += own[(q * P + p) * kLanes];
        }
    });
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

GG_INLINE float read_one(const float* address) { return *address; }

GG_INLINE Wide load(const double* data, int stride, int count) {
    double values[kLanes] = {};
    for (int lane = 0; lane < count; ++lane) values[lane] = data[lane * stride];
    return packed<Wide>(values);
}
