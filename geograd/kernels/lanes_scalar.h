// One ray at a time: the lane types for CUDA and for processors without a vector build.
//
// The shared headers are written against Real, Wide, Int, Index and Mask, so that the same text
// traces one ray per CUDA thread here and a packet of rays per instruction in cpu/lanes_vector.h.

#ifdef __CUDACC__
#define GG_INLINE __device__ __forceinline__
#define GG_UNROLL _Pragma("unroll")
GG_INLINE float read_one(const float* address) { return __ldg(address); }
GG_INLINE void add_one(float* address, float value) { atomicAdd(address, value); }
#else
#define GG_INLINE inline
#define GG_UNROLL
GG_INLINE float read_one(const float* address) { return *address; }
GG_INLINE void add_one(float* address, float value) { *address += value; }
#endif
#define GG_TRACE GG_INLINE
#define GG_LAMBDA
#define GG_LIKELY(condition) (condition)

constexpr int kLanes = 1;
using Real = float;
using Wide = double;
using Int = int;
using Index = long long;
using Mask = bool;

GG_INLINE Int lane_numbers() { return 0; }
GG_INLINE Index to_index(Int a) { return a; }
GG_INLINE Index index_of(long long a) { return a; }
GG_INLINE Real to_real(Int a) { return float(a); }
GG_INLINE Real to_real(Wide a) { return float(a); }
GG_INLINE Wide to_wide(Int a) { return a; }
GG_INLINE Int to_int(Real a) { return int(a); }

// Both give b where a is NaN, as the vector instructions do.
template <class T> GG_INLINE T smaller(T a, T b) { return a < b ? a : b; }
template <class T> GG_INLINE T larger(T a, T b) { return a > b ? a : b; }
GG_INLINE Real round_down(Real a) { return floorf(a); }
GG_INLINE Wide round_down(Wide a) { return floor(a); }
GG_INLINE Wide root(Wide a) { return sqrt(a); }

GG_INLINE Mask less(Real a, Real b) { return a < b; }
GG_INLINE Mask at_most(Real a, Real b) { return a <= b; }
GG_INLINE Mask equal(Int a, Int b) { return a == b; }
GG_INLINE Mask is_negative(Int a) { return a < 0; }
GG_INLINE Mask within(Int a, int count) { return unsigned(a) < unsigned(count); }
GG_INLINE Mask both(Mask a, Mask b) { return a && b; }
GG_INLINE Mask either(Mask a, Mask b) { return a || b; }
GG_INLINE Mask unless(Mask a, Mask b) { return a && !b; }
GG_INLINE bool any_lane(Mask a) { return a; }
template <class T> GG_INLINE T choose(Mask a, T yes, T no) { return a ? yes : no; }
template <class T> GG_INLINE T only(Mask a, T value) { return a ? value : T{}; }
// As choose(a, value, rest), where `rest` is known to be zero under `a`.
GG_INLINE Real merged(Real rest, Mask a, Real value) { return a ? value : rest; }

GG_INLINE Real read_where(Mask on, const float* data, Index at) { return on ? read_one(data + at) : 0.f; }
GG_INLINE void add_where(Mask on, float* data, Index at, Real value) {
    if (on) add_one(data + at, value);
}
template <int Q, int P>
GG_INLINE void add_patch(Mask on, float* data, Index at, Index p_stride, Index q_stride, const Real (&values)[Q][P]) {
    GG_UNROLL for (int q = 0; q < Q; ++q) GG_UNROLL for (int p = 0; p < P; ++p)
        add_where(on, data, at + p * p_stride + q * q_stride, values[q][p]);
}
GG_INLINE void write_where(Mask on, float* data, Index at, Real value) {
    if (on) data[at] = value;
}

// The 2 x 2 pixels from `at` on. The row must go on for two more, which the vector builds may read.
GG_INLINE void read_square(const float* data, Index at, int stride, Real (&patch)[2][2]) {
    GG_UNROLL for (int j = 0; j < 2; ++j) GG_UNROLL for (int i = 0; i < 2; ++i)
        patch[j][i] = read_one(data + at + j * stride + i);
}

GG_INLINE Real load_packet(const float* data) { return read_one(data); }
GG_INLINE void store_packet(float* data, Real a) { *data = a; }
template <int Pace> GG_INLINE void read_pairs(const float* data, Int at, Real (&pairs)[2]) {
    pairs[0] = data[at], pairs[1] = data[at + 1];
}

// Lane i reads element i * stride, for the first `count` lanes.
GG_INLINE Wide load(const double* data, int /* stride */, int /* count */) { return *data; }
GG_INLINE float sum_of_lanes(Real a) { return a; }
