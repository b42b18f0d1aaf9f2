// Reading and updating the coefficients that reach into one cell. Those off the grid count as zero.

GG_INLINE Real splat(float a) { return Real{} + a; }

template <int Dim, int Taps> struct Footprint {
    static constexpr int kPlanes = Dim == 3 ? Taps : 1;
    using Patch = Real[Taps][Taps];

    const int (&size)[3];
    const Int (&first)[Dim];  // the lowest tap along each axis
    Index offset;             // of that tap in the array
    Mask active;

    GG_INLINE long long plane_stride() const { return (long long)size[0] * size[1]; }
    GG_INLINE Index plane_offset(int k) const { return offset + index_of(k * plane_stride()); }
    GG_INLINE Mask has_plane(int k) const {
        return Dim == 3 && Taps > 1 ? both(active, within(first[Dim - 1] + k, size[2])) : active;
    }
    GG_INLINE Mask has_tap(Mask plane, int j, int i) const {
        return Taps > 1 ? both(plane, both(within(first[1] + j, size[1]), within(first[0] + i, size[0]))) : plane;
    }

#ifdef GG_PACKETS
    // Whole patches move at once when they lie inside the array, even if a row wraps round to the
    // next. Taps that are off the grid are then zeroed, which only cells on the border pay for.
    GG_INLINE bool fits(Mask plane, Index at) const {
        const long long starts = plane_stride() * size[2] - (Taps - 1LL) * size[0] - 3;
        return starts > 0 && !any(unless(plane, within(at, int(starts))));
    }
    GG_INLINE bool on_border() const {
        Mask inside = active;
        GG_UNROLL for (int a = 0; a < Dim && Taps > 1; ++a)
            inside = both(inside, within(first[a], size[a] < Taps ? 0 : size[a] - Taps + 1));
        return any(unless(active, inside));
    }
    GG_INLINE void trim(Mask plane, Patch& patch) const {
        GG_UNROLL for (int j = 0; j < Taps; ++j) GG_UNROLL for (int i = 0; i < Taps; ++i)
            patch[j][i] = choose(has_tap(plane, j, i), patch[j][i], Real{});
    }
#endif

    // Lanes that are not active get finite values of no meaning.
    GG_INLINE void read(const float* data, int k, Patch& patch) const {
        const Mask plane = has_plane(k);
        const Index at = plane_offset(k);
#ifdef GG_PACKETS
        if (__builtin_expect(fits(plane, at), 1)) {
            read_patch(data, choose(plane, at, Index{}), size[0], patch);
            if (on_border()) trim(plane, patch);
            return;
        }
#endif
        GG_UNROLL for (int j = 0; j < Taps; ++j) GG_UNROLL for (int i = 0; i < Taps; ++i)
            patch[j][i] = read_where(has_tap(plane, j, i), data, at + index_of((long long)j * size[0] + i));
    }

    // Lanes that are not active must hold zeros.
    GG_INLINE void add(float* data, int k, Patch& patch) const {
        const Mask plane = has_plane(k);
        const Index at = plane_offset(k);
#ifdef GG_PACKETS
        if (__builtin_expect(fits(plane, at), 1)) {
            if (on_border()) trim(plane, patch);
            add_patch(data, choose(plane, at, Index{}), size[0], patch);
            return;
        }
#endif
        GG_UNROLL for (int j = 0; j < Taps; ++j) GG_UNROLL for (int i = 0; i < Taps; ++i)
            add_where(has_tap(plane, j, i), data, at + index_of((long long)j * size[0] + i), patch[j][i]);
    }
};
