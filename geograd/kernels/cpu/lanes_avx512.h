// The AVX-512 instructions behind lanes_vector.h.

constexpr int kLanes = 16;
using Real = float __attribute__((vector_size(64)));
using Int = int __attribute__((vector_size(64)));
using Half = double __attribute__((vector_size(64)));
enum class Mask : __mmask16 {};

GG_INLINE __mmask16 bits(Mask a) { return __mmask16(a); }
GG_INLINE bool any_lane(Mask a) { return bits(a) != 0; }
GG_INLINE Mask less(Real a, Real b) { return Mask(_mm512_cmp_ps_mask(a, b, _CMP_LT_OQ)); }
GG_INLINE Mask at_most(Real a, Real b) { return Mask(_mm512_cmp_ps_mask(a, b, _CMP_LE_OQ)); }
GG_INLINE Mask equal(Int a, Int b) { return Mask(_mm512_cmpeq_epi32_mask(__m512i(a), __m512i(b))); }
GG_INLINE Mask is_negative(Int a) { return Mask(_mm512_movepi32_mask(__m512i(a))); }
GG_INLINE Mask within(Int a, int count) { return Mask(_mm512_cmplt_epu32_mask(__m512i(a), _mm512_set1_epi32(count))); }
GG_INLINE Mask both(Mask a, Mask b) { return Mask(_kand_mask16(bits(a), bits(b))); }
GG_INLINE Mask either(Mask a, Mask b) { return Mask(_kor_mask16(bits(a), bits(b))); }
GG_INLINE Mask unless(Mask a, Mask b) { return Mask(_kandn_mask16(bits(b), bits(a))); }
GG_INLINE Real choose(Mask a, Real yes, Real no) { return _mm512_mask_blend_ps(bits(a), no, yes); }
GG_INLINE Int choose(Mask a, Int yes, Int no) {
    return Int(_mm512_mask_blend_epi32(bits(a), __m512i(no), __m512i(yes)));
}
GG_INLINE Real only(Mask a, Real value) { return choose(a, value, Real{}); }
GG_INLINE Real merged(Real rest, Mask a, Real value) { return choose(a, value, rest); }
GG_INLINE Int only(Mask a, Int value) { return choose(a, value, Int{}); }

GG_INLINE Real smaller(Real a, Real b) { return _mm512_min_ps(a, b); }
GG_INLINE Real larger(Real a, Real b) { return _mm512_max_ps(a, b); }
GG_INLINE Real round_down(Real a) { return _mm512_floor_ps(a); }
GG_INLINE Half smaller(Half a, Half b) { return _mm512_min_pd(a, b); }
GG_INLINE Half larger(Half a, Half b) { return _mm512_max_pd(a, b); }
GG_INLINE Half round_down(Half a) { return _mm512_floor_pd(a); }
GG_INLINE Half root(Half a) { return _mm512_sqrt_pd(a); }

GG_INLINE Real load_packet(const float* data) { return _mm512_loadu_ps(data); }
GG_INLINE void store_packet(float* data, Real a) { _mm512_storeu_ps(data, a); }
GG_INLINE float sum_of_lanes(Real a) { return _mm512_reduce_add_ps(a); }

GG_INLINE Real to_real(Int a) { return __builtin_convertvector(a, Real); }
GG_INLINE Int to_int(Real a) { return __builtin_convertvector(a, Int); }
GG_INLINE Real narrow(Half low, Half high) {
    return _mm512_insertf32x8(_mm512_castps256_ps512(_mm512_cvtpd_ps(low)), _mm512_cvtpd_ps(high), 1);
}
template <int Which> GG_INLINE Half widen(Int a) {
    return _mm512_cvtepi32_pd(_mm512_extracti32x8_epi32(__m512i(a), Which));
}

GG_INLINE Real load_quads(const float* data, const int* at) {
    __m512 quads = _mm512_castps128_ps512(_mm_loadu_ps(data + at[0]));
    quads = _mm512_insertf32x4(quads, _mm_loadu_ps(data + at[4]), 1);
    quads = _mm512_insertf32x4(quads, _mm_loadu_ps(data + at[8]), 2);
    return _mm512_insertf32x4(quads, _mm_loadu_ps(data + at[12]), 3);
}
GG_INLINE Real mix_low(Real a, Real b) { return _mm512_unpacklo_ps(a, b); }
GG_INLINE Real mix_high(Real a, Real b) { return _mm512_unpackhi_ps(a, b); }

template <int Pace> GG_INLINE void read_pairs(const float* data, Int at, Real (&pairs)[2]) {
    const __m512i within_window = __m512i(at - at[0]);
    GG_UNROLL for (int i = 0; i < 2; ++i) {
        const float* window = data + at[0] + i;
        pairs[i] = Pace == 1 ? _mm512_permutexvar_ps(within_window, load_packet(window))
                             : _mm512_permutex2var_ps(load_packet(window), within_window, load_packet(window + kLanes));
    }
}
