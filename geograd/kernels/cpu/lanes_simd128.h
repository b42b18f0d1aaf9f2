// Four lanes behind lanes_vector.h, in the vector types of GCC and Clang: NEON on ARM, and the like elsewhere.

constexpr int kLanes = 4;
using Real = float __attribute__((vector_size(16)));
using Int = int __attribute__((vector_size(16)));
using Half = double __attribute__((vector_size(16)));
using Mask = Int;

GG_INLINE Mask less(Real a, Real b) { return a < b; }
GG_INLINE Mask at_most(Real a, Real b) { return a <= b; }
GG_INLINE Mask equal(Int a, Int b) { return a == b; }
GG_INLINE Mask is_negative(Int a) { return a < 0; }
GG_INLINE Mask within(Int a, int count) { return (a >= 0) & (a < count); }
GG_INLINE Mask both(Mask a, Mask b) { return a & b; }
GG_INLINE Mask either(Mask a, Mask b) { return a | b; }
GG_INLINE Mask unless(Mask a, Mask b) { return a & ~b; }
GG_INLINE Int choose(Mask a, Int yes, Int no) { return (a & yes) | (~a & no); }
GG_INLINE Real choose(Mask a, Real yes, Real no) { return Real(choose(a, Int(yes), Int(no))); }
GG_INLINE Real merged(Real rest, Mask a, Real value) { return choose(a, value, rest); }
GG_INLINE Int only(Mask a, Int value) { return a & value; }
GG_INLINE Real only(Mask a, Real value) { return Real(a & Int(value)); }

GG_INLINE Real smaller(Real a, Real b) { return a < b ? a : b; }
GG_INLINE Real larger(Real a, Real b) { return a > b ? a : b; }
GG_INLINE Half smaller(Half a, Half b) { return a < b ? a : b; }
GG_INLINE Half larger(Half a, Half b) { return a > b ? a : b; }
GG_INLINE Half round_down(Half a) { return Half{floor(a[0]), floor(a[1])}; }
GG_INLINE Half root(Half a) { return Half{sqrt(a[0]), sqrt(a[1])}; }

GG_INLINE Real to_real(Int a) { return __builtin_convertvector(a, Real); }
GG_INLINE Int to_int(Real a) { return __builtin_convertvector(a, Int); }
GG_INLINE Real round_down(Real a) {  // within the range of Int
    const Real whole = to_real(to_int(a));
    return whole + to_real(a < whole);
}
GG_INLINE Real narrow(Half low, Half high) { return Real{float(low[0]), float(low[1]), float(high[0]), float(high[1])}; }
template <int Which> GG_INLINE Half widen(Int a) { return Half{double(a[2 * Which]), double(a[2 * Which + 1])}; }

GG_INLINE Real load_packet(const float* data) {
    Real packet;
    memcpy(&packet, data, sizeof packet);
    return packet;
}
GG_INLINE void store_packet(float* data, Real a) { memcpy(data, &a, sizeof a); }
GG_INLINE float sum_of_lanes(Real a) { return (a[0] + a[2]) + (a[1] + a[3]); }

GG_INLINE Real load_quads(const float* data, const int* at) { return load_packet(data + at[0]); }
GG_INLINE Real mix_low(Real a, Real b) { return Real{a[0], b[0], a[1], b[1]}; }
GG_INLINE Real mix_high(Real a, Real b) { return Real{a[2], b[2], a[3], b[3]}; }

template <int Pace> GG_INLINE void read_pairs(const float* data, Int at, Real (&pairs)[2]) {
    Half halves[2] = {};
    GG_UNROLL for (int lane = 0; lane < kLanes; ++lane) {
        double pair;
        memcpy(&pair, data + at[lane], sizeof pair);
        halves[lane / 2][lane % 2] = pair;
    }
    const Real a = Real(halves[0]), b = Real(halves[1]);
    pairs[0] = Real{a[0], a[2], b[0], b[2]}, pairs[1] = Real{a[1], a[3], b[1], b[3]};
}

#if defined(__aarch64__)
GG_INLINE int bits(Mask a) { return vaddvq_s32(a & Int{1, 2, 4, 8}); }
#elif defined(__SSE__)
GG_INLINE int bits(Mask a) { return __builtin_ia32_movmskps(Real(a)); }
#else
GG_INLINE int bits(Mask a) { return (a[0] & 1) | (a[1] & 2) | (a[2] & 4) | (a[3] & 8); }
#endif
GG_INLINE bool any_lane(Mask a) { return bits(a) != 0; }
