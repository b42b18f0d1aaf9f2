// Reading the coefficients that reach into one cell. Those off the grid count as zero.

GG_INLINE Real splat(float a) { return Real{} + a; }

template <int Dim, int Taps> struct Footprint {
    static constexpr int kPlanes = Dim == 3 ? Taps : 1;
    using Patch = Real[Taps][Taps];
    using Block = Patch[kPlanes];

    const int (&size)[3];
    const Int (&first)[Dim];  // the lowest tap along each axis
    Index offset;             // of that tap in the array
    Mask active;

    // Lanes that are not active get finite values of no meaning.
    GG_INLINE void read(const float* data, Block& block) const {
#ifdef GG_PACKETS
        if (__builtin_expect(is_interior(), 1)) {
            const Offsets at(choose(active, offset, Index{}));
            GG_UNROLL for (int k = 0; k < kPlanes; ++k) read_patch(data + k * plane_stride(), at, size[0], block[k]);
            return;
        }
#endif
        const Presence present(*this);
        GG_UNROLL for (int k = 0; k < kPlanes; ++k) {
            const Index at = offset + index_of(k * plane_stride());
#ifdef GG_PACKETS
            if (__builtin_expect(fits(present.plane[k], at), 1)) {
                read_patch(data, Offsets(choose(present.plane[k], at, Index{})), size[0], block[k]);
                present.trim(k, block[k]);
                continue;
            }
#endif
            GG_UNROLL for (int j = 0; j < Taps; ++j) GG_UNROLL for (int i = 0; i < Taps; ++i)
                block[k][j][i] = read_where(present.tap(k, j, i), data, at + index_of((long long)j * size[0] + i));
        }
    }

    GG_INLINE long long plane_stride() const { return (long long)size[0] * size[1]; }

    // Which taps are on the grid. A single tap always is, since the walk stays on the grid.
    struct Presence {
        Mask plane[kPlanes], row[Taps], column[Taps];
        GG_INLINE explicit Presence(const Footprint& f) {
            GG_UNROLL for (int k = 0; k < kPlanes; ++k)
                plane[k] = kPlanes > 1 ? both(f.active, within(f.first[Dim - 1] + k, f.size[2])) : f.active;
            GG_UNROLL for (int i = 0; i < Taps; ++i)
                row[i] = within(f.first[1] + i, f.size[1]), column[i] = within(f.first[0] + i, f.size[0]);
        }
        GG_INLINE Mask tap(int k, int j, int i) const {
            return Taps > 1 ? both(both(plane[k], row[j]), column[i]) : plane[k];
        }
        GG_INLINE void trim(int k, Patch& patch) const {
            GG_UNROLL for (int j = 0; j < Taps; ++j) GG_UNROLL for (int i = 0; i < Taps; ++i)
                patch[j][i] = choose(tap(k, j, i), patch[j][i], Real{});
        }
    };

#ifdef GG_PACKETS
    // A patch moves as whole rows of four if it lies inside the array, even where a row wraps
    // round to the next; the taps that are off the grid are then zeroed.
    GG_INLINE bool fits(Mask lanes, Index at) const {
        const long long starts = plane_stride() * size[2] - (Taps - 1LL) * size[0] - 3;
        return starts > 0 && !any(unless(lanes, within(at, int(starts))));
    }
    GG_INLINE bool is_interior() const {
        Mask inside = active;
        GG_UNROLL for (int a = 0; a < Dim && Taps > 1; ++a)
            inside = both(inside, within(first[a], size[a] < Taps ? 0 : size[a] - Taps + 1));
        return !any(unless(active, inside)) && fits(active, offset + index_of((kPlanes - 1) * plane_stride()));
    }
#endif
};
