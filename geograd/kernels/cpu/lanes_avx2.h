// The AVX2 instructions behind lanes_vector.h.

constexpr int kLanes = 8;
using Real = float __attribute__((vector_size(32)));
using Int = int __attribute__((vector_size(32)));
using Half = double __attribute__((vector_size(32)));
using Mask = Int;

GG_INLINE int bits(Mask a) { return _mm256_movemask_ps(__m256(a)); }
GG_INLINE Mask less(Real a, Real b) { return a < b; }
GG_INLINE Mask at_most(Real a, Real b) { return a <= b; }
GG_INLINE Mask differs(Int a, Int b) { return a != b; }
GG_INLINE Mask within(Int a, int count) { return (a >= 0) & (a < count); }
GG_INLINE Mask both(Mask a, Mask b) { return a & b; }
GG_INLINE Mask either(Mask a, Mask b) { return a | b; }
GG_INLINE Mask unless(Mask a, Mask b) { return a & ~b; }
GG_INLINE Real choose(Mask a, Real yes, Real no) { return _mm256_blendv_ps(no, yes, __m256(a)); }
GG_INLINE Int choose(Mask a, Int yes, Int no) { return Int(choose(a, Real(yes), Real(no))); }

GG_INLINE Real smaller(Real a, Real b) { return _mm256_min_ps(a, b); }
GG_INLINE Real larger(Real a, Real b) { return _mm256_max_ps(a, b); }
GG_INLINE Real round_down(Real a) { return _mm256_floor_ps(a); }
GG_INLINE Half smaller(Half a, Half b) { return _mm256_min_pd(a, b); }
GG_INLINE Half larger(Half a, Half b) { return _mm256_max_pd(a, b); }
GG_INLINE Half round_down(Half a) { return _mm256_floor_pd(a); }
GG_INLINE Half root(Half a) { return _mm256_sqrt_pd(a); }

GG_INLINE float sum_of_lanes(Real a) {
    const __m128 halves = _mm256_castps256_ps128(a) + _mm256_extractf128_ps(a, 1);
    const __m128 pairs = halves + _mm_movehl_ps(halves, halves);
    return pairs[0] + pairs[1];
}

GG_INLINE Real narrow(Half low, Half high) { return _mm256_set_m128(_mm256_cvtpd_ps(high), _mm256_cvtpd_ps(low)); }
template <int Which> GG_INLINE Half widen(Int a) {
    return _mm256_cvtepi32_pd(_mm256_extracti128_si256(__m256i(a), Which));
}

// A quad is four neighbouring floats; quad q of a vector belongs to the offset at[4 * q].
GG_INLINE Real load_quads(const float* data, const int* at) { return _mm256_loadu2_m128(data + at[4], data + at[0]); }
GG_INLINE Real mix_low(Real a, Real b) { return _mm256_unpacklo_ps(a, b); }
GG_INLINE Real mix_high(Real a, Real b) { return _mm256_unpackhi_ps(a, b); }
