// The AVX2 instructions behind lanes_vector.h, in standard C++, since MSVC has no operators on vectors.

constexpr int kLanes = 8;

#define GG_TYPE(Name, Native, Scalar, splat)        \
    struct Name {                                   \
        Native native;                              \
        Name() = default;                           \
        GG_INLINE Name(Native a) : native(a) {}     \
        GG_INLINE Name(Scalar a) : native(splat(a)) {} \
    }
#define GG_OPERATOR(Type, op, instruction)                                            \
    GG_INLINE Type operator op(Type a, Type b) { return instruction(a.native, b.native); } \
    GG_INLINE void operator op##=(Type& a, Type b) { a = a op b; }
#define GG_ARITHMETIC(Type, suffix)           \
    GG_OPERATOR(Type, +, _mm256_add_##suffix) \
    GG_OPERATOR(Type, -, _mm256_sub_##suffix) \
    GG_OPERATOR(Type, *, _mm256_mul_##suffix) \
    GG_OPERATOR(Type, /, _mm256_div_##suffix) \
    GG_INLINE Type smaller(Type a, Type b) { return _mm256_min_##suffix(a.native, b.native); } \
    GG_INLINE Type larger(Type a, Type b) { return _mm256_max_##suffix(a.native, b.native); }  \
    GG_INLINE Type round_down(Type a) { return _mm256_floor_##suffix(a.native); }

GG_TYPE(Real, __m256, float, _mm256_set1_ps);
GG_TYPE(Half, __m256d, double, _mm256_set1_pd);
GG_TYPE(Int, __m256i, int, _mm256_set1_epi32);
GG_ARITHMETIC(Real, ps)
GG_ARITHMETIC(Half, pd)
GG_OPERATOR(Int, +, _mm256_add_epi32)
GG_OPERATOR(Int, -, _mm256_sub_epi32)
GG_OPERATOR(Int, *, _mm256_mullo_epi32)
GG_OPERATOR(Int, &, _mm256_and_si256)
GG_OPERATOR(Int, |, _mm256_or_si256)
GG_OPERATOR(Int, >>, _mm256_srav_epi32)
GG_INLINE Real operator-(Real a) { return _mm256_xor_ps(a.native, _mm256_set1_ps(-0.f)); }
GG_INLINE Half root(Half a) { return _mm256_sqrt_pd(a.native); }

struct Mask {
    __m256 native;
};
GG_INLINE __m256 as_floats(Int a) { return _mm256_castsi256_ps(a.native); }
GG_INLINE Int as_ints(__m256 a) { return _mm256_castps_si256(a); }
GG_INLINE Mask greater(Int a, Int b) { return {as_floats(_mm256_cmpgt_epi32(a.native, b.native))}; }

GG_INLINE int bits(Mask a) { return _mm256_movemask_ps(a.native); }
GG_INLINE bool any_lane(Mask a) { return bits(a) != 0; }
GG_INLINE Mask both(Mask a, Mask b) { return {_mm256_and_ps(a.native, b.native)}; }
GG_INLINE Mask either(Mask a, Mask b) { return {_mm256_or_ps(a.native, b.native)}; }
GG_INLINE Mask unless(Mask a, Mask b) { return {_mm256_andnot_ps(b.native, a.native)}; }
GG_INLINE Mask less(Real a, Real b) { return {_mm256_cmp_ps(a.native, b.native, _CMP_LT_OQ)}; }
GG_INLINE Mask at_most(Real a, Real b) { return {_mm256_cmp_ps(a.native, b.native, _CMP_LE_OQ)}; }
GG_INLINE Mask equal(Int a, Int b) { return {as_floats(_mm256_cmpeq_epi32(a.native, b.native))}; }
GG_INLINE Mask is_negative(Int a) { return greater(0, a); }
GG_INLINE Mask within(Int a, int count) { return unless(greater(count, a), greater(0, a)); }
GG_INLINE Real choose(Mask a, Real yes, Real no) { return _mm256_blendv_ps(no.native, yes.native, a.native); }
GG_INLINE Int choose(Mask a, Int yes, Int no) { return as_ints(choose(a, Real(as_floats(yes)), as_floats(no)).native); }
GG_INLINE Real only(Mask a, Real value) { return _mm256_and_ps(a.native, value.native); }
GG_INLINE Real merged(Real rest, Mask a, Real value) { return rest + only(a, Real(1.f)) * value; }  // one instruction
GG_INLINE Int only(Mask a, Int value) { return value & as_ints(a.native); }

GG_INLINE Real to_real(Int a) { return _mm256_cvtepi32_ps(a.native); }
GG_INLINE Int to_int(Real a) { return _mm256_cvttps_epi32(a.native); }
GG_INLINE Real narrow(Half low, Half high) {
    return _mm256_set_m128(_mm256_cvtpd_ps(high.native), _mm256_cvtpd_ps(low.native));
}
template <int Which> GG_INLINE Half widen(Int a) { return _mm256_cvtepi32_pd(_mm256_extracti128_si256(a.native, Which)); }

GG_INLINE Real load_packet(const float* data) { return _mm256_loadu_ps(data); }
GG_INLINE void store_packet(float* data, Real a) { _mm256_storeu_ps(data, a.native); }
GG_INLINE float sum_of_lanes(Real a) {
    const __m128 halves = _mm_add_ps(_mm256_castps256_ps128(a.native), _mm256_extractf128_ps(a.native, 1));
    const __m128 pairs = _mm_add_ps(halves, _mm_movehl_ps(halves, halves));
    return _mm_cvtss_f32(_mm_add_ss(pairs, _mm_movehdup_ps(pairs)));
}

GG_INLINE Real load_quads(const float* data, const int* at) { return _mm256_loadu2_m128(data + at[4], data + at[0]); }
// The integer forms run on two ports of recent processors, and the float ones on one.
GG_INLINE Real mix_low(Real a, Real b) { return as_floats(_mm256_unpacklo_epi32(as_ints(a.native).native, as_ints(b.native).native)); }
GG_INLINE Real mix_high(Real a, Real b) { return as_floats(_mm256_unpackhi_epi32(as_ints(a.native).native, as_ints(b.native).native)); }

// Each half of the packet has a window of its own, if one cannot hold all.
template <int Pace> GG_INLINE void read_pairs(const float* data, Int at, Real (&pairs)[2]) {
    const float* low = data + _mm_cvtsi128_si32(_mm256_castsi256_si128(at.native));
    const float* high = data + _mm256_extract_epi32(at.native, 4);
    const Int first = Pace == 1 ? _mm256_broadcastd_epi32(_mm256_castsi256_si128(at.native)) : _mm256_shuffle_epi32(at.native, 0);
    GG_UNROLL for (int i = 0; i < 2; ++i) {
        const auto pick = [&](const float* window) { return _mm256_permutevar8x32_ps(_mm256_loadu_ps(window + i), (at - first).native); };
        pairs[i] = Pace == 1 ? pick(low) : _mm256_blend_ps(pick(low), pick(high), 0xF0);
    }
}
